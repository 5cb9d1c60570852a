//! `test`, `schema` and `completions`.

use serde_json::json;

use crate::support::process::{portcullis, run};
use crate::support::{Gateway, assert_has};

const POLICIES: &str = "issuers: {corp: {issuer: 'https://idp.test', audiences: [app]}}
global_policies: [{path_pattern: /.git/**, action: deny}, {path_pattern: /.env, action: deny}]
bindings:
  - {hostname: other.test}
  - hostname: app.test
    policies:
      - {path_pattern: /admin, methods: POST, name: write, require_any_group: [root]}
      - {path_pattern: /admin, name: read, require_attributes: {level: 3}}";

fn test_cases(cases: &str) -> (i32, String) {
    let gateway = Gateway::prepare(POLICIES);
    gateway.write("cases.yaml", cases);
    gateway.command(&["test", "cases.yaml"])
}

#[test]
fn cases_pass_or_fail_readably_and_unreached_policies_are_listed() {
    let passing = "- {url: 'https://other.test/.env', expect: {status: 403}}
- {url: 'https://app.test/admin', claims: {sub: bo, attributes: {level: 3}}, expect: {status: 200, policy: read}}\n";
    let (code, output) = test_cases(passing);
    assert_eq!(code, 0, "{output}");
    assert_has(
        &output,
        "policies:\n  global_policies: /.git/**\n  app.test: write\n\n2 cases: 2 passed, 0 failed",
    );

    let failing =
        "- {name: bo writes, method: post, url: app.test/admin, claims: {sub: bo}, expect: {status: 200}}";
    let (code, output) = test_cases(&format!("{passing}{failing}"));
    assert_eq!((code, output.contains('\u{1b}')), (1, false));
    assert_has(&output, "FAIL  bo writes\n      status: expected 200, got 403");
    assert_has(&output, "require_any_group [root]: fails");
}

#[test]
fn a_malformed_case_file_is_one_line_and_never_a_pass() {
    for (cases, fault) in [
        ("[]", "the file has no case"),
        ("- {url: /a, expect: {status: 200}}", "cases.yaml:1: error: [0].url: expected a URL"),
        ("- {url: a.test, expect: {status: 403, reasn: x}}", "did you mean `reason`?"),
        ("- {url: a.test, expect: {reason: x}}", "`status` is required"),
        ("url: a.test", "expected a list"),
    ] {
        let (code, output) = test_cases(cases);
        assert_eq!((code, output.lines().count()), (1, 1), "{output}");
        assert_has(&output, fault);
    }
}

fn schema() -> jsonschema::Validator {
    jsonschema::validator_for(&serde_json::from_str(&run(portcullis().arg("schema")).1).unwrap()).unwrap()
}

#[test]
fn the_schema_refuses_what_validate_refuses() {
    let schema = schema();
    assert!(schema.is_valid(&serde_saphyr::from_str(POLICIES).unwrap()));
    assert!(schema.is_valid(&json!({"binding_defaults": {"enforce": false}})));
    let variables = json!({"hostname": "a", "enforce": "${env:A}", "default_action": "${env:B:-deny}"});
    assert!(schema.is_valid(&json!({"server": {"threads": "${env:C}"}, "bindings": [variables]})));
    for wrong in [
        json!({"server": {"threads": "many"}}),
        json!({"binding": []}),
        json!({"bindings": [{"name": "a"}]}),
        json!({"binding_defaults": {"hostname": "a"}}),
        json!({"global_policies": [{"path_pattern": "/", "action": "permit"}]}),
    ] {
        assert!(!schema.is_valid(&wrong), "{wrong}");
    }
}

#[test]
fn bash_completes_commands() {
    let script = "source <(\"$0\" completions bash); COMP_WORDS=(portcullis val); COMP_CWORD=1
        _portcullis portcullis val portcullis; echo $COMPREPLY";
    let outcome =
        run(std::process::Command::new("bash").args(["-c", script, env!("CARGO_BIN_EXE_portcullis")]));
    assert_eq!(outcome, (0, "validate\n".into()));
    assert_has(&run(portcullis().arg("--version")).1, env!("CARGO_PKG_VERSION"));
}
