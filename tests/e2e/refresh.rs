//! What a session outlives at a refresh, and what sends its user to log in again.

use std::time::Duration;

use serde_json::json;

use crate::login::start;
use crate::support::{Gateway, Visitor, assert_has, eventually};

/// Sessions of `session_duration: 1s`, each due for a refresh.
fn due_sessions<const N: usize>(gateway: &Gateway) -> [Visitor; N] {
    let visitors = [(); N].map(|()| {
        let mut visitor = Visitor::of(gateway);
        visitor.log_in("/");
        visitor
    });
    std::thread::sleep(Duration::from_millis(1100));
    visitors
}

#[test]
fn only_an_outage_keeps_the_user_from_a_new_login() {
    let (provider, gateway, _) = start("session_duration: 1s", "");
    let error = |name: &str| json!({"error": name}).to_string();
    let answers = [
        (400, error("invalid_request"), 302),
        (400, error("interaction_required"), 302),
        (401, error("invalid_client"), 302),
        (403, "x".repeat(2 << 20), 302),
        (200, "<html>".into(), 302),
        (400, error("temporarily_unavailable"), 503),
        (400, error("server_error"), 503),
        (408, String::new(), 503),
        (429, error("slow_down"), 503),
        (502, String::new(), 503),
    ];
    for (mut visitor, (status, body, expected)) in due_sessions::<10>(&gateway).into_iter().zip(answers) {
        provider.state().instead.insert("/token", (status, body));
        let reply = visitor.go("/report?a=1");
        assert_eq!(reply.status, expected, "{status}");
        if expected == 503 {
            assert_has(&reply.body, r#"href="/report?a=1">Try again"#);
        }
    }
}

#[test]
fn a_short_lived_refresh_token_is_used_in_time_and_an_outage_then_costs_nothing() {
    for member in ["refresh_expires_in", "refresh_token_expires_in"] {
        let (provider, _gateway, mut visitor) = start("", "");
        provider.state().token_changes = json!({member: 6});
        visitor.log_in("/");
        assert_eq!((visitor.go("/").status, provider.state().refreshes), (200, 0));
        eventually("the token is used", || visitor.go("/").status == 200 && provider.state().refreshes == 1);

        provider.state().outage = Some((503, String::new()));
        let calls = provider.state().calls;
        eventually("it is tried again", || {
            assert_eq!(visitor.go("/").status, 200);
            provider.state().calls > calls
        });
    }
}

#[test]
fn a_rotated_refresh_token_outlives_an_outage_of_userinfo() {
    let (provider, mut gateway, _) = start("session_duration: 1s", "");
    let [mut keeps_cookies, drops_cookies] = due_sessions(&gateway);
    provider.state().instead.insert("/userinfo", (429, String::new()));
    assert_eq!([keeps_cookies.go("/").status, drops_cookies.fetch("/").send().status], [503; 2]);
    provider.state().instead.clear();
    eventually("this node remembers the new token", || drops_cookies.fetch("/").outcome() == "200");
    gateway.restart();
    eventually("the cookie holds the new token", || keeps_cookies.go("/").status == 200);
}

#[test]
fn a_refresh_that_loses_a_claim_which_is_read_ends_the_session() {
    let (provider, gateway, _) = start("session_duration: 1s", "claim_headers: {X-Team: team}");
    provider.state().userinfo_changes = json!({"groups": ["eng"], "team": "blue", "locale": "en"});
    let [mut no_id_token, mut no_userinfo, mut no_team, mut no_locale] = due_sessions(&gateway);

    provider.state().userinfo_changes = json!({"groups": [], "team": "blue"});
    assert_eq!(no_locale.go("/").saw("x-auth-groups"), "");
    provider.state().userinfo_changes = json!({"groups": ["eng"]});
    assert_eq!(no_team.go("/").status, 302);
    provider.state().instead.insert("/userinfo", (401, String::new()));
    assert_eq!(no_userinfo.go("/").status, 302);
    provider.state().instead.insert("/userinfo", (200, r#"{"sub": "alice"}"#.into()));
    provider.state().token_changes = json!({"id_token": null});
    assert_eq!(no_id_token.go("/").status, 302);
    assert_eq!(no_id_token.fetch("/").outcome(), "401 token_expired");
}
