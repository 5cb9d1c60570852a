//! What a host inside Envoy relies on: a decision that fetches nothing is ready at its first poll.

use std::task::{Context, Poll, Waker};

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;

use super::{Input, Mode, decide};
use crate::request::Request;
use crate::snapshot::Snapshot;

const SECRET: &str = "0123456789abcdef0123456789abcdef";

/// There is no Tokio runtime here, so a timer, a task or a socket would panic too.
#[test]
fn a_decision_that_fetches_nothing_never_yields() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = json!({
        "issuers": {"corp": {"issuer": "i", "audiences": ["a"], "secret": SECRET}},
        "providers": {"hub": {"github": {}, "client_id": "c", "cookie_secrets": ["A".repeat(43)]}},
        "bindings": [{
            "hostname": "app.test", "provider": "hub", "except": ["/open"], "resource": {"path": "/mcp"},
            "policies": [{"path_pattern": "/admin", "require_any_group": ["ops"]}, {"path_pattern": "/s", "script": "true"}],
        }],
    });
    std::fs::write(&file, config.to_string()).unwrap();
    let snapshot = Snapshot::load(file.path(), None).snapshot.unwrap();
    let claims = json!({"iss": "i", "aud": "a", "sub": "alice", "exp": u32::MAX});
    let token = jsonwebtoken::encode(
        &Header::default(),
        &claims,
        &EncodingKey::from_secret(SECRET.as_bytes()).unwrap(),
    );
    let good = format!("Bearer {}", token.unwrap());
    let (forged, page_load) = (format!("{good}A"), ("sec-fetch-mode", "navigate"));
    for (authority, target, header, status) in [
        ("app.test", "/never-seen", ("authorization", good.as_str()), 200),
        ("app.test", "/cached", ("authorization", &good), 200),
        ("app.test", "/s", ("authorization", &good), 200),
        ("app.test", "/admin", ("authorization", &good), 403),
        ("app.test", "/", ("authorization", &forged), 401),
        ("app.test", "/open", page_load, 200),
        ("app.test", "/", page_load, 302),
        ("app.test", "/__proxy/userinfo", ("authorization", &good), 200),
        ("app.test", "/.well-known/oauth-protected-resource", page_load, 200),
        ("other.test", "/", page_load, 403),
    ] {
        let headers = [header].into_iter().collect();
        let request = Request { method: "GET", authority, target, headers, ..Request::default() };
        let input =
            Input { snapshot: &snapshot, request: &request, now: crate::clock::now(), mode: Mode::Live };
        let polled = std::pin::pin!(decide(input)).poll(&mut Context::from_waker(Waker::noop()));
        let Poll::Ready(decision) = polled else { panic!("{target} yielded") };
        assert_eq!(decision.status(), status, "{target}");
    }
}
