//! Which well-signed tokens give an identity, and what of their claims is believed.

use axum::response::IntoResponse;
use serde_json::json;

use crate::support::admin::Api;
use crate::support::mock::{Mock, json_response};
use crate::support::{Gateway, Provider, Visitor, assert_has, merged};

#[test]
fn an_unverified_address_reaches_nothing() {
    let provider = Provider::start();
    let binding = r#"bindings: [{hostname: app.test, claim_headers: {X-Mail: email}, policies: [
      {path_pattern: /attribute, require_attributes: {mail: boss@corp.test}},
      {path_pattern: /script, script: 'claims.email == "boss@corp.test"'}]}]"#;
    let config = |keys: &str| provider.section(keys) + binding;
    let token = |verified| {
        provider.token(json!({"email": "boss@corp.test", "profile": {"mail": "b@corp.test"}, "email_verified": verified}))
    };
    let gateway = Gateway::start(&config("claims: {attributes: {mail: email}}"));
    let outcomes = |verified: bool| {
        ["/attribute", "/script"].map(|path| gateway.get(path).bearer(&token(json!(verified))).outcome())
    };
    assert_eq!(outcomes(true), ["200"; 2]);
    assert_eq!(outcomes(false), ["403 condition_failed"; 2]);
    assert_eq!(gateway.get("/").bearer(&token(json!("false"))).send().saw("x-mail"), "");

    for (keys, verified, outcome) in [
        ("claims: {user: email}", json!(true), "200"),
        ("claims: {user: email}", json!(null), "200"),
        ("claims: {user: email}", json!(false), "401 invalid_token"),
        ("claims: {user: 'corp/{email}'}", json!(false), "401 invalid_token"),
        ("claims: {user: [profile, mail], email: profile.mail}", json!(false), "401 invalid_token"),
        ("claims: {user: email}, require_email_verified: true", json!(null), "401 invalid_token"),
        ("claims: {email: '{sub}@corp.test'}", json!(false), "200"),
        ("claims: {user: email}, trust_unverified_email: true", json!(false), "200"),
    ] {
        gateway.reconfigure(&config(keys));
        assert_eq!(gateway.get("/").bearer(&token(verified)).outcome(), outcome, "{keys}");
    }
    assert_eq!(gateway.get("/").bearer(&token(json!(false))).send().saw("x-auth-email"), "boss@corp.test");
}

#[test]
fn an_unverified_address_starts_no_session() {
    let provider = Provider::start();
    provider.state().user = json!({"sub": "eve", "email": "boss@corp.test", "email_verified": false});
    let sections = provider.login_sections("").replace("audiences", "claims: {user: email}, audiences");
    let gateway = Gateway::start(&(sections + "bindings: [{hostname: app.test, provider: sso}]"));
    let mut visitor = Visitor::of(&gateway);
    assert_has(&visitor.log_in("/").body, "has not verified");
    assert_eq!(visitor.fetch("/").outcome(), "401 no_credentials");
}

#[test]
fn a_bound_token_is_not_a_bearer_token() {
    let provider = Provider::start();
    let config = |keys| provider.section(keys) + "bindings: [{hostname: app.test}]";
    let gateway = Gateway::start(&config(""));
    let calls =
        ["jkt", "x5t#S256"].map(|kind| gateway.get("/").bearer(&provider.token(json!({"cnf": {kind: "a"}}))));
    for call in calls.iter().chain(&calls) {
        assert_eq!(call.outcome(), "401 invalid_token");
    }
    gateway.reconfigure(&config("ignore_token_binding: true"));
    assert_eq!(calls.map(|call| call.outcome()), ["200"; 2]);
}

#[test]
fn a_token_for_one_resource_opens_no_other_binding() {
    let provider = Provider::start();
    let audiences = ["https://mail.test/mcp", "https://files.test", "https://stored.test/mcp", "app"];
    let shared = format!("audiences: {}", json!(audiences));
    let bindings = "bindings:
  - {hostname: mail.test, resource: {path: /mcp}}
  - {hostname: files.test, resource: {path: /}}
  - {hostname: plain.test}
  - {hostname: twin.test, resource: {path: /mcp, identifier: 'https://mail.test/mcp'}}
  - {hostname: both.test, audiences: ['https://mail.test/mcp', 'https://files.test']}";
    for config in [
        provider.section("").replace("audiences: [app]", &shared) + bindings,
        format!("{}binding_defaults: {{{shared}}}\n{bindings}", provider.section("")),
    ] {
        let (gateway, api) = Api::start("", &config);
        api.bind(json!({"name": "tools"}), json!({"hostname": "stored.test", "resource": {"path": "/mcp"}}));
        let opened_by = |audience: &str| {
            let call = gateway.get("/mcp").bearer(&provider.token(json!({"aud": audience})));
            let hosts = ["mail", "files", "plain", "twin", "both", "stored"].into_iter();
            let opens = |name: &&str| call.clone().host(&format!("{name}.test")).send().status == 200;
            hosts.filter(opens).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(
            audiences.map(opened_by),
            ["mail twin both", "files both", "stored", "mail files plain twin stored"]
        );
    }
}

#[test]
fn the_cause_says_how_to_leave_the_applications_own_token_alone() {
    let provider = Provider::start();
    let own = provider.token(json!({"aud": "the-app"}));
    for sections in
        [provider.login_sections(""), provider.login_sections("").replace("audiences: [app],", "")]
    {
        let config = |keys| format!("{sections}bindings: [{{hostname: app.test, provider: sso, {keys}}}]");
        let gateway = Gateway::start(&config(""));
        let mut visitor = Visitor::of(&gateway);
        visitor.log_in("/");
        assert_eq!(visitor.fetch("/").bearer(&own).outcome(), "401 invalid_token");
        gateway.server().wait_for_log("set `issuers: []` on the binding");
        gateway.reconfigure(&config("issuers: []"));
        assert_eq!(visitor.fetch("/").bearer(&own).send().saw("authorization"), format!("Bearer {own}"));
    }
}

#[test]
fn an_oauth_server_without_openid_discovery_and_a_spiffe_bundle_both_work() {
    let provider = Provider::start();
    let key = provider.signer.jwk();
    let keys = provider.url.clone() + "/jwks";
    let server = Mock::start(move |request, _| match request.uri.path() {
        "/.well-known/oauth-authorization-server/tenant" => {
            let issuer = format!("http://{}/tenant", request.headers["host"].to_str().unwrap());
            json_response(json!({"issuer": issuer, "jwks_uri": keys}))
        }
        _ => http::StatusCode::NOT_FOUND.into_response(),
    });
    let issuer = server.url() + "/tenant";
    for (purpose, outcome) in [("jwt-svid", "200"), ("x509-svid", "503 keys_unavailable")] {
        provider.state().keys = vec![merged(key.clone(), json!({"use": purpose}))];
        let gateway = Gateway::start(&format!(
            "issuers: {{a: {{issuer: '{issuer}', audiences: [app]}}}}\nbindings: [{{hostname: app.test}}]"
        ));
        assert_eq!(gateway.get("/").bearer(&provider.token(json!({"iss": issuer}))).outcome(), outcome);
    }
}
