//! Included files, variables, and text that was pasted.

use serde_json::json;

use crate::support::admin::Api;
use crate::support::process::{portcullis, run};
use crate::support::{Gateway, SECRET, assert_has, eventually};

fn with_team(main: &str, team: &str) -> Gateway {
    let gateway = Gateway::prepare(main);
    std::fs::create_dir(gateway.path("teams")).unwrap();
    gateway.write("teams/a.yaml", team);
    gateway
}

#[track_caller]
fn error_of(gateway: &Gateway) -> String {
    let (code, output) = gateway.command(&["validate"]);
    assert_eq!(code, 1, "{output}");
    output
}

#[test]
fn adding_changing_and_removing_a_file_reloads_and_a_bad_one_changes_nothing() {
    let binding = |host, action| format!("bindings: [{{hostname: {host}, default_action: {action}}}]");
    let gateway =
        with_team("include: ['teams/*.yaml']", &binding("a.test", "allow")).serve().behind_envoy(|same| same);
    let status = |host| gateway.get("/").host(host).send().status;
    assert_eq!(["a.test", "b.test"].map(status), [200, 403]);
    gateway.write("teams/b.yaml", binding("b.test", "allow"));
    eventually("the new file counts", || status("b.test") == 200);

    gateway.write("teams/b.yaml", binding("A.test", "deny"));
    gateway.server().wait_for_log("teams/a.yaml");
    assert_has(&error_of(&gateway), "teams/b.yaml:1: error");
    assert_eq!(["a.test", "b.test"].map(status), [200, 200]);

    std::fs::remove_file(gateway.path("teams/b.yaml")).unwrap();
    eventually("the file is gone", || status("b.test") == 403);
}

#[test]
fn an_included_file_holds_only_bindings_and_an_empty_pattern_warns() {
    let gateway = with_team("include: ['teams/*.yaml', 'none/*.yaml']", "bindings: []");
    assert_has(&gateway.command(&["validate"]).1, "warning: include[1]");
    for other in
        ["global_policies: []", "include: [a.yaml]", "issuers: {}", "binding_defaults: {enforce: false}"]
    {
        gateway.write("teams/a.yaml", format!("bindings: []\n{other}"));
        assert_has(&error_of(&gateway), "teams/a.yaml:2: error");
    }
}

#[test]
fn a_limited_file_cannot_reach_past_its_hosts() {
    let client = format!("issuer: corp, client_id: web, cookie_secrets: ['{SECRET}']");
    let main = format!(
        "issuers: {{corp: {{issuer: 'https://idp.test', audiences: [app]}}}}
providers: {{shop: {{{client}}}, payroll: {{{client}}}}}
api_keys: {{ci: {{sha256: '{}'}}}}
global_policies: [{{path_pattern: /.env, name: secrets, action: deny}}]
include: ['teams/*.yaml', {{files: teams/a.yaml, hostnames: ['*.shop.test'], providers: [shop]}}]",
        "ab".repeat(32)
    );
    let gateway = with_team(&main, "");
    gateway.write("teams/secret", "text");
    for (keys, cause) in [
        ("hostname: payroll.test", "payroll.test"),
        ("hostname: shop.test", "shop.test"),
        ("hostname: '*'", "hostname"),
        ("hostname: a.shop.test, provider: payroll", "provider"),
        ("hostname: a.shop.test, api_keys: [ci]", "api_keys"),
        ("hostname: a.shop.test, request_headers: {X-A: {env: PATH}}", "request_headers"),
        ("hostname: a.shop.test, request_headers: {X-A: {file: secret}}", "request_headers"),
        ("hostname: a.shop.test, response_headers: {X-A: '${env:PATH}'}", "response_headers"),
        ("hostname: a.shop.test, routes_file: secret", "routes_file"),
        ("hostname: a.shop.test, enforce: false", "enforce"),
    ] {
        gateway.write("teams/a.yaml", format!("bindings: [{{{keys}}}]"));
        let error = error_of(&gateway);
        assert_has(&error, "teams/a.yaml:1: error");
        assert_has(&error, cause);
        assert!(!error.contains("/usr/bin"), "{error}");
    }
    gateway
        .write("teams/a.yaml", "bindings: [{hostname: a.shop.test, provider: shop, default_action: allow}]");
    assert_has(&gateway.command(&["explain", "a.shop.test/.env"]).1, "DENY 403");
    assert_has(&gateway.command(&["explain", "a.shop.test/"]).1, "ALLOW");
}

#[test]
fn a_variable_fills_one_value_and_can_add_nothing() {
    let team = "bindings:
  - hostname: app.${env:DOMAIN:-test}
    default_action: ${env:ACTION}
    enforce: ${env:ENFORCE:-true}
    request_headers: {X-Note: '${env:NOTE} $${env:NOTE}'}";
    let mut gateway = with_team("server: {threads: '${env:THREADS:-1}'}\ninclude: [teams/a.yaml]", team);
    let error = error_of(&gateway);
    assert_has(&error, "teams/a.yaml:3: error");
    assert_has(&error, "ACTION");

    let note = "a', X-Other: 'b ${env:ACTION}";
    gateway.environment = vec![("ACTION", "allow".into()), ("NOTE", note.into())];
    let gateway = gateway.serve().behind_envoy(|same| same);
    let seen = gateway.get("/").send();
    assert_eq!([seen.saw("x-note"), seen.saw("x-other")], [format!("{note} ${{env:NOTE}}"), String::new()]);
}

#[test]
fn a_stored_object_is_never_filled_in_and_its_export_says_the_same() {
    let (gateway, api) = Api::start("", "");
    let binding = json!({"hostname": "app.test", "default_action": "allow", "response_headers": {"X-Note": "${env:PATH}"}});
    api.bind(json!({"name": "p"}), binding);
    assert_eq!(gateway.get("/").send().header("x-note"), "${env:PATH}");
    let exported = Gateway::start(&format!("bindings: {}", api.get("/export")["bindings"]));
    assert_eq!(exported.get("/").send().header("x-note"), "${env:PATH}");
}

#[test]
fn pasted_text_is_named_as_the_cause_in_every_kind_of_file() {
    let bindings = "bindings:\n  - hostname: a.test\n    default_action: allow\n";
    let cases = "- url: a.test\n  expect:\n    status: 200\n";
    type Paste = fn(&str) -> String;
    let pastes: [(Paste, &str); 5] = [
        (|text| text.replacen(":\n", ":\u{A0}\n", 1), "no-break space"),
        (|text| text.replace("    ", "\u{A0}\u{A0}\u{A0}\u{A0}"), "no-break space"),
        (|text| format!("```yaml\n{text}```\n"), "Markdown fence"),
        (|text| text.replace("allow", "ａｌｌｏｗ").replace("200", "２００"), "full-width"),
        (|text| text.replace("allow", "“allow”").replace("200", "“200”"), "curly quote"),
    ];
    let gateway = with_team("include: [teams/a.yaml]", bindings);
    for (paste, cause) in pastes {
        for (file, text, command) in [
            ("main.yaml", bindings, &["validate", "--config", "main.yaml"][..]),
            ("teams/a.yaml", bindings, &["validate"]),
            ("cases.yaml", cases, &["test", "cases.yaml"]),
        ] {
            gateway.write(file, paste(text));
            let (code, output) = run(portcullis().args(command).current_dir(&gateway.folder));
            assert!(
                code == 1 && output.contains(cause) && output.contains(&format!("{file}:")),
                "{file}: {output}"
            );
            gateway.write(file, text);
        }
    }
}
