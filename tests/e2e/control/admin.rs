//! Who may call the admin API, its document, and the commands that go with it.

use serde_json::json;

use crate::support::admin::{ADMIN_TOKEN, Api};
use crate::support::mock::BACKEND;
use crate::support::process::{portcullis, run};
use crate::support::tls::Authority;
use crate::support::{Call, Gateway, Provider, SECRET, assert_has};

const SCOPES: [&str; 3] = ["proxy_providers.manage", "proxy_providers.config_read", "sessions.revoke"];

fn start() -> (Gateway, Api) {
    let api = Api::new();
    (Gateway::prepare(&api.config("", "")).serve(), api)
}

/// The router and the document are made from one list, so a new route is covered here by itself.
#[test]
fn every_route_needs_a_token_with_its_scope() {
    let (_gateway, api) = start();
    let document = Call::to(api.port, "/api/v1/openapi.json").send().json();
    let lacking = SCOPES.map(|scope| {
        (
            scope,
            api.token_with(scope, &SCOPES.into_iter().filter(|other| *other != scope).collect::<Vec<_>>()),
        )
    });
    let mut routes = 0;
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let call = Call::to(api.port, &path.replace(['{', '}'], "")).method(&method.to_uppercase());
            // A route that names no scope takes any token.
            let needed = operation["security"][0]["token"][0].as_str();
            let (_, token) =
                lacking.iter().find(|(scope, _)| needed.is_none_or(|name| name == *scope)).unwrap();
            let forged = format!("{}.{SECRET}", token.split_once('.').unwrap().0);
            let statuses =
                [call.clone(), call.clone().bearer(&forged), call.clone().bearer(""), call.bearer(token)]
                    .map(|call| call.send().status);
            assert_eq!(
                statuses,
                [401, 401, 401, if path == "/api/v1/whoami" { 200 } else { 403 }],
                "{method} {path}"
            );
            routes += 1;
        }
    }
    assert!(routes >= 47);
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(document.pointer(reference.split('"').next().unwrap()).is_some(), "{reference:.60}");
    }
}

#[test]
fn a_token_cannot_widen_itself_and_dies_with_its_account() {
    let (_gateway, api) = start();
    let team = api.with_token(&api.token_with("team", &SCOPES[..1]));
    team.expect(403, "POST", "/service-accounts", json!({"name": "wider", "scopes": SCOPES}));
    team.expect(403, "POST", "/service-accounts/followers/tokens", json!({}));
    api.expect(409, "DELETE", "/service-accounts/followers", json!({}));
    api.delete("/service-accounts/team");
    team.expect(401, "GET", "/proxy-providers", json!({}));

    let follower = api.with_token(&api.token_of("followers"));
    let tag = follower.send("GET", "/proxy/v1/config", json!({})).header("etag").to_owned();
    let again = || follower.call("GET", "/proxy/v1/config", "").header("if-none-match", &tag).send().status;
    assert_eq!(again(), 304);
    follower.create("/revocations", json!({"user_id": "bo"}));
    assert_eq!(again(), 200);
    api.delete("/service-accounts/followers/tokens");
    assert_eq!(again(), 401);
}

#[test]
fn a_stored_provider_gets_no_secret_from_the_environment() {
    let api = Api::new();
    let mut gateway = Gateway::prepare(&api.config("", ""));
    gateway.environment.push(("GITHUB_CLIENT_ID", "from-the-environment".into()));
    let _running = gateway.serve();
    assert_has(
        &api.send("POST", "/proxy-providers", json!({"name": "hub", "github": {}})).body,
        "`client_id` is required",
    );
}

#[test]
fn the_command_line_covers_the_api_and_its_export_is_a_valid_file() {
    let (provider, api) = (Provider::start(), Api::new());
    let file = provider.section("") + "binding_defaults: {except: [/health]}\n";
    let gateway = Gateway::prepare(&api.config("", &file)).serve();
    let admin =
        |line: &str| gateway.command(&[&["admin"], &line.split(' ').collect::<Vec<_>>()[..]].concat());
    assert_has(
        &admin("providers create name=shop issuer=corp client_id=007 client_secret=hunter2").1,
        "hunter2",
    );
    assert_eq!(
        admin(&format!(
            "bindings create shop hostname=app.test upstream={} access_groups=[\"eng\"]",
            BACKEND.url()
        ))
        .0,
        0
    );
    assert_has(
        &admin("policies create shop app.test path_pattern=/a require_app_mapping=[\"x\"]").1,
        "warning: nobody holds `x`",
    );
    let (_, table) = admin("groups list shop app.test");
    assert_eq!(
        table
            .lines()
            .map(|line| line.split_whitespace().take(2).collect::<Vec<_>>().join(" "))
            .collect::<Vec<_>>(),
        ["ID GROUP_ID", "eng eng", "1 of"]
    );
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&admin("providers get shop --json").1).unwrap()["client_id"],
        "007"
    );
    let (code, output) = admin("groups remove shop app.test eng");
    assert!(code == 1 && output.starts_with("error: 409 Conflict: access_groups"), "{output}");
    assert_eq!(admin("groups remove shop app.test eng --force"), (0, String::new()));

    assert_eq!(gateway.command(&["explain", "app.test/health"]).0, 0);
    let gateway = gateway.behind_generated_envoy();
    assert_eq!(["/health", "/"].map(|path| gateway.get(path).outcome()), ["200", "401 no_credentials"]);

    gateway.write("moved.yaml", file + gateway.command(&["admin", "export"]).1.as_str());
    let mut validate = portcullis();
    validate
        .args(["validate", "-c"])
        .arg(gateway.path("moved.yaml"))
        .envs([("SHOP_CLIENT_SECRET", "a"), ("SHOP_COOKIE_SECRET", SECRET)]);
    assert_has(&run(&mut validate).1, "is valid: 1 issuer, 1 binding");
}

#[test]
fn the_api_and_a_follower_speak_tls() {
    let (api, authority) = (Api::new(), Authority::new());
    let leader = Gateway::prepare(
        &api.config("", "").replace("control: {", "control: {tls: {cert_file: api.pem, key_file: api.key}, "),
    );
    authority.issue_to(&leader, "api", "localhost");
    let _running = leader.serve();
    let follower = Gateway::prepare(&format!(
        "control: {{url: 'https://localhost:{}', token: {ADMIN_TOKEN}, ca_file: ca.pem}}",
        api.port
    ));
    follower.write("ca.pem", authority.pem());
    assert_has(&follower.serve().command(&["admin", "service-accounts", "list"]).1, "followers");
}
