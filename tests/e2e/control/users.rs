//! The names by which users are disabled, revoked and erased.

use serde_json::{Value, json};

use super::{Node, ONE_BINDING};
use crate::support::store::on_both_stores;
use crate::support::{Provider, Store, assert_has, eventually};

on_both_stores! {
    a_user_goes_by_their_id_their_address_or_ours,
    a_user_id_wins_and_a_shared_address_is_refused,
    someone_can_be_disabled_before_they_come,
    only_addresses_match_in_any_case,
    erasing_a_user_lets_nobody_back_in,
}

fn set(node: &Node, name: &str, disabled: bool) -> String {
    node.api.warnings("PATCH", &format!("/users/{name}"), json!({"disabled": disabled}))
}

fn at_partner(node: &Node, partner: &Provider, address: &str) -> String {
    node.gateway.get("/").bearer(&partner.token(json!({"email": address, "iat": 1000}))).outcome()
}

fn a_user_goes_by_their_id_their_address_or_ours(store: Store) {
    let node = Node::start(store, ONE_BINDING);
    node.see("app.test", json!({"email": "alice@example.com"}));
    let ours = node.api.get("/users/alice")["id"].as_str().unwrap().to_owned();
    let names = ["alice", "Alice@Example.com", &ours];
    for name in names {
        for other in names {
            assert_eq!(set(&node, name, true), "");
            assert_eq!([node.outcome_of("alice"), node.outcome_of("bo")], ["403 user_disabled", "200"]);
            assert_eq!(node.api.get(&format!("/users/{other}"))["disabled"], true);
            set(&node, other, false);
            assert_eq!(node.outcome_of("alice"), "200", "disabled as {name}, enabled as {other}");
        }
        let id = node.api.create("/revocations", json!({"user_id": name}));
        assert_eq!([node.outcome_of("alice"), node.outcome_of("bo")], ["401 revoked", "200"]);
        node.api.delete(&format!("/revocations/{id}"));
    }
}

fn a_user_id_wins_and_a_shared_address_is_refused(store: Store) {
    let (node, partner) = Node::with_partner(store);
    for user in ["one", "two"] {
        node.see("app.test", json!({"sub": user, "email": "team@example.com"}));
    }
    let refusals = [
        node.api.refusal(409, "PATCH", "/users/team@example.com", json!({"disabled": true})),
        node.api.refusal(409, "POST", "/revocations", json!({"user_id": "team@example.com"})),
    ];
    for refusal in refusals {
        assert_has(&refusal, "is `one` at `corp`");
        assert_has(&refusal, "is `two` at `corp`");
    }

    assert_eq!(at_partner(&node, &partner, "team@example.com"), "200");
    eventually("the third is listed", || node.api.total("/users") == 3);
    let outcomes = || {
        let namesake = node.outcome_of("team@example.com");
        [at_partner(&node, &partner, "team@example.com"), namesake, node.outcome_of("one")]
            .map(|text| text[..3].to_owned())
    };
    set(&node, "team@example.com", true);
    assert_eq!(outcomes(), ["403", "403", "200"]);
    set(&node, "team@example.com", false);
    set(&node, "team@example.com?issuer=partner", true);
    assert_eq!(outcomes(), ["403", "200", "200"]);
}

fn someone_can_be_disabled_before_they_come(store: Store) {
    let node = Node::start(store, ONE_BINDING);
    assert_has(
        &node.api.warnings("POST", "/revocations", json!({"user_id": "alcie"})),
        "`alcie` has been seen",
    );
    for name in ["bo@example.com", "cy@example.com"] {
        assert_has(&set(&node, name, true), "has been seen");
    }
    let status = |claims: Value| node.outcome("app.test", "/", claims)[..3].to_owned();
    assert_eq!(
        [
            json!({"sub": "alcie"}),
            json!({"sub": "bo@example.com"}),
            json!({"sub": "a", "email": "CY@example.com"}),
            json!({"sub": "b", "email": "cy@example.com", "email_verified": false}),
        ]
        .map(status),
        ["401", "403", "403", "200"]
    );
    assert_eq!(node.api.total("/users?disabled=true"), 2);
    set(&node, "cy@example.com", false);
    assert_eq!(status(json!({"sub": "a", "email": "cy@example.com"})), "200");
    node.api.expect(404, "PATCH", &format!("/users/usr_{:032}", 0), json!({"disabled": true}));
}

fn only_addresses_match_in_any_case(store: Store) {
    let (node, partner) = Node::with_partner(store);
    assert_eq!(at_partner(&node, &partner, "alice@example.com"), "200");
    eventually("she is listed", || node.api.total("/users") == 1);
    set(&node, node.api.each("/users", "id")[0].as_str().unwrap(), true);
    set(&node, "bo", true);
    node.api.create("/revocations", json!({"user_id": "CY@example.com"}));
    assert_eq!(
        [
            at_partner(&node, &partner, "Alice@Example.com"),
            at_partner(&node, &partner, "cy@EXAMPLE.com"),
            node.outcome_of("Bo")
        ],
        ["403 user_disabled", "401 revoked", "200"]
    );
}

fn erasing_a_user_lets_nobody_back_in(store: Store) {
    let node = Node::start(store, ONE_BINDING);
    for user in ["alice", "bo"] {
        node.see("app.test", json!({"sub": user, "email": format!("{user}@example.com"), "name": "A Name"}));
    }
    set(&node, "alice", true);
    node.api.create("/revocations", json!({"user_id": "bo"}));
    node.api.delete("/users/alice@example.com");
    node.api.delete("/users/bo");
    let rows = node.store.sql("SELECT body || search FROM users UNION ALL SELECT body || search FROM audit");
    assert!(!rows.concat().contains("example.com") && !rows.concat().contains("A Name"), "{rows:?}");
    assert_eq!([node.outcome_of("alice"), node.outcome_of("bo")], ["403 user_disabled", "401 revoked"]);
    set(&node, "alice", false);
    assert_eq!(node.outcome_of("alice"), "200");
}
