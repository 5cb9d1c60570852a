//! One callback and one session for many hosts, idle sessions, and a prefix of one's own.

use std::time::Duration;

use serde_json::json;

use crate::support::admin::Api;
use crate::support::{Gateway, Provider, SECRET, Visitor, assert_has};

const BINDINGS: &str = "bindings:
  - {hostname: wiki.corp.test, provider: sso}
  - {hostname: '*.preview.corp.test', provider: sso}
  - {hostname: admin.corp.test, provider: sso, access_groups: [ops]}
  - {hostname: public.corp.test, default_action: allow}
  - {hostname: evilcorp.test, provider: sso}";
const CALLBACK_HOST: &str = "callback_host: auth.corp.test";

fn at(visitor: &Visitor, host: &str) -> Visitor {
    Visitor { host: host.into(), ..visitor.clone() }
}

#[test]
fn the_callback_host_leads_only_to_where_the_login_began() {
    let provider = Provider::start();
    let gateway = Gateway::start(&(provider.login_sections(CALLBACK_HOST) + BINDINGS));
    let mut visitor = at(&Visitor::of(&gateway), "a.preview.corp.test");
    let to_provider = visitor.go("/page?a=b");
    assert_has(
        to_provider.header("location"),
        "redirect_uri=https%3A%2F%2Fauth.corp.test%2F__proxy%2Fcallback&",
    );
    let callback = Visitor::callback_after(&to_provider);
    let relay = |target: &str| gateway.get(target).host("auth.corp.test").navigating().send();

    let (start, state) = callback.split_once("state=").unwrap();
    let changed = |place: usize| {
        let letter = if &state[place..=place] == "A" { "B" } else { "A" };
        format!("{}{letter}{}", &state[..place], &state[place + 1..])
    };
    for bad in [String::new(), "evil.test".into(), changed(1), changed(state.len() - 5)] {
        let reply = relay(&format!("{start}state={bad}"));
        assert_eq!((reply.status, reply.header("location")), (400, ""), "{bad}");
    }
    assert_eq!(relay("/").status, 403);

    let onward = relay(&callback);
    assert!(onward.header("location").starts_with("https://a.preview.corp.test/__proxy/callback?"));
    let mut other_browser = Visitor { jar: [].into(), ..visitor.clone() };
    other_browser.follow(&onward);
    assert_eq!(other_browser.fetch("/").send().status, 401);
    let mut other_host = at(&visitor, "b.preview.corp.test");
    other_host.follow(&onward);
    assert_eq!(other_host.fetch("/").send().status, 401);
    assert_eq!(visitor.follow(&onward).header("location"), "https://a.preview.corp.test/page?a=b");
    assert_eq!(visitor.fetch("/").outcome(), "200");

    let given_away = BINDINGS.replace("preview.corp.test', provider: sso", "preview.corp.test'");
    gateway.reconfigure(&(provider.login_sections(CALLBACK_HOST) + given_away.as_str()));
    assert_eq!(relay(&callback).status, 400);

    gateway
        .configure(&(provider.login_sections(CALLBACK_HOST) + "bindings: [{hostname: '*', provider: sso}]"));
    let (code, output) = gateway.command(&["validate"]);
    assert!(code == 1 && output.contains("callback_host"), "{output}");
}

#[test]
fn a_shared_session_stays_in_its_domain_and_ends_everywhere() {
    let provider = Provider::start();
    let gateway = Gateway::start(&(provider.login_sections("cookie_domain: corp.test") + BINDINGS));
    let mut visitor = at(&Visitor::of(&gateway), "wiki.corp.test");
    let cookies = visitor.log_in("/").all("set-cookie").join("\n");
    let shared = cookies.lines().find(|line| line.contains("Domain=corp.test")).unwrap();
    assert!(shared.starts_with("__Secure-"), "{shared}");

    let from = |host| at(&visitor, host).fetch("/");
    assert_eq!(from("evilcorp.test").outcome(), "401 no_credentials");
    assert_eq!(from("admin.corp.test").outcome(), "403 not_in_access_groups");
    assert_eq!(from("public.corp.test").send().saw("cookie"), "");
    assert_eq!(from("a.preview.corp.test").send().saw("x-auth-user"), "alice");

    let mut outside = at(&Visitor::of(&gateway), "evilcorp.test");
    assert!(!outside.log_in("/").all("set-cookie").concat().contains("Domain"));
    let renamed = format!("{}={}", shared.split('=').next().unwrap(), outside.jar["__Host-portcullis"]);
    assert_eq!(gateway.get("/").host("wiki.corp.test").header("cookie", &renamed).send().status, 401);

    let mut elsewhere = at(&visitor, "a.preview.corp.test");
    elsewhere.go("/__proxy/sign-out");
    assert_eq!(at(&elsewhere, "wiki.corp.test").fetch("/").outcome(), "401 no_credentials");
}

