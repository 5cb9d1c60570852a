//! Logins that go wrong, and sessions under strain, against a provider that can misbehave.

use std::time::Duration;

use serde_json::json;

use crate::support::process::{ROOT, portcullis, run};
use crate::support::{Gateway, Provider, SECRET, Signer, Visitor, assert_has, eventually};

const SESSION: &str = "__Host-portcullis";

pub fn start(provider_keys: &str, binding_keys: &str) -> (Provider, Gateway, Visitor) {
    let provider = Provider::start();
    let bindings = format!("bindings: [{{hostname: '*.test', provider: sso, {binding_keys}}}]");
    let gateway = Gateway::start(&format!(
        "server: {{decision_log: all}}\n{}{bindings}",
        provider.login_sections(provider_keys)
    ));
    let visitor = Visitor::of(&gateway);
    (provider, gateway, visitor)
}

#[test]
fn a_session_is_sealed_and_opens_only_whole_on_its_host() {
    let (provider, _gateway, mut visitor) = start("", "claim_headers: {X-Nonce: nonce, X-Team: team}");
    provider.state().userinfo_changes = json!({"team": "blue"});
    let done = visitor.log_in("/");
    assert!(done.all("set-cookie").iter().all(|line| line.ends_with("HttpOnly; SameSite=Lax; Secure")));
    let calls = provider.state().calls;
    let reply = visitor.fetch("/").bearer("the-apps-own").send();
    assert_eq!(
        ["x-auth-user", "x-team", "x-nonce", "cookie", "authorization"].map(|name| reply.saw(name)),
        ["alice", "blue", "", "", "Bearer the-apps-own"]
    );
    assert_eq!(provider.state().calls, calls);
    assert_eq!(visitor.fetch("/__proxy/userinfo").send().json()["user"], "alice");
    assert_eq!(visitor.fetch("/").bearer(&provider.token(json!({"exp": 1}))).navigating().send().status, 401);

    assert_eq!(
        Visitor { host: "wiki.test".into(), ..visitor.clone() }.fetch("/").outcome(),
        "401 no_credentials"
    );
    let good = visitor.jar[SESSION].clone();
    for bad in
        [&good[..good.len() - 1], &good.replacen('1', "2", 1), &good.replacen('1', "0", 1), "9.x", "1.", "é"]
    {
        visitor.jar.insert(SESSION.into(), bad.into());
        let reply = visitor.fetch("/").send();
        assert_eq!(
            (reply.outcome().as_str(), reply.header("set-cookie")),
            ("401 no_credentials", ""),
            "{bad}"
        );
    }
}

