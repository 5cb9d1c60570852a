//! What is trimmed from the store, and what never is.

use std::time::Duration;

use serde_json::json;

use super::{Node, ONE_BINDING};
use crate::support::admin::Api;
use crate::support::store::on_both_stores;
use crate::support::{Store, eventually};

on_both_stores! {
    old_rows_and_users_go_and_every_refusal_stays,
    a_user_who_keeps_coming_is_kept,
}

fn old_rows_and_users_go_and_every_refusal_stays(store: Store) {
    let mut node = Node::start(store, ONE_BINDING);
    for user in ["alice", "bo", "cy"] {
        node.see("app.test", json!({"sub": user}));
    }
    node.api.create("/revocations", json!({"user_id": "alice"}));
    node.api.expect(200, "PATCH", "/users/bo", json!({"disabled": true}));
    node.api.delete(&node.api.bind(json!({"name": "shop"}), json!({"hostname": "shop.test"})).0);
    let sizes = |node: &Node| {
        (node.api.total("/audit"), node.api.total("/users"), node.store.count("objects WHERE body = ''"))
    };
    assert_eq!(sizes(&node), (5, 3, 2));
    node.store.sql("UPDATE audit SET created_at = 1 WHERE revision < 3");
    node.store.sql("UPDATE users SET last_seen_at = 1 WHERE body NOT LIKE '%cy%'");
    node.restart_with("");
    assert_eq!(sizes(&node), (5, 3, 0));
    node.restart_with("retention: 90d");
    assert_eq!(sizes(&node), (3, 1, 0));
    node.restart_with("retention: 1s");
    eventually("all are gone", || sizes(&node) == (0, 0, 0));

    node.restart_with("");
    assert_eq!([node.outcome_of("alice"), node.outcome_of("bo")], ["401 revoked", "403 user_disabled"]);
    node.api.create("/proxy-providers", json!({"name": "next"}));
    assert_eq!(node.api.each("/audit", "id"), ["6"]);
}

fn a_user_who_keeps_coming_is_kept(store: Store) {
    let mut node = Node::start(store, ONE_BINDING);
    node.restart_with("retention: 4s");
    let token = node.corp.token(json!({}));
    let last_seen = || {
        node.gateway.get("/").bearer(&token).send();
        std::thread::sleep(Duration::from_millis(100));
        node.api.each("/users", "last_seen_at")
    };
    eventually("she is listed", || !last_seen().is_empty());
    let first = last_seen();
    eventually("her later visit is noted", || {
        last_seen().first().is_some_and(|time| Some(time) != first.first())
    });
}

#[test]
fn a_node_that_missed_trimmed_deletions_reads_everything_and_sees_no_rollback() {
    let node = Node::start(Store::postgresql(), "");
    let (owner, _) = node.api.bind(json!({"name": "shop"}), json!({"hostname": "app.test"}));
    node.gateway.server().signal("STOP");
    let (mut other, api) = Api::start(&node.store.url(), &node.file);
    api.delete(&owner);
    other.restart();
    assert_eq!(node.store.count("objects"), 0);
    node.gateway.server().signal("CONT");
    eventually("the binding is gone", || node.outcome_of("alice") == "403 unknown_host");
    assert_eq!(node.gateway.metric("portcullis_control_rollbacks_total"), 0.0);
}