#[test]
fn an_unused_session_ends_and_a_used_one_is_seldom_renewed() {
    let provider = Provider::start();
    let gateway = Gateway::start(&(provider.login_sections("idle_timeout: 4s") + BINDINGS));
    let [mut idle, mut busy] = [(); 2].map(|()| at(&Visitor::of(&gateway), "wiki.corp.test"));
    idle.log_in("/");
    busy.log_in("/");
    let mut renewals = 0;
    for _ in 0..22 {
        std::thread::sleep(Duration::from_millis(200));
        let reply = busy.go("/");
        assert_eq!(reply.status, 200);
        renewals += usize::from(!reply.all("set-cookie").is_empty());
    }
    assert!((1..22).contains(&renewals), "{renewals}");
    assert_eq!(idle.fetch("/").send().status, 401);
    idle.jar.extend(busy.jar.into_iter().filter(|(name, _)| name.ends_with("-active")));
    assert_eq!(idle.jar.len(), 2);
    assert_eq!(idle.fetch("/").send().status, 401, "another session's activity counts for nothing");
}

#[test]
fn an_application_can_own_a_part_of_its_host_and_be_framed() {
    let provider = Provider::start();
    let binding = "bindings: [{hostname: app.test, provider: sso, proxy_prefix: /tool/__proxy}]";
    let gateway = Gateway::start(&(provider.login_sections("cookie_same_site: none") + binding));
    let mut visitor = Visitor::of(&gateway);
    assert_eq!(visitor.fetch("/__proxy/signed-out").outcome(), "401 no_credentials");
    let callback = visitor.authorize("/tool/a");
    assert!(callback.starts_with("/tool/__proxy/callback?"), "{callback}");
    let reply = visitor.go(&callback);
    let session =
        reply.all("set-cookie").into_iter().find(|line| line.starts_with("__Host-portcullis=")).unwrap();
    assert_has(session, "SameSite=None");
    assert_eq!(visitor.go("/tool/__proxy/userinfo").json()["user"], "alice");
    assert_eq!(visitor.go("/__proxy/userinfo").json()["path"], "/__proxy/userinfo");
}

#[test]
fn a_team_shares_logins_only_among_its_own_hosts() {
    let provider = Provider::start();
    let (gateway, api) = Api::start("", &provider.section(""));
    let team = api.as_account(
        json!({"name": "shop", "scopes": ["proxy_providers.manage"], "providers": ["p"], "hostnames": ["*.shop.test"]}),
    );
    let client = |callback_host, cookie_domain| {
        json!({"name": "p", "issuer": "corp", "client_id": "web", "cookie_secrets": [SECRET],
            "callback_host": callback_host, "cookie_domain": cookie_domain})
    };
    for (outside, key) in [
        (client("auth.test", "a.shop.test"), "callback_host"),
        (client("auth.shop.test", "other.test"), "cookie_domain"),
    ] {
        assert_has(&team.refusal(403, "POST", "/proxy-providers", outside), key);
    }
    team.bind(client("auth.shop.test", "a.shop.test"), json!({"hostname": "*.a.shop.test"}));
    let mut visitor = at(&Visitor::of(&gateway), "one.a.shop.test");
    let callback = visitor.authorize("/");
    visitor.follow(&gateway.get(&callback).host("auth.shop.test").navigating().send());
    assert_eq!(at(&visitor, "two.a.shop.test").fetch("/").send().saw("x-auth-user"), "alice");
}