#[test]
fn a_session_from_the_first_release_still_opens() {
    let fixture = std::fs::read_to_string(format!("{ROOT}/tests/fixtures/session-v1.json")).unwrap();
    let fixture: serde_json::Value = serde_json::from_str(&fixture).unwrap();
    let provider = Provider::start();
    let sections = provider
        .login_sections("")
        .replace("audiences", &format!("aliases: [{}], audiences", fixture["iss"]));
    let gateway = Gateway::start(&format!(
        "server: {{decision_log: all}}\n{sections}bindings: [{{hostname: app.test, provider: sso}}]"
    ));
    // Sign-out names the user of a session however long ago it ended.
    Visitor { jar: serde_json::from_value(fixture["cookies"].clone()).unwrap(), ..Visitor::of(&gateway) }
        .go("/__proxy/sign-out");
    gateway.server().wait_for_log(r#""user":"alice""#);
}

#[test]
fn secrets_rotate_without_signing_anyone_out() {
    let (provider, gateway, mut visitor) = start("", "");
    visitor.log_in("/");
    let new = run(portcullis().arg("keygen")).1;
    for (secrets, outcome) in
        [(format!("{}', '{SECRET}", new.trim()), "200"), (new.trim().into(), "401 no_credentials")]
    {
        gateway.reconfigure(
            &(provider.login_sections("").replace(SECRET, &secrets)
                + "bindings: [{hostname: app.test, provider: sso}]"),
        );
        assert_eq!(visitor.fetch("/").outcome(), outcome);
    }
}

#[test]
fn a_bad_callback_is_a_page_and_never_a_session() {
    let (provider, gateway, mut visitor) = start("", "require_users: [alice]");
    let expect_page = |visitor: &mut Visitor, callback: &str, status| {
        let reply = visitor.go(callback);
        assert_eq!(
            (reply.status, reply.header("location"), visitor.jar.get(SESSION)),
            (status, "", None),
            "{}",
            reply.body
        );
        assert_has(&reply.body, r#"href="/__proxy/sign-in?rd="#);
        reply.body
    };
    let callback = visitor.authorize("/");
    expect_page(&mut Visitor::of(&gateway), &callback, 400);
    expect_page(&mut visitor.clone(), "/__proxy/callback", 400);
    expect_page(&mut visitor.clone(), &format!("{callback}x"), 400);
    expect_page(&mut visitor.clone(), &format!("{callback}&iss=https://other.test"), 400);
    let page = expect_page(
        &mut visitor.clone(),
        &format!("{callback}&error=%3Cb%3E&error_description=%3Cscript%3Ehunter2"),
        400,
    );
    assert!(page.contains("hunter2") && !page.contains("<script>") && !page.contains("<b>"));
    assert_eq!(visitor.clone().go(&callback).status, 302);
    expect_page(&mut visitor, &callback, 400);

    for (id_token, userinfo, status) in [
        (json!({"nonce": "other"}), json!({}), 400),
        (json!({"aud": "app"}), json!({}), 502),
        (json!({"azp": "other"}), json!({}), 502),
        (json!({"aud": ["web", "other"]}), json!({}), 502),
        (json!({"iss": "other"}), json!({}), 502),
        (json!({"exp": 1}), json!({}), 502),
        (json!({}), json!({"sub": "bo"}), 502),
        (json!({"sub": "bo"}), json!({"sub": "bo"}), 403),
        (json!({}), json!({"groups": ["x".repeat(18_000)]}), 403),
    ] {
        provider.state().id_token_changes = id_token;
        provider.state().userinfo_changes = userinfo;
        let callback = visitor.authorize("/");
        expect_page(&mut visitor, &callback, status);
    }
    assert!(!gateway.server().log().contains("hunter2"));
}

#[test]
fn no_return_address_leaves_the_host() {
    let (_provider, gateway, mut visitor) = start("", "");
    let host_of = |reply: crate::support::client::Reply| {
        let base = url::Url::parse("https://app.test/").unwrap();
        base.join(reply.header("location")).unwrap().host_str().unwrap().to_owned()
    };
    for target in ["//other.example", "/\\other.example", "/?%09/other.example", "/@other.example"] {
        assert_eq!(host_of(Visitor::of(&gateway).log_in(target)), "app.test", "{target}");
    }
    for rd in
        ["//other.example", "/%5Cother.example", "/%09/other.example", "https://other.example", "/a%0D%0Ax:y"]
    {
        assert_eq!(
            visitor.log_in(&format!("/__proxy/sign-in?rd={rd}")).header("location"),
            "https://app.test/",
            "{rd}"
        );
        assert_eq!(
            visitor.go(&format!("/__proxy/sign-out?rd={rd}")).header("location"),
            "https://app.test/__proxy/signed-out"
        );
    }
    assert_eq!(visitor.go("/__proxy/sign-out?rd=/bye").header("location"), "https://app.test/bye");
    assert_eq!(visitor.go("/a/../__proxy/userinfo").status, 404);
}

#[test]
fn at_most_five_logins_wait_and_leftover_parts_go() {
    let (provider, _gateway, mut visitor) = start("", "");
    let callbacks: Vec<String> =
        (0..8).map(|tab| visitor.authorize(&format!("/{tab}?{}", "q".repeat(2500)))).collect();
    assert_eq!(visitor.jar.len(), 5);
    provider.state().user = json!({"sub": "alice", "groups": ["x".repeat(16_000)]});
    assert_has(visitor.go(&callbacks[3]).header("location"), "/3?qqq");
    assert_eq!(visitor.jar.len(), 4 + 6);
    provider.state().user = json!({"sub": "alice"});
    visitor.go(&callbacks[7]);
    assert_eq!(visitor.jar.len(), 3 + 1);
}

#[test]
fn a_refresh_rereads_claims_and_a_lost_race_clears_nothing() {
    let (provider, _gateway, mut visitor) = start("session_duration: 1s", "downstream_cookies: [SID]");
    visitor.log_in("/");
    visitor.jar.insert("SID".into(), "x".into());
    let replica = Gateway::start(
        &(provider.login_sections("session_duration: 1s")
            + "bindings: [{hostname: app.test, provider: sso, downstream_cookies: [SID]}]"),
    );
    let mut loser = Visitor { port: replica.port, ..visitor.clone() };
    provider.state().user = json!({"sub": "alice", "groups": ["new"]});
    eventually("the session is refreshed", || visitor.go("/").saw("x-auth-groups") == "new");

    let redirect = loser.go("/");
    assert!(redirect.status == 302 && !redirect.headers.iter().any(|(_, value)| value.contains("Max-Age=0")));
    loser.log_in("/");
    assert!(!loser.jar.contains_key("SID"));
}

#[test]
fn no_refresh_carries_a_session_past_its_maximum_age() {
    let (provider, _gateway, mut visitor) =
        start("session_duration: 1s, session_max_age: 4s", "downstream_cookies: ['.*']");
    visitor.log_in("/");
    visitor.jar.insert("SID".into(), "x".into());
    eventually("the session ends", || visitor.go("/").status == 302);
    assert!(
        provider.state().refreshes > 0
            && visitor.jar.contains_key(SESSION)
            && !visitor.jar.contains_key("SID")
    );
}

#[test]
fn an_outage_gives_a_page_and_ends_no_session() {
    let (provider, gateway, mut visitor) = start("session_duration: 3s", "");
    let mut newcomer = Visitor::of(&gateway);
    let callback = newcomer.authorize("/");
    visitor.log_in("/");
    provider.state().delay = Duration::from_secs(12);
    assert_eq!(visitor.fetch("/").outcome(), "200");
    let page = newcomer.go(&callback);
    assert_eq!(page.status, 502);
    assert_has(&page.body, "The identity provider is down");

    provider.state().outage = Some((500, String::new()));
    provider.state().delay = Duration::ZERO;
    assert_eq!(visitor.go("/").status, 503);
    provider.state().outage = None;
    eventually("the session goes on", || visitor.go("/").status == 200);
}

#[test]
fn a_cookie_authenticates_no_other_sites_websocket_or_cleanup() {
    let (_provider, gateway, mut visitor) = start("", "");
    visitor.log_in("/");
    let handshake = visitor.fetch("/").header("sec-websocket-key", "x");
    assert_eq!(handshake.clone().header("origin", "https://APP.test").outcome(), "200");
    for origin in ["https://wiki.test", "https://app.test@other.example", "null"] {
        assert_eq!(handshake.clone().header("origin", origin).outcome(), "403 cross_origin");
    }
    assert_eq!(handshake.outcome(), "403 cross_origin");
    assert_eq!(
        visitor.fetch("/__proxy/cleanup?test=1").header("sec-fetch-site", "same-site").outcome(),
        "403 cross_origin"
    );
    assert_eq!(gateway.get("/__proxy/cleanup").outcome(), "401 no_credentials");
}

#[test]
fn an_outside_login_page_gets_navigations_with_no_or_an_expired_cookie() {
    let provider = Provider::start();
    let binding =
        "bindings: [{hostname: app.test, login_url: 'https://login.test/?lang=en', return_parameter: to}]";
    let gateway = Gateway::start(&(provider.section("token_from: [{cookie: jwt}]") + binding));
    let with =
        |token: &str| gateway.get("/a?b=c").navigating().header("cookie", &format!("jwt={token}")).send();
    for token in [String::new(), provider.token(json!({"exp": 1}))] {
        assert_eq!(
            with(&token).header("location"),
            "https://login.test/?lang=en&to=https%3A%2F%2Fapp.test%2Fa%3Fb%3Dc"
        );
    }
    assert_eq!(with(&Signer::new("k1").sign(&provider.claims(json!({})))).status, 401);
}

#[test]
fn validate_names_the_faults_of_a_login() {
    let (code, output) = Gateway::prepare(
        "providers: {sso: {issuer: corp, cookie_secrets: [c2hvcnQ=], scopes: [email]}}
branding: {logo_url: 'javascript:alert(1)'}
bindings: [{hostname: app.test, provider: ssso, downstream_cookies: ['a)|(b'], reauth_redirect_url: 'https://app.test{path}'}]",
    )
    .command(&["validate"]);
    assert_eq!(code, 1);
    for fault in [
        "unknown issuer",
        "`client_id` is required",
        "32 bytes",
        "`openid`",
        "logo_url",
        "did you mean `sso`",
        "a)|(b",
        "a full URL on app.test",
    ] {
        assert_has(&output, fault);
    }
}
