//! Scripts that read what is not there, and scripts that take too much.

use serde_json::json;

use crate::support::{Gateway, Provider, assert_has};

/// Each script guards the path that is its number.
fn serve(provider: &Provider, scripts: &[&str]) -> Gateway {
    let policy = |(number, script)| json!({"path_pattern": format!("/{number}"), "script": script});
    let policies: serde_json::Value = scripts.iter().enumerate().map(policy).collect();
    Gateway::start(&format!(
        "{}bindings: [{{hostname: app.test, policies: {policies}}}]",
        provider.section("")
    ))
}

#[test]
fn an_unknown_field_is_a_warning_and_refuses() {
    let unknown = [
        r#"request.ip != "127.0.0.1""#,
        r#"request["ip"] != "127.0.0.1""#,
        r#"user?.groups != []"#,
        r#"let alias = request; alias.ip != "127.0.0.1""#,
        r#"let name = "ip"; request[name] != "127.0.0.1""#,
        r#"user.get("role") != "guest""#,
    ];
    let known = [
        r#"claims.banned != true && user.email == () && request.headers["x-debug"] != "1""#,
        r#""path" in request && !("ip" in request) && user.keys().len == 3 && type_of(user) == "map""#,
        r#"request.method.make_lower(); request.method == "get" && request["host"] == "app.test""#,
        r#"let seen = #{}; seen.a = 1; seen.b == () && seen.len() == 1 && !("user.read" in scopes)"#,
        r#"request.headers["X-Debug"] == ()"#,
    ];
    let provider = Provider::start();
    let gateway = serve(&provider, &[&unknown[..], &known].concat());
    for (number, script) in unknown.iter().chain(&known).enumerate() {
        let outcome = gateway.get(&format!("/{number}")).bearer(&provider.token(json!({}))).outcome();
        assert_eq!(outcome, if number < unknown.len() { "403 script_error" } else { "200" }, "{script}");
    }
    let (code, output) = gateway.command(&["validate"]);
    assert_eq!((code, output.matches("warning").count()), (0, 3), "{output}");
    for warning in ["`request` has no field `ip`", "`user` has no field `groups`", "write `x-debug`"] {
        assert_has(&output, warning);
    }
}

#[test]
fn greedy_scripts_are_stopped_and_leave_nothing_behind() {
    let greedy = [
        r#"let t = ""; t.pad(900, "é"); loop { t.to_upper(); }"#,
        "let all = []; for i in 0..9000 { let own = s + i; all.push(|| own.len); }",
        "let all = #{}; for i in 0..9000 { all[s + i] = 1; }",
        "let one = #{}; one[s] = 1; let all = []; all.pad(9000, one);",
        "let all = []; all.pad(9000, 1); all.map(|i| s + i);",
        "for i in 0..9000 { let own = [s + i]; own.push(|| own); }",
        "let f = 0; let g = || f; f = g; #{f: g}.to_json();",
        "loop { request.path = [request, request]; }",
        "let x = [1]; let f = || x; loop { try { x.some(|item| f.call()) } catch {} }",
    ];
    let scripts =
        greedy.map(|rest| format!(r#"let s = "0123456789abcde"; for i in 0..13 {{ s += s }} {rest} true"#));
    let modest = "let all = []; for i in 0..50 { let own = i; all.push(|| own); } all[7].call() == 7";
    let provider = Provider::start();
    let gateway = serve(&provider, &[&scripts.each_ref().map(String::as_str)[..], &[modest]].concat());
    let outcome =
        |number: usize| gateway.get(&format!("/{number}")).bearer(&provider.token(json!({}))).outcome();
    for (number, script) in greedy.iter().enumerate() {
        (0..12).for_each(|_| assert_eq!(outcome(number), "403 script_error", "{script}"));
    }
    assert_eq!(outcome(greedy.len()), "200");
    gateway.server().wait_for_log("passed the limit of 25 ms of CPU time");
    assert!(gateway.server().peak_megabytes() < 200, "{} MB", gateway.server().peak_megabytes());
}
