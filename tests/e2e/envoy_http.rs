//! Envoy's HTTP form of `ext_authz`. Its login in a real browser is in `browser.rs`.

use serde_json::json;

use crate::support::{Provider, Visitor, envoy_http};

const BINDINGS: &str = "bindings:
  - {hostname: open.test, default_action: allow}
  - hostname: app.test
    provider: sso
    except: ['/open/**']
    policies: [{path_pattern: /read, methods: GET, action: allow}]";

#[test]
fn only_the_request_itself_is_judged() {
    let provider = Provider::start();
    let gateway = envoy_http::start("", &(provider.login_sections("") + BINDINGS));
    for call in [
        gateway.get("/admin").header("x-forwarded-uri", "/open/a"),
        gateway.get("/admin").header("x-forwarded-host", "open.test"),
        gateway.get("/read").method("DELETE").header("x-forwarded-method", "GET"),
        gateway.get("/open.test/admin"),
        gateway.get("/proxy/auth/open/a"),
        gateway.get("/open/../admin"),
        gateway.get("/open/%2e%2e/admin"),
        gateway.get("/admin?/open/a"),
    ] {
        assert_eq!(call.outcome(), "401 no_credentials");
    }
    assert_eq!(gateway.get("/").host("other.test").send().status, 403);

    let forged = |path| gateway.get(path).header("x-auth-user", "root").header("x-auth-groups", "root");
    assert_eq!(forged("/open/a").send().saw("x-auth-user"), "");
    let seen = forged("/admin").bearer(&provider.token(json!({}))).send();
    assert_eq!(
        ["x-auth-user", "x-auth-groups", "authorization"].map(|name| seen.saw(name)),
        ["alice", "", ""]
    );
}

#[test]
fn our_own_pages_never_reach_the_backend() {
    let provider = Provider::start();
    let gateway = envoy_http::start("", &(provider.login_sections("") + BINDINGS));
    let mut visitor = Visitor::of(&gateway);
    visitor.log_in("/");
    assert_eq!(visitor.go("/").saw("cookie"), "");
    let userinfo = visitor.go("/__proxy/userinfo");
    assert_eq!((userinfo.status, &userinfo.json()["user"]), (203, &json!("alice")));
    for page in ["/__proxy/signed-out", "/__proxy/cleanup", "/__proxy/sign-out", "/__proxy/unknown"] {
        assert_ne!(visitor.go(page).status, 200, "{page}");
    }
}
