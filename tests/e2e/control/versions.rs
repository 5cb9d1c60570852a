//! `ETag`, `PUT` and merge patches, as a tool such as Terraform uses them.

use serde_json::{Value, json};

use super::Node;
use crate::support::store::on_both_stores;
use crate::support::{Store, Visitor, assert_has, merged};

on_both_stores! {
    a_stale_version_overwrites_nothing,
    putting_the_same_twice_changes_nothing,
    putting_a_provider_keeps_its_bindings_and_sessions,
    an_empty_list_does_not_fall_back_to_the_defaults,
    the_overview_has_the_files_bindings_too,
}

const PROVIDER: &str = "/proxy-providers/shop";
const BINDING: &str = "/proxy-providers/shop/bindings/app.test";

fn a_stale_version_overwrites_nothing(store: Store) {
    let mut node = Node::start(store, "");
    let api = node.api.clone();
    let version = |path: &str| api.send("GET", path, json!({})).header("etag").to_owned();
    let on_condition = |method, path: &str, body: Value, header, tag: &str| {
        api.call(method, path, &body.to_string()).header(header, tag).send()
    };
    api.bind(json!({"name": "shop"}), json!({"hostname": "app.test"}));
    let policy = api.create(&format!("{BINDING}/policies"), json!({"path_pattern": "/a"}));
    let policy = format!("{PROVIDER}/policies/{policy}");
    let [of_provider, stale] = [PROVIDER, BINDING].map(version);
    assert_eq!(version(&policy), stale);

    api.create(&format!("{PROVIDER}/bindings"), json!({"hostname": "other.test"}));
    node.restart_with("");
    assert_eq!([PROVIDER, BINDING].map(version), [of_provider.clone(), stale.clone()]);
    let changed = on_condition("PATCH", &policy, json!({"action": "deny"}), "if-match", &stale);
    assert_eq!((changed.status, changed.header("etag")), (200, version(BINDING).as_str()));

    let before = node.contents();
    for (method, path, body) in [
        ("PATCH", BINDING, json!({"enabled": false})),
        ("PUT", BINDING, json!({})),
        ("DELETE", BINDING, json!({})),
        ("DELETE", &policy, json!({})),
        ("POST", &format!("{BINDING}/access/groups"), json!({"group_id": "eng"})),
        ("PUT", &format!("{PROVIDER}/bindings/new.test"), json!({})),
        ("DELETE", PROVIDER, json!({})),
    ] {
        assert_eq!(on_condition(method, path, body, "if-match", &stale).status, 412, "{method} {path}");
    }
    assert_eq!(on_condition("PUT", BINDING, json!({}), "if-none-match", "*").status, 412);
    assert_eq!(node.contents(), before);
    assert_eq!(on_condition("DELETE", PROVIDER, json!({}), "if-match", &of_provider).status, 204);
}

fn putting_the_same_twice_changes_nothing(store: Store) {
    let node = Node::start(store, "");
    let (api, policies) = (&node.api, [json!({"path_pattern": "/a"}), json!({"path_pattern": "/b"})]);
    let body = json!({
        "policies": policies, "access_groups": ["eng"], "roles": {"b": ["x"], "a": ["y"]},
        "response_headers": {"X-A": "1", "X-B": "2"},
    });
    api.expect(201, "PUT", PROVIDER, json!({}));
    let first = api.expect(201, "PUT", BINDING, body.clone());
    let before = node.contents();
    api.expect(200, "PUT", PROVIDER, json!({}));
    for again in [body.clone(), api.get(BINDING)] {
        assert_eq!(api.expect(200, "PUT", BINDING, again), first);
    }
    assert_has(&api.refusal(409, "PUT", BINDING, json!({})), "force=true");
    assert_has(
        &api.refusal(400, "PUT", BINDING, merged(body.clone(), json!({"hostname": "b.test"}))),
        "hostname",
    );
    assert_eq!(node.contents(), before);

    let patched = api.expect(
        200,
        "PATCH",
        BINDING,
        json!({"response_headers": {"X-A": null}, "portal": {"title": null}}),
    );
    assert_eq!([&patched["response_headers"], &patched["portal"]], [&json!({"X-B": "2"}), &json!({})]);
    let fewer = api.expect(200, "PUT", &format!("{BINDING}?force=true"), json!({"policies": [policies[1]]}));
    assert_eq!((&fewer["policies"][0], fewer.get("response_headers")), (&first["policies"][1], None));
    assert_eq!(node.outcome_of("alice"), "200");
}

fn putting_a_provider_keeps_its_bindings_and_sessions(store: Store) {
    let node = Node::start(store, "");
    let login = json!({"issuer": "corp", "client_id": "web", "client_secret": "s3cret"});
    node.api.expect(201, "PUT", PROVIDER, login.clone());
    node.api.expect(201, "PUT", BINDING, json!({}));
    let mut visitor = Visitor::of(&node.gateway);
    visitor.log_in("/");
    let before = node.contents();
    for same in [login.clone(), node.api.get(PROVIDER)] {
        node.api.expect(200, "PUT", PROVIDER, same);
    }
    assert_eq!(node.contents(), before);
    node.api.expect(200, "PUT", PROVIDER, merged(login, json!({"session_duration": "2h"})));
    assert_eq!(visitor.fetch("/").send().saw("x-auth-user"), "alice");
}

fn an_empty_list_does_not_fall_back_to_the_defaults(store: Store) {
    let defaults = "binding_defaults: {policies: [{path_pattern: /a, action: allow}], roles: {owner: [eng]}}";
    let mut node = Node::start(store, defaults);
    node.api.bind(json!({"name": "shop"}), json!({"hostname": "app.test"}));
    let anonymous = |node: &Node| node.gateway.get("/a").send().status;
    assert_eq!(anonymous(&node), 200);
    node.api.expect(200, "PATCH", BINDING, json!({"policies": []}));
    node.restart_with("");
    assert_eq!((anonymous(&node), &node.api.get("/export")["bindings"][0]["policies"]), (401, &json!([])));
    node.api.expect(200, "PATCH", BINDING, json!({"policies": null}));
    assert_eq!(anonymous(&node), 200);

    let owners_only = json!({"path_pattern": "/b", "require_app_mapping": ["owner"]});
    let policy = node.api.create(&format!("{BINDING}/policies"), owners_only);
    let engineer = || node.outcome("app.test", "/b", json!({"groups": ["eng"]}));
    assert_eq!(engineer(), "200");
    let role =
        node.api.create(&format!("{PROVIDER}/roles"), json!({"binding_id": "app.test", "role_name": "x"}));
    node.api.delete(&format!("{PROVIDER}/roles/{role}"));
    assert_eq!(engineer(), "403 condition_failed");
    node.api.delete(&format!("{PROVIDER}/policies/{policy}"));
    assert_eq!(anonymous(&node), 401);
}

fn the_overview_has_the_files_bindings_too(store: Store) {
    let node = Node::start(store, "bindings: [{hostname: file.test}]");
    node.api.bind(json!({"name": "shop"}), json!({"hostname": "app.test"}));
    assert_eq!(node.api.each("/bindings", "hostname"), ["file.test", "app.test"]);
    assert_eq!(node.api.each("/bindings", "source"), ["file", "store"]);
    let nothing = node.api.as_account(json!({"name": "idle"})).get("/whoami");
    assert_eq!([&nothing["name"], &nothing["scopes"]], [&json!("idle"), &json!([])]);
}
