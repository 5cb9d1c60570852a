//! Where stored secrets must not go: to another issuer, into an export, or into the audit log.

use serde_json::{Value, json};

use super::{MANAGE, Node};
use crate::support::store::on_both_stores;
use crate::support::{Gateway, SECRET, Store, assert_has};

on_both_stores! {
    a_secret_does_not_follow_its_provider_to_a_new_address,
    an_export_names_a_variable_for_each_secret_and_the_file_reads_it,
    the_audit_log_has_the_token_and_the_values_but_no_secret,
}

fn a_secret_does_not_follow_its_provider_to_a_new_address(store: Store) {
    let (node, _partner) = Node::with_partner(store);
    let (shop, hub) = ("/proxy-providers/shop", "/proxy-providers/hub");
    node.api.expect(
        201,
        "PUT",
        shop,
        json!({"issuer": "corp", "client_id": "web", "client_secret": "hunter2"}),
    );
    node.api.expect(201, "PUT", hub, json!({"github": {}, "client_id": "web", "client_secret": "hunter2"}));
    for (method, path, body) in [
        ("PATCH", shop, json!({"issuer": "partner"})),
        ("PUT", shop, json!({"issuer": "partner", "client_id": "web"})),
        ("PATCH", shop, json!({"issuer": null, "github": {}})),
        ("PATCH", hub, json!({"github": {"base_url": "https://thief.test"}})),
    ] {
        assert!(node.api.refusal(400, method, path, body).starts_with("client_secret: "));
    }
    node.api.expect(200, "PATCH", shop, json!({"issuer": "partner", "client_secret": null}));
    node.api.expect(200, "PATCH", shop, json!({"issuer": "corp"}));
    node.api.expect(
        200,
        "PATCH",
        hub,
        json!({"github": {"base_url": "https://git.test"}, "client_secret": "new"}),
    );
    assert!(!node.api.get("/proxy/v1/config").to_string().contains("hunter2"));
}

fn an_export_names_a_variable_for_each_secret_and_the_file_reads_it(store: Store) {
    let node = Node::start(store, "");
    for (name, hostname) in [("shop-eu", "a-b.test"), ("shop_eu", "a.b.test"), ("bank", "app.test")] {
        node.api.bind(
            json!({"name": name, "issuer": "corp", "client_id": "web", "client_secret": "hunter2"}),
            json!({"hostname": hostname, "request_headers": {"X-Key": "hunter2"}, "except": ["/"]}),
        );
    }
    let export = node.api.get("/export");
    let text = export.to_string();
    let names: std::collections::BTreeSet<&str> =
        text.split(r#"{"env":""#).skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert_eq!((names.len(), text.contains("hunter2")), (9, false), "{text}");
    assert!(names.contains("BANK_CLIENT_SECRET") && names.contains("APP_TEST_X_KEY_HEADER"), "{text}");

    let mut moved =
        Gateway::prepare(&(node.corp.section("") + node.gateway.command(&["admin", "export"]).1.as_str()));
    moved.environment.extend(names.iter().map(|name| (&*String::from(*name).leak(), SECRET.into())));
    assert_eq!(moved.serve().behind_envoy(|envoy| envoy).get("/").send().saw("x-key"), SECRET);

    // A stored binding must not read the node's environment or files.
    for source in [json!({"env": "PATH"}), json!({"file": "portcullis.yaml"})] {
        let body = json!({"request_headers": {"X-Key": source}});
        assert_has(
            &node.api.refusal(400, "PUT", "/proxy-providers/bank/bindings/b.test", body),
            "plain string",
        );
    }
}

fn the_audit_log_has_the_token_and_the_values_but_no_secret(store: Store) {
    let node = Node::start(store, "");
    let api = node.api.as_account(json!({"name": "ci", "scopes": [MANAGE]}));
    let (owner, binding) = api.bind(
        json!({"name": "shop", "issuer": "corp", "client_id": "web", "client_secret": "hunter2"}),
        json!({"hostname": "app.test", "access_groups": ["eng"], "request_headers": {"X-Key": "hunter2"}}),
    );
    api.expect(200, "PATCH", &owner, json!({"client_secret": "hunter3"}));
    api.expect(
        200,
        "PATCH",
        &binding,
        json!({"access_groups": ["ops"], "request_headers": {"X-Key": "hunter3"}}),
    );
    let row = &api.get("/audit")["items"][0];
    let id = binding.rsplit('/').next().unwrap();
    let values =
        |group: &str| -> Value { json!({"access_groups": [group], "request_headers": {"X-Key": "…"}}) };
    assert_eq!([&row["before"][id], &row["after"][id]], [&values("eng"), &values("ops")]);
    assert_eq!([&row["actor"], &row["token_id"]], ["ci", api.token.split('.').next().unwrap()]);
    api.delete(&owner);
    assert!(!node.store.sql("SELECT body || search FROM audit").concat().contains("hunter"));
}
