//! What each kind of revocation hits and spares, logout by the provider, and the portal.

use serde_json::{Value, json};

use crate::support::admin::Api;
use crate::support::mock::BACKEND;
use crate::support::peers::RealProvider;
use crate::support::{Gateway, Provider, Visitor, assert_has, eventually, merged, unix_time};

const HOSTS: [&str; 3] = ["app.test", "one.test", "two.test"];

fn start(provider_keys: &str) -> (Gateway, Api, Provider, String) {
    let provider = Provider::start();
    let bindings = "bindings: [{hostname: app.test, provider: sso, linked_application_id: crm, downstream_cookies: [SID], except: [/open], forward_credentials: true}]";
    let (gateway, api) = Api::start("", &(provider.login_sections(provider_keys) + bindings));
    let (owner, _) =
        api.bind(json!({"name": "one"}), json!({"hostname": "one.test", "linked_application_id": "crm"}));
    api.bind(json!({"name": "two"}), json!({"hostname": "two.test"}));
    (gateway, api, provider, owner)
}

#[test]
fn each_kind_hits_only_what_it_names() {
    let (gateway, api, provider, owner) = start("");
    let statuses = |token: &str| HOSTS.map(|host| gateway.get("/").host(host).bearer(token).send().status);
    let (everywhere, provider_wide) = ("/revocations", &format!("{owner}/revoke")[..]);
    for (path, body, claims, expected) in [
        (everywhere, json!({"user_id": "a", "issuer": provider.url}), json!({"sub": "a"}), [401, 401, 401]),
        (everywhere, json!({"user_id": "b"}), json!({"sub": "b", "iat": null}), [401, 401, 401]),
        (provider_wide, json!({"user_id": "c"}), json!({"sub": "c"}), [200, 401, 200]),
        (everywhere, json!({"session_id": "s"}), json!({"sid": "s"}), [401, 401, 401]),
        (
            everywhere,
            json!({"group_id": "g", "binding_id": "two.test"}),
            json!({"groups": ["x", "g"]}),
            [200, 200, 401],
        ),
        (
            "/applications/crm/mapping-changes",
            json!({"group_id": "h"}),
            json!({"groups": ["h"]}),
            [401, 401, 200],
        ),
    ] {
        let token = provider.token(claims.clone());
        assert_eq!(statuses(&token), [200; 3]);
        api.expect(201, "POST", path, body.clone());
        api.expect(201, "POST", path, body.clone());
        assert_eq!(statuses(&token), expected, "{body}");
        let later = if body.get("session_id").is_some() { expected } else { [200; 3] };
        assert_eq!(statuses(&provider.token(merged(claims, json!({"iat": unix_time() + 2})))), later);
        assert_eq!(statuses(&provider.token(json!({"groups": ["x"], "sid": "other"}))), [200; 3]);
    }
    assert_eq!(api.get("/revocations")["total"], 7);

    let revoked = provider.token(json!({"sub": "a"}));
    let public = gateway.get("/open").bearer(&revoked).send();
    assert_eq!([public.saw("x-auth-user"), public.saw("authorization")], ["", ""]);
    api.delete(&format!(
        "/revocations/{}",
        api.create(everywhere, json!({"user_id": "a", "issuer": "corp"}))
    ));
    assert_eq!(statuses(&revoked), [200; 3]);
}

#[test]
fn a_token_that_is_dated_ahead_does_not_outrun_a_revocation() {
    let provider = Provider::start();
    let rest = |keys: &str| provider.section(keys) + "bindings: [{hostname: app.test}]";
    let (gateway, api) = Api::start("", &rest(""));
    let dates = [unix_time() + 2, unix_time() + 20, unix_time() * 1000];
    let claims = dates.map(|iat| provider.claims(json!({"iat": iat})));
    // Each signing gives the same claims another signature, as a thief can do to an ECDSA token.
    let outcomes =
        || claims.each_ref().map(|claims| gateway.get("/").bearer(&provider.signer.sign(claims)).outcome());
    assert_eq!(outcomes(), ["200"; 3]);
    api.create("/revocations", json!({"user_id": "alice"}));
    assert_eq!(outcomes(), ["401 revoked"; 3]);

    gateway.reconfigure(
        &api.config("", &format!("server: {{token_cache_size: 1MiB}}\n{}", rest("clock_skew: 40s"))),
    );
    eventually("the first date has passed", || unix_time() > dates[0]);
    assert_eq!(outcomes(), ["401 revoked"; 3]);
    let unseen =
        |iat: u64| gateway.get("/").bearer(&provider.token(json!({"iat": iat, "jti": "new"}))).outcome();
    assert_eq!([unix_time() + 1, unix_time() + 3600].map(unseen), ["200", "401 revoked"]);
}

#[test]
fn a_revoked_session_is_not_refreshed_but_logs_in_again() {
    let (gateway, api, provider, _) = start("session_duration: 1s");
    let mut visitor = Visitor::of(&gateway);
    visitor.log_in("/");
    eventually("the session is refreshed", || {
        visitor.go("/").status == 200 && provider.state().refreshes == 1
    });
    api.create("/revocations", json!({"user_id": "alice"}));
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!((visitor.fetch("/").outcome(), provider.state().refreshes), ("401 revoked".into(), 1));
    visitor.jar.insert("SID".into(), "1".into());
    visitor.log_in("/");
    assert_eq!(visitor.go("/").saw("cookie"), "");
}

