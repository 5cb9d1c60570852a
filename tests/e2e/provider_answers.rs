//! Answers that real providers give at a login, beyond the plainest ones.

use serde_json::{Value, json};

use crate::login::start;
use crate::support::{Gateway, Provider, Signer, Visitor, assert_has, merged};

const BINDING: &str = "bindings: [{hostname: app.test, provider: sso}]";

#[test]
fn signed_userinfo_is_read_only_if_it_verifies() {
    let (provider, gateway, _) = start("", "");
    let groups = |signer: &Signer, changes: Value| {
        let claims =
            merged(json!({"iss": provider.url, "aud": "web", "sub": "alice", "groups": ["eng"]}), changes);
        provider.state().instead.insert("/userinfo", (200, signer.sign(&claims)));
        let mut visitor = Visitor::of(&gateway);
        visitor.log_in("/");
        visitor.go("/").saw("x-auth-groups")
    };
    for changes in [json!({}), json!({"iss": null, "aud": null})] {
        assert_eq!(groups(&provider.signer, changes), "eng");
    }
    for changes in [json!({"iss": "other"}), json!({"aud": "other"}), json!({"exp": 1})] {
        assert_eq!(groups(&provider.signer, changes), "");
    }
    assert_eq!(groups(&Signer::new("k1"), json!({})), "");
    gateway.server().wait_for_log("neither JSON nor a valid signed JWT: the signature does not verify");
}

#[test]
fn a_large_claim_stays_out_of_the_cookie_until_something_reads_it() {
    let (provider, gateway, mut visitor) = start("sign_out_hint: true", "");
    provider.state().user =
        json!({"sub": "alice", "picture": "p".repeat(20_000), "bio": "b".repeat(3000), "team": "blue"});
    let with = |keys: &str| {
        gateway.reconfigure(&format!(
            "{}bindings: [{{hostname: app.test, provider: sso, {keys}}}]",
            provider.login_sections("")
        ));
    };
    let script = |text: &str| with(&format!("policies: [{{path_pattern: /, script: '{text}'}}]"));
    visitor.log_in("/");
    assert_eq!((visitor.jar.len(), visitor.go("/").status), (1, 200));

    script(r#"claims.team == "blue" && claims.absent == ()"#);
    assert_eq!(visitor.go("/").status, 200);
    with("claim_headers: {X-Bio: bio}");
    assert_eq!(visitor.go("/").status, 302);
    script("claims.bio.len == 3000");
    assert_eq!(visitor.fetch("/").outcome(), "401 token_expired");
    visitor.log_in("/");
    assert_eq!(visitor.go("/").status, 200);
    script(r#"!("picture" in claims)"#);
    assert_has(&visitor.log_in("/").body, "session_too_large");
}

#[test]
fn an_id_token_needs_exp_and_may_name_our_other_audiences() {
    let (provider, gateway, _) = start("", "");
    for (changes, status) in [
        (json!({"aud": ["web", "app"]}), 302),
        (json!({"aud": ["web", "app", "other"]}), 502),
        (json!({"exp": null}), 502),
    ] {
        provider.state().id_token_changes = changes;
        assert_eq!(Visitor::of(&gateway).log_in("/").status, status);
    }
}

#[test]
fn a_callback_needs_the_iss_that_discovery_promised() {
    let provider = Provider::start();
    provider.state().discovery_changes = json!({"authorization_response_iss_parameter_supported": true});
    let gateway = Gateway::start(&(provider.login_sections("") + BINDING));
    let mut visitor = Visitor::of(&gateway);
    assert_has(&visitor.log_in("/").body, "lacks the `iss`");
    let callback = visitor.authorize("/");
    assert_eq!(visitor.go(&format!("{callback}&iss={}", provider.url)).status, 302);
}

#[test]
fn compressed_answers_and_a_secret_with_a_line_break_still_log_in() {
    let provider = Provider::start();
    provider.state().compresses = true;
    provider.state().userinfo_changes = json!({"groups": ["eng"]});
    let mut gateway =
        Gateway::prepare(&(provider.login_sections("").replace("s3cret", "{env: SECRET}") + BINDING));
    gateway.environment.push(("SECRET", "s3cret\r\n".into()));
    let gateway = gateway.serve().behind_envoy(|envoy| envoy);
    let mut visitor = Visitor::of(&gateway);
    visitor.log_in("/");
    assert_eq!(visitor.go("/").saw("x-auth-groups"), "eng");
    assert_eq!(provider.state().last_client.0, "Basic d2ViOnMzY3JldA==");
}

#[test]
fn a_refused_client_is_not_called_an_outage() {
    let (provider, gateway, mut visitor) = start("", "");
    for (status, body) in [(400, r#"{"error": "invalid_client"}"#), (401, "")] {
        provider.state().instead.insert("/token", (status, body.into()));
        let page = visitor.log_in("/");
        assert!(
            page.status == 502 && page.body.contains("refused our client") && !page.body.contains("is down")
        );
    }
    gateway.server().wait_for_log("check `client_id` and `client_secret`");
}
