//! The forward-auth listener by itself, as a hand-written proxy configuration would use it.

use serde_json::json;

use crate::support::admin::Api;
use crate::support::process::free_port;
use crate::support::signer::claims_of;
use crate::support::{Call, Gateway, Provider, SIGNING};

#[test]
fn only_a_complete_question_from_a_trusted_proxy_can_get_2xx() {
    let (provider, port) = (Provider::start(), free_port());
    let config = |keys: &str| {
        let server = format!("server: {{forward_auth: {{listen: '127.0.0.1:{port}', {keys}}}}}\n");
        format!(
            "{server}{}bindings: [{{hostname: app.test, provider: sso, except: ['/open/**']}}]",
            provider.login_sections("")
        )
    };
    let gateway = Gateway::prepare(&config("dialect: nginx")).serve();
    let without_uri = Call::to(port, "/proxy/auth?ignored")
        .header("x-forwarded-method", "GET")
        .header("x-forwarded-host", "app.test");
    let ask = |uri: &str| without_uri.clone().header("x-forwarded-uri", uri);
    let token = provider.token(json!({}));

    let allowed = ask("/")
        .bearer(&token)
        .header("cookie", "a=1; __Host-portcullis=x")
        .header("x-auth-groups", "root")
        .send();
    let headers = ["x-auth-user", "x-auth-groups", "authorization", "cookie"].map(|name| allowed.all(name));
    assert_eq!(headers, [["alice"], [""], [""], ["a=1"]]);
    let redirect = ask("/").navigating().send();
    assert!(redirect.status == 401 && redirect.header("location").starts_with(&provider.url));
    assert_eq!(ask("/__proxy/userinfo").bearer(&token).send().status, 401);
    assert_eq!(Call::to(port, "/open").outcome(), "404 not_found");

    let malformed = ["", "open", "http://app.test/open", "/open/%zz", "/open/a b", "/open#a"].map(ask);
    let forged = [
        ("x-forwarded-uri", "/open"),
        ("x_auth_user", "a"),
        ("x-user-id", "a"),
        ("connection", "X-Auth-User"),
    ];
    for call in malformed
        .into_iter()
        .chain(forged.map(|(name, value)| ask("/open").header(name, value)))
        .chain([without_uri.clone()])
    {
        assert_eq!(call.send().status, 400);
    }

    gateway.reconfigure(&config("dialect: traefik, trusted_proxies: [192.0.2.0/24]"));
    assert_eq!(ask("/open").outcome(), "403 untrusted_proxy");
}

#[test]
fn the_prefix_of_oauth2_proxy_leaves_the_proxys_own_headers_alone() {
    let (provider, port) = (Provider::start(), free_port());
    let server = format!("server: {{forward_auth: {{listen: '127.0.0.1:{port}', dialect: traefik}}}}\n");
    let binding = "bindings: [{hostname: app.test, header_prefix: X-Forwarded-}]";
    let _running = Gateway::prepare(&[&server, &provider.section(""), binding].concat()).serve();
    let own = [
        ("method", "GET"),
        ("host", "app.test"),
        ("uri", "/"),
        ("for", "192.0.2.7"),
        ("proto", "https"),
        ("port", "443"),
    ];
    let call = Call::to(port, "/proxy/auth").bearer(&provider.token(json!({})));
    let call =
        own.iter().fold(call, |call, (name, value)| call.header(&format!("x-forwarded-{name}"), value));
    assert_eq!(call.clone().header("x-forwarded-user", "root").send().all("x-forwarded-user"), ["alice"]);
    for forged in ["x-forwarded-preferred-username", "x_forwarded_for"] {
        assert_eq!(call.clone().header(forged, "root").send().status, 400);
    }
}

#[test]
fn backend_tokens_preflights_and_logout_work_here_too() {
    let (provider, port, api) = (Provider::start(), free_port(), Api::new());
    let server = format!("server: {{forward_auth: {{listen: '127.0.0.1:{port}', dialect: traefik}}}}\n");
    let binding = "bindings: [{hostname: app.test, provider: sso, resource: {path: /mcp}, routes: [{prefix: /, audience: a, authenticated_only: true}]}]";
    let config = api.config("", &[&server, &provider.login_sections(""), SIGNING, binding].concat());
    let _running = Gateway::prepare(&config).with_key("current.pem", "signing").serve();
    let ask = |method, uri| {
        Call::to(port, "/proxy/auth")
            .header("x-forwarded-method", method)
            .header("x-forwarded-host", "app.test")
            .header("x-forwarded-uri", uri)
    };
    let preflight = |uri| {
        ask("OPTIONS", uri)
            .header("origin", "https://a")
            .header("access-control-request-method", "POST")
            .send()
            .status
    };
    assert_eq!(["/mcp", "/mcp/../admin"].map(preflight), [200, 401]);

    let user = ask("GET", "/").bearer(&provider.token(json!({"sid": "s"})));
    assert_eq!(claims_of(user.send().header("authorization"))["aud"], "a");
    let logout = provider.token(json!({"aud": "web", "sid": "s", "events": {"http://schemas.openid.net/event/backchannel-logout": {}}}));
    let call = Call::to(port, "/__proxy/backchannel-logout")
        .posting("application/x-www-form-urlencoded", &format!("logout_token={logout}"));
    assert_eq!([call.outcome(), user.outcome()], ["200", "401 revoked"]);
}
