//! A store that goes back in time, is lost, is half restored, is full, or cannot be reached.

use serde_json::json;

use super::{MANAGE, Node, ONE_BINDING};
use crate::support::admin::{Api, following};
use crate::support::check::Check;
use crate::support::store::on_both_stores;
use crate::support::tls::Authority;
use crate::support::{Gateway, Store, Visitor, assert_has, eventually};

on_both_stores! {
    a_rollback_is_told_and_lets_nobody_back_in,
    the_manuals_commands_restore_a_stopped_nodes_database,
    a_node_that_started_during_a_restore_gets_the_rest,
    a_full_store_is_told_and_sign_outs_outlive_a_restart,
}

fn a_rollback_is_told_and_lets_nobody_back_in(store: Store) {
    let mut node = Node::start(store, ONE_BINDING);
    let [kept, withdrawn] =
        ["kept", "gone"].map(|name| node.api.as_account(json!({"name": name, "scopes": [MANAGE]})));
    let follower = Gateway::start(&following(node.api.port, &node.api.token, "", &node.file));
    node.store.take_copy();
    node.api.create("/revocations", json!({"user_id": "alice"}));
    node.api.expect(200, "PATCH", "/users/bo", json!({"disabled": true}));
    node.api.delete("/service-accounts/gone/tokens");
    node.api.create("/proxy-providers", json!({"name": "lost"}));
    node.store.restore_copy();

    // The first call finds the store behind, before any poll has.
    withdrawn.expect(401, "GET", "/whoami", json!({}));
    node.gateway.server().wait_for_log("this node knew revision 8, and the store is at revision 4");
    assert_eq!(node.gateway.metric("portcullis_control_rollbacks_total"), 1.0);
    node.restart_with("");
    assert_eq!([node.outcome_of("alice"), node.outcome_of("bo")], ["401 revoked", "403 user_disabled"]);
    withdrawn.expect(401, "GET", "/whoami", json!({}));
    assert_eq!(kept.total("/proxy-providers"), 0);
    kept.bind(json!({"name": "new"}), json!({"hostname": "new.test"}));
    let at_follower = |user: &str| {
        follower
            .get("/")
            .host("new.test")
            .bearer(&node.corp.token(json!({"sub": user, "iat": 1000})))
            .outcome()
    };
    eventually("the follower goes on", || at_follower("cy") == "200");
    assert_eq!(["alice", "bo"].map(at_follower), ["401 revoked", "403 user_disabled"]);
}

#[test]
fn a_rollback_is_seen_even_after_another_node_has_written_past_it() {
    let node = Node::start(Store::postgresql(), ONE_BINDING);
    node.api.create("/proxy-providers", json!({"name": "first"}));
    node.store.take_copy();
    node.api.create("/revocations", json!({"user_id": "alice"}));
    node.gateway.server().signal("STOP");
    node.store.restore_copy();
    let (_other, api) = Api::start(&node.store.url(), &node.file);
    for name in ["second", "third"] {
        api.create("/proxy-providers", json!({"name": name}));
    }
    node.gateway.server().signal("CONT");
    eventually("the revocation is back", || api.total("/revocations") == 1);
    assert_eq!(node.api.total("/proxy-providers"), 3);
}

fn the_manuals_commands_restore_a_stopped_nodes_database(store: Store) {
    let mut node = Node::start(store, "");
    let (owner, _) = node.api.bind(json!({"name": "shop"}), json!({"hostname": "app.test"}));
    node.see("app.test", json!({}));
    let before = (node.contents(), node.api.get("/users"));
    node.store.take_copy();
    node.api.delete(&owner);
    node.api.delete("/users/alice");
    drop(node.gateway.take_server());
    node.store.restore_copy();
    node.restart_with("");
    assert_eq!((node.contents(), node.api.get("/users")), before);
}

fn a_node_that_started_during_a_restore_gets_the_rest(store: Store) {
    let mut node = Node::start(store, ONE_BINDING);
    node.api.create("/revocations", json!({"user_id": "alice"}));
    drop(node.gateway.take_server());
    node.store.sql("CREATE TABLE still_to_come AS SELECT * FROM objects");
    node.store.sql("DELETE FROM objects");
    node.restart_with("poll: 200ms");
    node.store.sql("INSERT INTO objects SELECT * FROM still_to_come");
    eventually("the node has the revocation", || node.outcome_of("alice") == "401 revoked");
}

