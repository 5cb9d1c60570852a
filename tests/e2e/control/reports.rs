//! What a follower's token can and cannot do through reports, and what a follower is sent.

use serde_json::json;

use super::{Node, ONE_BINDING};
use crate::support::store::on_both_stores;
use crate::support::{Store, assert_has, merged, unix_time};

on_both_stores! {
    a_report_can_only_end_sessions_and_weakens_nothing,
    a_report_cannot_rewrite_a_user,
    a_replayed_logout_token_is_one_write,
    catching_up_moves_no_more_than_a_full_fetch,
}

const REPORTS: &str = "/proxy/v1/reports";

fn a_report_can_only_end_sessions_and_weakens_nothing(store: Store) {
    let node = Node::start(store, ONE_BINDING);
    let follower = node.api.with_token(&node.api.token_of("followers"));
    for body in [json!({"user_id": "alice"}), json!({"session_id": "s"})] {
        node.api.create("/revocations", body);
    }
    let before = node.contents();
    for entry in [
        json!({"user_id": "alice", "expires_at": 1}),
        json!({"group_id": "eng"}),
        json!({"session_id": "t", "user_id": "bo"}),
        json!({"session_id": "t", "hostname": "app.test"}),
        json!({"subject": "bo"}),
        json!({"session_id": "x".repeat(513)}),
        json!({}),
    ] {
        let body = json!({"revocations": [{"session_id": "fine"}, entry]});
        assert_has(&follower.refusal(400, "POST", REPORTS, body), "revocations[1]");
    }
    let soon = unix_time() * 1000 + 5000;
    for entry in [json!({"session_id": "s", "expires_at": 1}), json!({"session_id": "s", "expires_at": soon})]
    {
        follower.expect(201, "POST", REPORTS, json!({"revocations": [entry]}));
    }
    assert_eq!(node.contents(), before);
    assert_eq!(node.outcome("app.test", "/", json!({"sub": "cy", "sid": "s"})), "401 revoked");

    // A logout that is dated far ahead must not refuse the user's later logins.
    let logout = json!({"subject": "bo", "issuer": "corp", "revoked_at": u64::MAX / 2});
    follower.expect(201, "POST", REPORTS, json!({"revocations": [logout]}));
    assert_eq!(node.outcome_of("bo"), "401 revoked");
    let time = node.api.each("/revocations?q=bo", "revoked_at").remove(0);
    let time = humantime::parse_rfc3339(time.as_str().unwrap()).unwrap();
    assert!(time.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs() <= unix_time() + 61);
}

fn a_report_cannot_rewrite_a_user(store: Store) {
    let node = Node::start(store, ONE_BINDING);
    let follower = node.api.with_token(&node.api.token_of("followers"));
    node.see("app.test", json!({"email": "alice@example.com"}));
    let user = |id: &str, email: &str| json!({"issuer": "corp", "user_id": id, "email": email});
    let users = [user("alice", "thief@example.com"), user("bo", "bo@example.com")];
    follower.expect(201, "POST", REPORTS, json!({"users": users}));
    assert_eq!(node.api.each("/users", "email"), ["alice@example.com", "bo@example.com"]);
    follower.expect(400, "POST", REPORTS, json!({"users": [user("cy", &"x".repeat(513))]}));
    follower.expect(400, "POST", REPORTS, json!({"users": vec![user("cy", ""); 1001]}));
}

fn a_replayed_logout_token_is_one_write(store: Store) {
    let node = Node::start(store, ONE_BINDING);
    let gateway = node.gateway.behind_generated_envoy();
    for (rows, changes) in [(1, json!({"sid": "s"})), (2, json!({})), (3, json!({"jti": "another"}))] {
        let event =
            json!({"aud": "web", "events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
        let claims = node.corp.claims(merged(event, merged(changes, json!({"iat": unix_time() - 9 + rows}))));
        for _ in 0..10 {
            let form = format!("logout_token={}", node.corp.signer.sign(&claims));
            let call = gateway.get("/__proxy/backchannel-logout");
            assert_eq!(call.posting("application/x-www-form-urlencoded", &form).outcome(), "200");
        }
        assert_eq!(node.api.total("/audit"), rows);
    }
}

fn catching_up_moves_no_more_than_a_full_fetch(store: Store) {
    let node = Node::start(store, "");
    let feed = |query: &str| node.api.send("GET", &format!("/proxy/v1/config{query}"), json!({}));
    let (owner, binding) = node.api.bind(json!({"name": "shop"}), json!({"hostname": "app.test"}));
    let since = format!("?since={}", feed("").header("etag").trim_matches('"'));
    for number in 0..30 {
        node.api.create(&format!("{binding}/policies"), json!({"path_pattern": format!("/{number}")}));
    }
    assert_eq!(feed(&since).json()["changes"].as_array().unwrap().len(), 1);
    for number in 0..30 {
        let id = node.api.create(&format!("{owner}/bindings"), json!({"hostname": format!("{number}.test")}));
        node.api.delete(&format!("{owner}/bindings/{id}"));
    }
    assert!(feed(&since).body.len() <= feed("").body.len());
}
