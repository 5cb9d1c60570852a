//! A self-signed certificate, trusted by naming it in each kind of `ca_file`.

use serde_json::json;

use crate::support::admin::{ADMIN_TOKEN, Api};
use crate::support::mock::{json_response, router};
use crate::support::process::{portcullis, run};
use crate::support::tls::{self_signed, serve_as};
use crate::support::{Gateway, Provider, assert_has};

const CURRENT: (i32, i32) = (2020, 2200);

#[test]
fn a_listed_certificate_is_trusted_within_its_name_and_dates() {
    let provider = Provider::start();
    let keys = json!({"keys": [provider.signer.jwk()]});
    for (name, years, is_listed, expected) in [
        ("localhost", CURRENT, true, 200),
        ("localhost", CURRENT, false, 503),
        ("other.test", CURRENT, true, 503),
        ("localhost", (2020, 2021), true, 503),
        ("localhost", (2199, 2200), true, 503),
    ] {
        let (served, keys) = (self_signed(name, years), keys.clone());
        let http = serve_as(router(move |_, _| json_response(keys.clone())), served.clone(), None);
        let grpc = serve_as(crate::hooks::over_grpc(), served.clone(), None);
        let gateway = Gateway::prepare(&format!(
            "{}hooks:
  http: {{endpoint: 'https://localhost:{http}', timeout: 5s, tls: {{ca_file: ca.pem}}}}
  grpc: {{endpoint: 'grpcs://localhost:{grpc}', timeout: 5s, tls: {{ca_file: ca.pem}}}}
bindings: [{{hostname: app.test, policies: [
  {{path_pattern: /http, action: allow, hook: http}}, {{path_pattern: /grpc, action: allow, hook: grpc}}]}}]",
            provider.section(&format!("jwks_url: 'https://localhost:{http}', ca_file: ca.pem"))
        ));
        gateway.write("ca.pem", if is_listed { served.0 } else { self_signed(name, years).0 });
        let gateway = gateway.serve().behind_envoy(|envoy| envoy);
        let calls =
            [gateway.get("/").bearer(&provider.token(json!({}))), gateway.get("/http"), gateway.get("/grpc")];
        assert_eq!(calls.map(|call| call.send().status), [expected; 3], "{name} {years:?}");
    }
}

#[test]
fn the_same_holds_for_the_admin_api_and_for_a_clients_certificate() {
    let (api, (certificate, key)) = (Api::new(), self_signed("localhost", CURRENT));
    let own = "cert_file: own.pem, key_file: own.key";
    let config = format!(
        "server: {{tls: {{{own}, client_ca_file: own.pem}}}}\nbindings: [{{hostname: app.test, default_action: allow}}]"
    );
    let with_own_files = |gateway: Gateway| {
        gateway.write("own.pem", &certificate);
        gateway.write("own.key", &key);
        gateway.serve()
    };
    let tls = format!("tls: {{{own}}}, admin_token");
    let leader = with_own_files(Gateway::prepare(&api.config("", &config).replace("admin_token", &tls)));
    let url = format!("https://localhost:{}", api.port);
    let mut admin = portcullis();
    admin.args(["admin", "providers", "list", "--url", &url, "--token", ADMIN_TOKEN, "--ca-file"]);
    assert_has(&run(admin.arg(leader.path("own.pem"))).1, "0 of 0");

    let follower = with_own_files(Gateway::prepare(&format!(
        "control: {{url: '{url}', token: {ADMIN_TOKEN}, ca_file: own.pem}}
hooks: {{leader: {{endpoint: 'grpcs://localhost:{}', timeout: 5s, tls: {{ca_file: own.pem, {own}}}}}}}
bindings: [{{hostname: app.test, default_action: allow, hook: leader}}]",
        leader.grpc_port
    )));
    assert_eq!(follower.behind_envoy(|envoy| envoy).get("/").outcome(), "200");
}
