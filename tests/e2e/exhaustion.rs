//! Input that is built to use up memory, time or connections.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use serde_json::json;

use crate::support::admin::Api;
use crate::support::process::{free_port, run};
use crate::support::{Gateway, assert_has};

/// `explain`, with 1 GiB of memory and 60 s of CPU. Past either, the process is killed and the test fails.
fn explain_capped(config: &str, path: &str) -> String {
    let gateway = Gateway::prepare(&format!(
        "issuers: {{a: {{issuer: a, audiences: [a], secret: {}}}}}\n{config}",
        "s".repeat(32)
    ));
    let script = r#"ulimit -d 1048576; ulimit -t 60; exec "$0" explain -c portcullis.yaml --claims '{"sub":"a"}' "$1""#;
    let arguments = ["-c", script, env!("CARGO_BIN_EXE_portcullis"), &format!("app.test{path}")];
    run(Command::new("sh").args(arguments).current_dir(&gateway.folder)).1
}

fn with_policy(key: &str, value: &str) -> String {
    let policy = crate::support::merged(json!({"path_pattern": "/**"}), json!({key: value}));
    format!("bindings: [{{hostname: app.test, policies: [{policy}]}}]")
}

#[test]
fn scripts() {
    let outcome = |script: &str| explain_capped(&with_policy("script", script), "/");
    for within in [
        "let n = 0; for i in 0..2000 { n += 1 } true",
        r#"let s = "a"; for i in 0..17 { s += s } s.bytes == 131072"#,
        "let a = []; a.pad(10000, 0); true",
        r#"let s = ""; s.pad(1000, 'a'); s.len == 1000"#,
        r#"let s = "a-b"; s.replace("-", "::"); s.replace('a', "cc"); s == "cc::b""#,
        "let name = user.id; [name].some(|other| other == name)",
    ] {
        assert_has(&outcome(within), "ALLOW");
    }
    for (beyond, limit) in [
        ("loop {}", "100,000 operations"),
        (r#"let s = "a"; loop { s += s }"#, "memory limit"),
        (r#"let s = ""; s.pad(1 << 40, 'a'); true"#, "memory limit"),
        ("let a = [0]; loop { a = [a, a] }", "memory limit"),
        ("let m = #{}; loop { m = #{a: m, b: m} }", "memory limit"),
        ("blob(1 << 40).len > 0", "memory limit"),
        (r#"let s = ""; s.pad(100000, 'a'); let t = s; s.replace("a", t); true"#, "memory limit"),
        (r#"let s = ""; s.pad(100000, 'a'); let t = s; s.replace('a', t); true"#, "memory limit"),
        ("fn f(n) { f(n) + f(n) } f(0)", "nested calls"),
        (r#"let f = Fn("f"); loop { f = f.curry(f) }"#, "does not compile"),
        (&format!("{}true{}", "(".repeat(10_000), ")".repeat(10_000)), "complexity"),
    ] {
        // On a slow machine, the limit on CPU time may come first.
        let output = outcome(beyond);
        assert!(output.contains(limit) || output.contains("25 ms of CPU time"), "{beyond}: {output}");
    }
}

#[test]
fn patterns_and_paths() {
    let outcome = |pattern: &str, path: &str| explain_capped(&with_policy("path_pattern", pattern), path);
    assert_has(&outcome(&"/{a,b}".repeat(10), &"/a".repeat(10)), "picked `/{a,b}");
    assert_has(&outcome(&"/{a,b}".repeat(60), "/"), "limit of 1,024");
    assert_has(&outcome(&format!("/{}", "a".repeat(4095)), "/"), "ALLOW");
    assert_has(&outcome(&format!("/{}", "a".repeat(400_000)), "/"), "limit of 4 KiB");
    assert_has(&outcome(&format!("/{}", "{".repeat(4000)), "/"), "limit of 16");
    assert_has(
        &outcome(&format!("/{}b", "*a".repeat(1000)), &format!("/{}", "a".repeat(16_000))),
        "picked `default`",
    );
    assert_has(&outcome(&format!("{}/b", "/**/a".repeat(100)), &"/a".repeat(8000)), "picked `default`");
    assert_has(&outcome("/**", "/a/..;%2F%5C%2e%3B\\//b"), "ALLOW");
    assert_has(&outcome("/**", &"/a/..;%2F%5C%2e%3B\\//b".repeat(700)), "limit of 1,024 forms");
}

#[test]
fn files() {
    let bomb: String =
        (1..12).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9))).collect();
    let many_hosts: String = (0..3000).map(|n| format!("{{hostname: h{n}}},")).collect();
    for (config, limit) in [
        (format!("a0: &a0 x\n{bomb}"), "aliases expand past"),
        (format!("a: {}", "[".repeat(1_000_000)), "limit of 64"),
        ("bindings: [{hostname: a, routes_file: /dev/zero}]".into(), "limit of 64.0 MiB"),
        ("signing: {issuer: a, keys: [{file: /dev/zero}]}".into(), "limit of 1.0 MiB"),
        ("bindings: [{hostname: a, downstream_cookies: ['((a{1000}){1000}){1000}']}]".into(), "size limit"),
        (
            format!("binding_defaults: {{except: [{}]}}\nbindings: [{many_hosts}]", "/a,".repeat(100_000)),
            "`binding_defaults` expand past",
        ),
        (
            format!(
                "bindings: [{{hostname: a, except: [{}]}}]",
                format!("'{}{}',", "/{a,b}".repeat(10), "/x".repeat(2000)).repeat(20)
            ),
            "limit of 32,768",
        ),
    ] {
        assert_has(&explain_capped(&config, "/"), limit);
    }
}

#[test]
fn every_listener_drops_connections_that_stay_idle_or_drip() {
    let (api, forward_auth) = (Api::new(), free_port());
    let server =
        format!("server: {{forward_auth: {{listen: '127.0.0.1:{forward_auth}', dialect: nginx}}}}\n");
    let gateway = Gateway::start(
        &api.config("", &(server + "bindings: [{hostname: app.test, default_action: allow}]")),
    );
    let half_a_body = format!(
        "POST /api/v1/revocations HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {}\r\ncontent-length: 9\r\n\r\n{{",
        api.token
    );
    let openings =
        [gateway.grpc_port, gateway.http_port, forward_auth, api.port].into_iter().flat_map(|port| {
            [
                (port, ""),
                (
                    port,
                    if port == gateway.grpc_port {
                        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
                    } else {
                        "GET / HTTP/1.1\r\nhost: a\r\nx"
                    },
                ),
            ]
        });
    let connect = |(port, opening): (u16, &str)| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.write_all(opening.as_bytes()).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream
    };
    let streams: Vec<TcpStream> =
        openings.chain([(api.port, &half_a_body[..])]).cycle().take(90).map(connect).collect();
    assert_eq!(gateway.get("/").outcome(), "200");
    for mut stream in streams {
        let ended = stream.read_to_end(&mut Vec::new());
        assert!(
            ended.as_ref().err().is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset),
            "{stream:?}: {ended:?}"
        );
    }
    assert_eq!(gateway.get("/").outcome(), "200");
}
