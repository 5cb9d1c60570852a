//! Chromium and `oidc-provider`, through each proxy. The scenarios are in `tests/peers/browser.mjs`.

use crate::support::mock::BACKEND;
use crate::support::peers::{RealProvider, node, succeed};
use crate::support::process::{Process, ROOT, portcullis};
use crate::support::{Gateway, proxy};

fn prepare(server: &str, provider_keys: &str, binding_keys: &str) -> (Gateway, RealProvider, String) {
    let gateway = Gateway::prepare("");
    let origin = format!("http://localhost:{}", gateway.port);
    let provider = RealProvider::start(&origin, gateway.folder.path());
    let (sections, upstream) = (provider.login_sections(provider_keys), BACKEND.url());
    let binding_keys = binding_keys.replace("ORIGIN", &origin);
    gateway.configure(&format!(
        "server: {{{server}}}
{sections}
branding: {{name: Example Corp, support_url: 'mailto:help@example.com'}}
bindings:
  - {{hostname: '*.other.test', default_action: deny}}
  - {{hostname: localhost, provider: sso, upstream: '{upstream}', except: [/open, /favicon.ico], {binding_keys}
     response_headers: {{X-Note: 'a \"$b\" {{c}}'}}, policies: [{{path_pattern: /admin, require_any_group: [ops]}}]}}"
    ));
    (gateway.serve(), provider, origin)
}

#[test]
fn envoy() {
    let (gateway, provider, origin) = prepare("", "session_duration: 3s, sign_out_hint: true", "");
    let _running = gateway.behind_envoy(|envoy| envoy);
    provider.browse("everyday", &origin);
}

#[test]
fn cleanup() {
    let keys = r"downstream_cookies: ['SID\..+', unused], downstream_storage_keys: [token],
     reauth_redirect_url: 'ORIGIN/landing?to={path}',";
    let (gateway, provider, origin) = prepare("", "session_max_age: 6s", keys);
    let _running = gateway.behind_envoy(|envoy| envoy);
    provider.browse("cleanup", &origin);
}

fn through(dialect: &str) {
    let (gateway, provider, origin) = prepare(&proxy::server_keys(dialect), "session_duration: 3s", "");
    let _proxy = proxy::start(dialect, &gateway, "localhost");
    let get = |path| gateway.get(path).host("localhost");
    provider.browse("everyday", &origin);

    assert_eq!(get("/open").send().all("x-note"), [r#"a "$b" {c}"#]);
    assert_eq!(get("/").send().all("www-authenticate"), [r#"Bearer realm="localhost""#]);
    assert_eq!(get("/open").header("authorization", "Basic YTpi").send().saw("authorization"), "Basic YTpi");
    assert_eq!(get("/admin").header("x-forwarded-uri", "/open").outcome(), "401 no_credentials");
    assert_eq!(
        get("/").host("a.other.test").header("x-forwarded-host", "localhost").outcome(),
        "403 denied_by_policy"
    );
    assert_eq!(get("/open/%01").send().status, 400);
}

#[test]
#[ignore = "`make test-peers` runs it"]
fn traefik() {
    through("traefik");
}

#[test]
#[ignore = "`make test-peers` runs it"]
fn caddy() {
    through("caddy");
}

#[test]
fn nginx() {
    through("nginx");
}

#[test]
fn the_demo_has_a_login() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = portcullis();
    let mut demo = Process::start(
        command.args(["demo", "--serve"]).env("PATH", format!("{ROOT}/.tools/bin")),
        folder.path().join("log"),
    );
    demo.wait_for_log("take effect at once");
    let log = demo.log();
    let origin = log.split("from a browser: ").nth(1).unwrap().split("/admin").next().unwrap();
    let outcome = std::panic::catch_unwind(|| succeed(node("browser.mjs").args(["demo", origin])));
    demo.signal("TERM");
    assert!(demo.child.wait().unwrap().success() && outcome.is_ok());
}