fn a_full_store_is_told_and_sign_outs_outlive_a_restart(store: Store) {
    let mut node = Node::start(store, ONE_BINDING);
    node.restart_with("outbox_file: outbox");
    let mut follower = Gateway::start(&following(node.api.port, &node.api.token, "", &node.file));
    node.store.refuse_writes();
    assert_has(&node.api.refusal(503, "POST", "/revocations", json!({"user_id": "bo"})), "no_room");
    node.gateway.server().wait_for_log("the control plane's storage failed");
    assert!(node.gateway.metric("portcullis_control_store_errors_total") >= 1.0);
    assert_eq!(node.outcome_of("bo"), "200");

    let copies = [(&mut node.gateway, "outbox"), (&mut follower, "cache.outbox")].map(|(gateway, file)| {
        let mut visitor = Visitor::of(gateway);
        visitor.log_in("/");
        let copy = visitor.clone();
        visitor.go("/__proxy/sign-out");
        eventually("the sign-out is on disk", || gateway.path(file).exists());
        gateway.restart();
        eventually("Envoy has reconnected", || copy.fetch("/").send().status != 403);
        assert_eq!(copy.fetch("/").outcome(), "401 revoked");
        copy
    });
    node.store.accept_writes();
    eventually("both are handed in", || node.api.total("/revocations") == 2);
    eventually("the files are gone", || {
        !node.gateway.path("outbox").exists() && !follower.path("cache.outbox").exists()
    });
    assert_eq!(
        copies.map(|copy| Visitor { port: node.gateway.port, ..copy }.fetch("/").outcome()),
        ["401 revoked"; 2]
    );
}

#[test]
fn a_failed_write_of_the_cache_file_is_tried_again() {
    let node = Node::start(Store::sqlite(), "");
    let mut follower = Gateway::prepare(&following(node.api.port, &node.api.token, "", "")).serve();
    let cache = follower.path("cache");
    eventually("the file is written", || cache.exists());
    std::fs::remove_file(&cache).unwrap();
    std::fs::create_dir(&cache).unwrap();
    node.api.bind(json!({"name": "shop"}), json!({"hostname": "app.test", "default_action": "allow"}));
    follower.server().wait_for_log("cannot write");
    eventually("the follower has the binding", || {
        Check::get("app.test", "/").send(&follower.channel()) == "200"
    });
    drop(node);
    let failures = || follower.metric("portcullis_control_store_errors_total");
    let so_far = failures();
    eventually("it has tried again", || failures() > so_far);
    std::fs::remove_dir(&cache).unwrap();
    eventually("the file is back", || cache.exists());
    follower.restart();
    assert_eq!(Check::get("app.test", "/").send(&follower.channel()), "200");
}

#[test]
fn a_lost_database_stops_the_start() {
    let api = Api::new();
    let mut gateway = Gateway::prepare(&api.config("", "")).serve();
    drop(gateway.take_server());
    for file in ["portcullis.db", "portcullis.db-wal", "portcullis.db-shm"] {
        std::fs::remove_file(gateway.path(file)).unwrap();
    }
    for command in [&["serve"][..], &["explain", "app.test"]] {
        let (code, output) = gateway.command(command);
        assert!(code != 0 && output.contains("portcullis.db.key to begin afresh"), "{output}");
    }
    std::fs::remove_file(gateway.path("portcullis.db.key")).unwrap();
    gateway.restart();
    assert_eq!(api.total("/audit"), 0);
}

#[test]
fn a_node_that_is_cut_off_hands_out_no_secrets() {
    let mut node = Node::start(Store::postgresql(), "");
    let keys = json!({"hostname": "app.test", "request_headers": {"X-Key": "hunter2"}});
    let (owner, binding) = node.api.bind(json!({"name": "shop"}), keys);
    let follower = node.api.with_token(&node.api.token_of("followers"));
    let manager = node.api.as_account(json!({"name": "ci", "scopes": [MANAGE]}));
    node.store.postgres.as_mut().unwrap().stop();
    for (api, path) in
        [(&follower, "/proxy/v1/config"), (&follower, "/proxy/v1/events"), (&manager, &binding)]
    {
        api.expect(503, "GET", path, json!({}));
    }
    assert_eq!((&manager.get(&owner)["name"], node.outcome_of("alice")), (&json!("shop"), "200".into()));
    node.store.postgres.as_mut().unwrap().resume();
    eventually("the feed is back", || follower.send("GET", "/proxy/v1/config", json!({})).status == 200);
}

#[test]
fn postgresql_is_verified_over_tls() {
    let (mut store, authority, api) = (Store::postgresql(), Authority::new(), Api::new());
    store.postgres.as_mut().unwrap().require_tls(authority.issue("localhost"));
    for (file, authority) in [("ca.pem", &authority), ("other.pem", &Authority::new())] {
        std::fs::write(store.path(file), authority.pem()).unwrap();
    }
    let url = |host: &str, file: &str| {
        let url = store.url().replace("127.0.0.1", host);
        format!("{url}?sslmode=verify-full&sslrootcert={}", store.path(file).display())
    };
    for (wrong, cause) in [
        (url("localhost", "other.pem"), "certificate"),
        (url("127.0.0.1", "ca.pem"), "certificate"),
        (store.url() + "?sslmode=disable", "no encryption"),
    ] {
        let (code, output) = Gateway::prepare(&api.config(&wrong, "")).command(&["serve"]);
        assert!(code == 1 && output.contains(cause), "{wrong}: {output}");
    }
    let start = |api: &Api| {
        let config =
            api.config(&url("localhost", "ca.pem"), "").replace("control: {", "control: {poll: 1h, ");
        Gateway::prepare(&config).serve()
    };
    let (_first, second) = (start(&api), start(&Api::new()));
    api.bind(json!({"name": "shop"}), json!({"hostname": "app.test", "default_action": "allow"}));
    eventually("the event has arrived", || Check::get("app.test", "/").send(&second.channel()) == "200");
}
