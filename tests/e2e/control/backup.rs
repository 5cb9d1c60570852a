//! `portcullis admin backup` and `restore`, between the two kinds of database.

use serde_json::{Value, json};

use super::{MANAGE, Node};
use crate::support::admin::Api;
use crate::support::process::ROOT;
use crate::support::store::on_both_stores;
use crate::support::{Gateway, Store, Visitor, assert_has};

on_both_stores! {
    a_backup_moves_everything_to_the_other_kind_of_store,
    a_restore_that_cannot_finish_leaves_the_store_empty,
    the_first_backup_format_still_restores,
}

/// Returns the API as a limited token, and the backup's path.
fn fill_and_back_up(node: &Node) -> (Api, String) {
    let limits =
        json!({"name": "team", "scopes": [MANAGE], "providers": ["shop"], "hostnames": ["app.test"]});
    let team = node.api.as_account(limits);
    team.bind(
        json!({"name": "shop", "issuer": "corp", "client_id": "web", "client_secret": "hunter2"}),
        json!({"hostname": "app.test", "policies": []}),
    );
    node.see("app.test", json!({"email": "alice@example.com"}));
    node.api.create("/revocations", json!({"user_id": "leaver"}));
    node.api.expect(200, "PATCH", "/users/banned", json!({"disabled": true}));
    assert_eq!(node.gateway.command(&["admin", "backup", "saved"]).0, 0);
    (team, node.gateway.path("saved").display().to_string())
}

fn a_backup_moves_everything_to_the_other_kind_of_store(store: Store) {
    let old = Node::start(store, "");
    let (team, file) = fill_and_back_up(&old);
    let text = std::fs::read_to_string(&file).unwrap();
    assert!(["hunter2", "example.com", "app.test"].iter().all(|part| !text.contains(part)));
    let lists =
        |api: &Api| ["/bindings", "/users", "/revocations", "/service-accounts"].map(|path| api.get(path));
    let (expected, audit) = (lists(&old.api), old.api.each("/audit", "after"));
    let mut visitor = Visitor::of(&old.gateway);
    visitor.log_in("/");

    let mut new = old.twin_on(old.store.of_the_other_kind());
    let restore = |flags: &[&str]| new.gateway.command(&[&["admin", "restore", &file], flags].concat());
    assert_eq!((restore(&["--dry-run"]).0, new.api.total("/audit")), (0, 0));
    assert_eq!(restore(&[]).0, 0);
    assert_has(&restore(&[]).1, "not empty");
    assert_eq!(lists(&new.api), expected);
    assert_eq!(new.api.each("/audit", "after")[1..], audit);

    new.restart_with("");
    let team = new.api.with_token(&team.token);
    team.create("/proxy-providers/shop/bindings/app.test/policies", json!({"path_pattern": "/a"}));
    assert_eq!(team.each("/users", "user_id"), ["alice"]);
    assert_eq!([new.outcome_of("leaver"), new.outcome_of("banned")], ["401 revoked", "403 user_disabled"]);
    assert_eq!(Visitor { port: new.gateway.port, ..visitor }.fetch("/").send().saw("x-auth-user"), "alice");
}

fn a_restore_that_cannot_finish_leaves_the_store_empty(store: Store) {
    let old = Node::start(Store::sqlite(), "");
    let (_, file) = fill_and_back_up(&old);
    let (good, mut new) = (std::fs::read_to_string(&file).unwrap(), old.twin_on(store));
    let lines: Vec<&str> = good.lines().collect();
    for (text, cause) in [
        (lines[..lines.len() - 1].join("\n"), "incomplete"),
        ([&lines[..1], &lines[2..]].concat().join("\n"), "damaged"),
        (good.replacen("backup 1", "backup 2", 1), "newer release"),
        ("-- PostgreSQL database dump".into(), "not a file that"),
    ] {
        assert_has(&new.api.call("POST", "/restore", &text).send().body, cause);
    }
    // The restore's own audit row is the last thing that it writes.
    new.store.refuse_audit_rows("body LIKE '%\"restore\"%'");
    assert_eq!(new.api.call("POST", "/restore", &good).send().status, 503);
    new.restart_with("");
    assert_eq!(["objects", "users", "audit"].map(|table| new.store.count(table)), [0; 3]);
    new.store.accept_writes();
    assert_eq!(new.gateway.command(&["admin", "restore", &file]).0, 0);

    let under_another_key = Gateway::prepare(&Api::new().config("", "")).serve();
    assert_has(&under_another_key.command(&["admin", "restore", &file]).1, "another encryption key");
}

/// The fixtures of `fill_and_back_up` are under `SECRET`. Never write them again; add newer ones.
fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{ROOT}/tests/fixtures/{name}")).unwrap()
}

fn assert_holds_the_fixture(node: &Node) {
    let team = node.api.with_token(String::from_utf8(fixture("store-v2.token")).unwrap().trim());
    let binding: Value = team.get("/proxy-providers/shop/bindings/app.test");
    assert_eq!([&binding["policies"], &team.get("/whoami")["hostnames"]], [&json!([]), &json!(["app.test"])]);
    assert_eq!(team.get("/users/alice@example.com")["user_id"], "alice");
    assert_eq!(team.total("/audit"), 2);
    assert_eq!([node.outcome_of("leaver"), node.outcome_of("banned")], ["401 revoked", "403 user_disabled"]);
}

fn the_first_backup_format_still_restores(store: Store) {
    let node = Node::start(store, "");
    node.gateway.write("saved", fixture("backup-v1"));
    assert_eq!(node.gateway.command(&["admin", "restore", "saved"]).0, 0);
    assert_holds_the_fixture(&node);
}

#[test]
fn the_second_database_format_and_the_first_outbox_still_open() {
    let store = Store::sqlite();
    std::fs::write(store.path("portcullis.db"), fixture("store-v2.db")).unwrap();
    std::fs::write(store.path("portcullis.db.outbox"), fixture("outbox-v1")).unwrap();
    let node = Node::start(store, "");
    assert_holds_the_fixture(&node);
    assert_eq!(node.outcome_of("logged-out"), "401 revoked");
}