#[test]
fn sign_out_ends_that_session_alone_and_its_entry_lapses() {
    let (gateway, api, _provider, _) = start("session_max_age: 5s");
    let [mut phone, laptop] = [(); 2].map(|()| {
        let mut visitor = Visitor::of(&gateway);
        visitor.log_in("/");
        visitor
    });
    let copy = phone.clone();
    phone.go("/__proxy/sign-out");
    eventually("the copy is refused", || copy.fetch("/").outcome() == "401 revoked");
    assert_eq!(laptop.fetch("/").outcome(), "200");
    eventually("the entry is listed", || api.get("/revocations")["total"] == 1);
    eventually("the entry is gone", || api.get("/revocations")["total"] == 0);
    assert_eq!(copy.fetch("/").send().status, 401);
}

#[test]
fn only_a_true_logout_token_ends_sessions() {
    let (gateway, _api, provider, _) = start("");
    let gateway = gateway.behind_generated_envoy();
    provider.state().user = json!({"sub": "alice", "sid": "s1"});
    let mut visitor = Visitor::of(&gateway);
    visitor.log_in("/");
    let log_out = |changes: Value| {
        let claims = json!({"aud": "web", "iat": unix_time(), "events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
        let form =
            format!("logout_token={}", provider.signer.sign(&merged(provider.claims(claims), changes)));
        let call =
            gateway.get("/__proxy/backchannel-logout").posting("application/x-www-form-urlencoded", &form);
        (call.send().status, visitor.fetch("/__proxy/userinfo").send().status)
    };
    for wrong in [
        json!({"aud": "app"}),
        json!({"events": {}}),
        json!({"nonce": "n"}),
        json!({"exp": 1000}),
        json!({"exp": null, "iat": unix_time() - 3600}),
        json!({"exp": null, "iat": unix_time() + 3600}),
        json!({"iss": "https://other.test"}),
        json!({"sub": ""}),
    ] {
        assert_eq!(log_out(wrong), (400, 200));
    }
    for harmless in [json!({"sid": "s2"}), json!({"sub": "bo"}), json!({"iat": unix_time() - 60})] {
        assert_eq!(log_out(harmless), (200, 200));
    }
    let as_bearer =
        provider.token(json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}}));
    assert_eq!(gateway.get("/").bearer(&as_bearer).outcome(), "401 invalid_token");
    assert_eq!(log_out(json!({"sid": "s2", "exp": null})), (200, 200));
    assert_eq!(log_out(json!({})), (200, 401));
}

#[test]
fn a_registered_client_logs_in_sees_the_portal_and_is_logged_out_by_the_provider() {
    let (gateway, api) = (Gateway::prepare(""), Api::new());
    let origin = format!("http://localhost:{}", gateway.port);
    let provider = RealProvider::start(&origin, gateway.folder.path());
    gateway.configure(&api.config(
        "",
        &format!("issuers: {{corp: {{issuer: '{}'}}}}\nbranding: {{name: Example Corp}}", provider.url),
    ));
    let gateway = gateway.serve();
    let login =
        json!({"name": "sso", "issuer": "corp", "insecure_http": true, "redirect_port": gateway.port});
    let portal = json!({"title": "Wiki <b>", "description": "What we know"});
    let (owner, _) =
        api.bind(login, json!({"hostname": "localhost", "upstream": BACKEND.url(), "portal": portal}));
    for (hostname, title, group) in [("builds.test", "Builds", "eng"), ("payroll.test", "Payroll", "hr")] {
        api.create(
            &format!("{owner}/bindings"),
            json!({"hostname": hostname, "access_groups": [group], "portal": {"title": title}}),
        );
    }
    let gateway = gateway.behind_generated_envoy();
    provider.browse("portal", &origin);

    let authorization = gateway.get("/").host(&format!("builds.test:{}", gateway.port)).navigating().send();
    let url: url::Url = authorization.header("location").parse().unwrap();
    let at_provider =
        || crate::support::Call::to(url.port().unwrap(), &url[url::Position::BeforePath..]).send();
    assert_eq!(at_provider().status, 303);
    api.delete(&format!("{owner}/bindings/builds.test"));
    assert_has(&at_provider().body, "invalid_redirect_uri");
    api.delete(&owner);
    assert_has(&at_provider().body, "invalid_client");
}

#[test]
fn a_mapping_change_reaches_a_binding_that_is_closed_for_now() {
    let provider = Provider::start();
    let (mut gateway, api) = Api::start("", &provider.section(""));
    api.bind(
        json!({"name": "shop"}),
        json!({"hostname": "app.test", "issuers": ["corp"], "linked_application_id": "crm"}),
    );
    let call = gateway.get("/").bearer(&provider.token(json!({"groups": ["g"]})));
    let mut restart_with = |issuers: &str| {
        gateway.configure(&api.config("", issuers));
        gateway.restart();
    };
    restart_with("");
    eventually("the binding is closed", || call.outcome() == "403 unknown_host");
    assert_eq!(
        api.expect(201, "POST", "/applications/crm/mapping-changes", json!({"group_id": "g"}))["total"],
        1
    );
    restart_with(&provider.section(""));
    eventually("the group is refused", || call.outcome() == "401 revoked");
}
