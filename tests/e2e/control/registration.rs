//! Clients that Portcullis registers, at a provider that assigns its own values.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::admin::Api;
use crate::support::mock::{Mock, json_response};
use crate::support::store::on_both_stores;
use crate::support::{Provider, Store, Visitor, assert_has, eventually, merged};

on_both_stores! {
    a_client_stays_until_the_store_has_said_whether_it_has_the_provider,
    a_secret_that_is_rotated_while_the_store_fails_is_kept,
}

/// Each call that the endpoint got: its method and its body.
type Calls = Arc<Mutex<Vec<(String, Value)>>>;

fn registration_endpoint(provider: &Provider, assigned_method: &'static str) -> (Mock, Calls) {
    let calls = Calls::default();
    let seen = calls.clone();
    let endpoint = Mock::start(move |request, body| {
        let asked: Value = serde_json::from_slice(&body).unwrap_or(json!({}));
        seen.lock().unwrap().push((request.method.to_string(), asked.clone()));
        let secret = if asked["tos_uri"] == "https://app.test/rotate" { "rotated" } else { "given" };
        let assigned = json!({
            "client_id": "web", "client_secret": secret, "client_id_issued_at": 1, "scope": "openid",
            "token_endpoint_auth_method": assigned_method, "subject_type": "public", "registration_access_token": "t",
            "registration_client_uri": format!("http://{}/web", request.headers["host"].to_str().unwrap()),
        });
        json_response(merged(asked, assigned))
    });
    provider.state().discovery_changes = json!({"registration_endpoint": endpoint.url()});
    (endpoint, calls)
}

#[test]
fn what_was_assigned_is_used_and_repeated() {
    let provider = Provider::start();
    let (_endpoint, calls) = registration_endpoint(&provider, "client_secret_post");
    let last = || calls.lock().unwrap().last().unwrap().1.clone();
    let (mut gateway, api) = Api::start("", &provider.section(""));
    let (path, _) = api.bind(
        json!({"name": "sso", "issuer": "corp", "redirect_port": 443}),
        json!({"hostname": "app.test"}),
    );
    assert_eq!(calls.lock().unwrap()[0].1.get("scope"), None);
    assert_eq!(last()["redirect_uris"], json!(["https://app.test/__proxy/callback"]));
    assert_eq!(last()["token_endpoint_auth_method"], "client_secret_post");
    assert_eq!(last()["subject_type"], "public");
    for member in ["scope", "client_id_issued_at", "registration_access_token", "registration_client_uri"] {
        assert_eq!(last().get(member), None);
    }

    gateway.restart();
    assert_eq!(Visitor::of(&gateway).log_in("/").status, 302);
    let (header, form) = provider.state().last_client.clone();
    assert_eq!((header.as_str(), form["client_secret"].as_str()), ("", "given"));

    let additions = json!({"scope": "openid email", "tos_uri": "https://app.test/terms"});
    api.expect(200, "PATCH", &path, json!({"registration_metadata": additions}));
    assert_eq!(
        (&last()["scope"], &api.get(&path)["registration_metadata"]),
        (&additions["scope"], &additions)
    );
    api.expect(200, "PATCH", &path, json!({"registration_metadata": {"tos_uri": null}}));
    assert_eq!((&last()["scope"], last().get("tos_uri")), (&additions["scope"], None));
}

#[test]
fn a_registration_that_could_not_work_is_refused_and_leaves_no_client() {
    let provider = Provider::start();
    let (_endpoint, calls) = registration_endpoint(&provider, "tls_client_auth");
    let (_gateway, api) = Api::start("", &provider.section(""));
    let refusal = |status, changes| {
        let body = merged(json!({"name": "sso", "issuer": "corp"}), changes);
        api.expect(status, "POST", "/proxy-providers", body).to_string()
    };
    assert_has(&refusal(400, json!({"registration_metadata": {"redirect_uris": []}})), "so leave it out");
    assert_has(
        &refusal(400, json!({"registration_metadata": {"a": 1}, "client_id": "web"})),
        "no `client_id`",
    );
    assert_has(&refusal(502, json!({"registration_metadata": {"scope": "openid"}})), "`tls_client_auth`");
    let calls = calls.lock().unwrap();
    assert_eq!(calls.iter().map(|(method, _)| method).collect::<Vec<_>>(), ["POST", "DELETE"]);
    assert_eq!(calls[0].1["scope"], "openid");
}

fn methods(calls: &Calls) -> Vec<String> {
    calls.lock().unwrap().iter().map(|(method, _)| method.clone()).collect()
}

fn a_client_stays_until_the_store_has_said_whether_it_has_the_provider(store: Store) {
    let provider = Provider::start();
    let (_endpoint, calls) = registration_endpoint(&provider, "client_secret_basic");
    let (_gateway, api) = Api::start(&store.url(), &provider.section(""));
    let (path, body) = ("/proxy-providers/sso", json!({"issuer": "corp"}));
    api.expect(201, "PUT", &format!("{path}?dry_run=true"), body.clone());
    assert!(methods(&calls).is_empty());
    store.refuse_writes();
    api.expect(503, "PUT", path, body.clone());
    store.accept_writes();
    eventually("the provider is stored after all", || api.total("/proxy-providers") == 1);
    assert_eq!(api.expect(200, "PUT", path, body)["client_id"], "web");
    api.expect(201, "POST", &format!("{path}/bindings?dry_run=true"), json!({"hostname": "app.test"}));
    api.delete(&format!("{path}?dry_run=true"));
    assert_eq!(methods(&calls), ["POST"]);
    api.delete(path);
    assert_eq!(methods(&calls), ["POST", "DELETE"]);
}

fn a_secret_that_is_rotated_while_the_store_fails_is_kept(store: Store) {
    let provider = Provider::start();
    let (_endpoint, calls) = registration_endpoint(&provider, "client_secret_basic");
    let (_gateway, api) = Api::start(&store.url(), &provider.section(""));
    api.create("/proxy-providers", json!({"name": "sso", "issuer": "corp"}));
    store.refuse_audit_rows("body LIKE '%update a registered client%'");
    let change = json!({"registration_metadata": {"tos_uri": "https://app.test/rotate"}});
    assert_has(&api.warnings("PATCH", "/proxy-providers/sso", change), "could not be updated");
    store.accept_writes();
    eventually("the new secret is stored", || {
        api.get("/proxy/v1/config").to_string().contains(r#""rotated""#)
    });
    assert_eq!(methods(&calls), ["POST", "PUT"]);
}
