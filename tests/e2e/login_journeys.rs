//! Where a login starts and ends, for browsers as people really use them.

use serde_json::json;

use crate::login::start;
use crate::support::{Gateway, Provider, Visitor, assert_has};

#[test]
fn the_back_button_leads_into_the_application() {
    let (_provider, gateway, mut visitor) = start("", "");
    let callback = visitor.authorize("/report");
    assert_eq!(visitor.go(&callback).header("location"), "https://app.test/report");
    assert_eq!(visitor.go(&callback).header("location"), "https://app.test/");
    assert_eq!(Visitor::of(&gateway).go(&callback).status, 400);
}

#[test]
fn a_page_load_through_a_service_worker_is_sent_to_the_login() {
    let (_provider, gateway, _) = start("", "");
    let fetch = gateway.get("/").header("sec-fetch-mode", "same-origin");
    let page_load = fetch.clone().header("upgrade-insecure-requests", "1");
    assert_eq!([fetch, page_load].map(|call| call.send().status), [401, 302]);
}

#[test]
fn only_a_default_port_is_left_out_of_addresses() {
    let (_provider, gateway, _) = start("", "");
    for (host, origin) in [("app.test:443", "https://app.test"), ("app.test:8443", "https://app.test:8443")] {
        let mut visitor = Visitor { host: host.into(), ..Visitor::of(&gateway) };
        let redirect_uri =
            url::form_urlencoded::byte_serialize(format!("{origin}/__proxy/").as_bytes()).collect::<String>();
        assert_has(visitor.go("/").header("location"), &redirect_uri);
        assert_eq!(visitor.log_in("/a").header("location"), format!("{origin}/a"));
    }
}

#[test]
fn a_form_without_a_session_returns_to_its_page() {
    let (_provider, gateway, _) = start("", "");
    for (referer, page) in
        [("https://app.test/edit?id=7", "/edit?id=7"), ("https://other.test/edit", "/"), ("", "/")]
    {
        let mut visitor = Visitor::of(&gateway);
        let form = visitor.fetch("/save").navigating().header("referer", referer).posting("text/plain", "a");
        let callback = Visitor::callback_after(&visitor.take(form.send()));
        assert_eq!(visitor.go(&callback).header("location"), format!("https://app.test{page}"));
    }
}

#[test]
fn a_long_link_comes_back_whole_up_to_the_limit() {
    let (_provider, gateway, mut visitor) = start("", "");
    let link = |length: usize| format!("/d?{}", "q".repeat(length - 3));
    let callbacks: Vec<String> = (0..7).map(|_| visitor.authorize(&link(4096))).collect();
    assert_eq!(visitor.jar.len(), 5 * 2);
    assert_eq!(visitor.go(&callbacks[2]).header("location"), format!("https://app.test{}", link(4096)));
    assert_eq!(visitor.jar.len(), 4 * 2 + 1);
    assert_eq!(Visitor::of(&gateway).log_in(&link(4097)).header("location"), "https://app.test/d");
    gateway.server().wait_for_log("past the limit of 4 KiB");
}

#[test]
fn a_second_sign_out_stays_away_from_a_provider_that_needs_the_hint() {
    let provider = Provider::start();
    provider.state().discovery_changes = json!({"end_session_endpoint": "http://127.0.0.1:9/logout"});
    let gateway = Gateway::start(
        &(provider.login_sections("sign_out_hint: true") + "bindings: [{hostname: app.test, provider: sso}]"),
    );
    let mut visitor = Visitor::of(&gateway);
    visitor.log_in("/");
    assert_has(visitor.go("/__proxy/sign-out").header("location"), "id_token_hint=");
    assert_eq!(visitor.go("/__proxy/sign-out").header("location"), "https://app.test/__proxy/signed-out");
}

#[test]
fn every_error_page_has_a_link() {
    let (_provider, gateway, _) = start("", "policies: [{path_pattern: /closed, action: deny}]");
    let calls = ["/closed", "/__proxy/missing", "/a%zz"].map(|path| gateway.get(path));
    for call in calls.into_iter().chain([gateway.get("/").host("unknown.example")]) {
        assert_has(&call.navigating().send().body, r#"<a class="button" href="/">"#);
    }
}
