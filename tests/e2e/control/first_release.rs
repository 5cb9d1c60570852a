//! A fleet that is upgraded one machine at a time. `make test-upgrade` builds the first release for it.

use serde_json::json;

use super::{MANAGE, Node, ONE_BINDING, READ};
use crate::support::admin::{Api, following};
use crate::support::check::Check;
use crate::support::mock::BACKEND;
use crate::support::process::ROOT;
use crate::support::store::on_both_stores;
use crate::support::{Gateway, Provider, Store, Visitor, eventually};

on_both_stores! {
    nothing_new_reaches_the_feed,
}

/// The first release stops at a scope that it does not know.
fn nothing_new_reaches_the_feed(store: Store) {
    let node = Node::start(store, "");
    node.api.as_account(
        json!({"name": "team", "scopes": [MANAGE, READ], "providers": ["a"], "hostnames": ["a.test"]}),
    );
    let feed = node.api.get("/proxy/v1/config").to_string();
    assert!(feed.contains("team") && !feed.contains(READ) && !feed.contains(MANAGE), "{feed}");
}

fn start(config: &str, is_old: bool) -> Gateway {
    let mut gateway =
        Gateway::prepare(&format!("{config}\nbinding_defaults: {{upstream: '{}'}}", BACKEND.url()));
    if is_old {
        gateway.program = format!("{ROOT}/.tools/bin/portcullis-first").into();
    }
    gateway.serve().behind_generated_envoy()
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn a_follower_and_its_node_may_be_of_either_release() {
    for is_follower_old in [true, false] {
        let (provider, api) = (Provider::start(), Api::new());
        let file = provider.login_sections("") + ONE_BINDING;
        let node = start(&api.config("", &file), !is_follower_old);
        if is_follower_old {
            api.as_account(
                json!({"name": "team", "scopes": [READ], "providers": ["a"], "hostnames": ["a.test"]}),
            );
            api.expect(200, "PATCH", "/users/cy@example.com", json!({"disabled": true}));
        }
        let follower = start(&following(api.port, &api.token_of("followers"), "", &file), is_follower_old);
        api.bind(json!({"name": "shop"}), json!({"hostname": "shop.test", "policies": []}));
        api.create("/revocations", json!({"user_id": "bo"}));
        let token = format!("Bearer {}", provider.token(json!({"sub": "bo", "iat": 1000})));
        let check = Check::get("shop.test", "/").header("authorization", &token);
        eventually("the follower knows of both", || {
            check.clone().send(&follower.channel()).contains("revoked")
        });

        let mut visitor = Visitor::of(&follower);
        visitor.log_in("/");
        let copy = Visitor { port: node.port, ..visitor.clone() };
        assert_eq!(visitor.fetch("/").outcome(), "200");
        eventually("the user is reported", || api.total("/users?q=alice") == 1);
        visitor.go("/__proxy/sign-out");
        eventually("the sign-out is reported", || copy.fetch("/").outcome() == "401 revoked");

        let event = json!({"sub": "di", "aud": "web", "events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
        let form = format!("logout_token={}", provider.token(event));
        let logout =
            follower.get("/__proxy/backchannel-logout").posting("application/x-www-form-urlencoded", &form);
        assert_eq!(logout.outcome(), "200");
        assert_eq!(
            node.get("/").bearer(&provider.token(json!({"sub": "di", "iat": 1000}))).outcome(),
            "401 revoked"
        );
    }
}

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn an_old_node_shares_postgresql_and_refuses_the_tokens_that_it_cannot_limit() {
    let (store, provider, old, new) = (Store::postgresql(), Provider::start(), Api::new(), Api::new());
    let file = provider.section("") + "bindings: [{hostname: app.test}]";
    let old_node = start(&old.config(&store.url(), &file), true);
    let full = old.token_with("full", &[MANAGE]);
    let (owner, _) = old.bind(json!({"name": "shop"}), json!({"hostname": "shop.test"}));
    store.take_copy();
    let mut new_node = start(&new.config(&store.url(), &file), false);

    let narrow = new.as_account(
        json!({"name": "team", "scopes": [MANAGE], "providers": ["shop"], "hostnames": ["a.test"]}),
    );
    let reader = new.as_account(json!({"name": "reader", "scopes": [READ]}));
    let expiring = new.expect(
        201,
        "POST",
        "/service-accounts/full/tokens",
        json!({"expires_at": "2999-01-01T00:00:00Z"}),
    );
    let tokens =
        [&full, &narrow.token, expiring["token"].as_str().unwrap(), &reader.token, &old.token_of("team")];
    let statuses =
        |api: &Api| tokens.map(|token| api.with_token(token).send("GET", &owner, json!({})).status);
    assert_eq!([statuses(&old), statuses(&new)], [[200, 401, 401, 403, 403], [200, 200, 200, 200, 401]]);

    // Each goes on writing, and the other follows.
    assert_eq!(old_node.get("/").bearer(&provider.token(json!({"email": "a@example.com"}))).outcome(), "200");
    eventually("the user is listed", || new.total("/users") == 1);
    new.expect(200, "PATCH", "/users/a@example.com", json!({"disabled": true}));
    old.create("/revocations", json!({"user_id": "bo"}));
    for node in [&old_node, &new_node] {
        let outcome =
            |user: &str| node.get("/").bearer(&provider.token(json!({"sub": user, "iat": 1000}))).outcome();
        eventually("both are refused", || {
            ["alice", "bo"].map(outcome) == ["403 user_disabled", "401 revoked"]
        });
    }

    // A dump of the first format is restored under the new node, which migrates it again.
    drop(old_node);
    store.restore_copy();
    assert_eq!(new.total("/revocations"), 1);
    new_node.restart();
    assert_eq!([new.total("/revocations"), new.with_token(&full).total("/bindings")], [1, 2]);
}
