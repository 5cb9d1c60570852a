//! Routes: their precedence, their faults, and that Envoy and Portcullis pick the same one.

use serde_json::json;

use crate::support::mock::{Mock, echo, json_response};
use crate::support::signer::claims_of;
use crate::support::{Gateway, Provider, SIGNING, assert_has, merged};

fn gateway(provider: &Provider, binding_keys: &str) -> Gateway {
    let config =
        format!("{}{SIGNING}bindings: [{{hostname: app.test, {binding_keys}}}]", provider.section(""));
    Gateway::prepare(&config).with_key("current.pem", "signing")
}

#[test]
fn precedence_does_not_depend_on_the_order_in_the_file() {
    let provider = Provider::start();
    let mut routes = [
        "{prefix: /bill}",
        "{prefix: /bill/pay/}",
        "{prefix: /bill, methods: POST}",
        "{exact: /bill/pay}",
        "{exact: /}",
    ];
    for _ in 0..2 {
        let gateway = gateway(&provider, &format!("default_action: allow, routes: [{}]", routes.join(",")));
        gateway.write(
            "cases.yaml",
            "- {url: app.test/bill/7, expect: {status: 200, route: prefix /bill}}
- {url: app.test/bill, method: POST, expect: {status: 200, route: POST prefix /bill}}
- {url: app.test/bill/pay/7, method: POST, expect: {status: 200, route: prefix /bill/pay/}}
- {url: 'app.test/bill/pay?a', expect: {status: 200, route: exact /bill/pay}}
- {url: app.test/bill/a%2Fb, expect: {status: 200, route: prefix /bill}}
- {url: app.test/billing, expect: {status: 403, reason: no_route}}
- {url: app.test/bill/x/../pay, expect: {status: 400, reason: invalid_path}}
- {url: app.test/bill/%70ay, expect: {status: 400, reason: invalid_path}}",
        );
        let (code, output) = gateway.command(&["test", "cases.yaml"]);
        assert_eq!(code, 0, "{output}");
        routes.reverse();
    }
}

#[test]
fn faults_name_their_place() {
    let provider = Provider::start();
    for (keys, fault) in [
        ("routes: [{prefix: /a}, {prefix: /a/}]", "ties with routes[0]"),
        ("routes: [{exact: /a, methods: GET}, {exact: /a, methods: [head, put]}]", "ties with routes[0]"),
        ("routes: [{prefix: '/a/**'}]", "must be a plain path"),
        ("routes: [{prefix: /a, exact: /a}]", "either `prefix` or `exact`"),
        (
            "routes: [{exact: /cafe\u{301}}, {exact: /cafe\u{301}}]",
            "exact: in `/cafe\u{301}`, `e\u{301}` has a combining accent",
        ),
        ("routes: []", "the list is empty"),
        ("routes: [{prefix: /a}], upstream: 'http://a'", "at most one of"),
        ("routes: [{prefix: /a, audience: a}], forward_credentials: true", "never forwards credentials"),
        ("routes_file: good.json, upstreams: {a: 'http://a'}", "names the audience `b`"),
        ("routes_file: bad.yaml", "bad.yaml:2: error: routes[0].audiences: unknown key"),
        ("routes_file: absent.yaml", "absent.yaml: error: cannot read"),
    ] {
        let gateway = gateway(&provider, keys);
        gateway.write(
            "good.json",
            r#"{"routes": [{"prefix": "/a", "audience": "a"}, {"prefix": "/b", "audience": "b"}]}"#,
        );
        gateway.write("bad.yaml", "routes:\n- {prefix: /a, audiences: a}");
        let (code, output) = gateway.command(&["validate"]);
        assert_eq!(code, 1, "{keys}");
        assert_has(&output, fault);
    }
}

#[test]
fn a_token_reaches_only_the_backend_that_it_is_for() {
    const WORDS: [&str; 5] = ["a", "ab", "b", "café", "@me"];
    const ODD: [&str; 14] = [
        "A",
        "%61",
        "%41",
        "caf%C3%A9",
        "CAF%c3%89",
        "%40me",
        "..",
        ".",
        "",
        "%2e%2e",
        "a%2Fb",
        "a;v=1",
        "a%5Cb",
        "x",
    ];
    let (provider, mut random) = (Provider::start(), fastrand::Rng::with_seed(5));
    let token = provider.token(json!({}));
    for ignore_case in [false, true] {
        let mut routes = std::collections::BTreeSet::from([("prefix", "/".to_owned(), "")]);
        while routes.len() < 24 {
            let path: String =
                (0..random.usize(1..3)).flat_map(|_| ["/", WORDS[random.usize(..5)]]).collect();
            routes.insert((
                ["prefix", "prefix", "exact"][random.usize(..3)],
                path,
                ["", "", "methods: POST,"][random.usize(..3)],
            ));
        }
        let backend = |number: usize| {
            Mock::start(move |request, _| json_response(merged(echo(&request), json!({"backend": number}))))
        };
        let backends: Vec<Mock> = (0..routes.len()).map(backend).collect();
        let profile = routes.iter().enumerate().map(|(number, (kind, path, methods))| {
            format!("- {{{kind}: '{path}', {methods} audience: b{number}, authenticated_only: true}}\n")
        });
        let upstreams =
            backends.iter().enumerate().map(|(number, backend)| format!("b{number}: '{}',", backend.url()));
        let keys = format!(
            "case_insensitive_paths: {ignore_case}, routes_file: routes.yaml, upstreams: {{{}}}",
            upstreams.collect::<String>()
        );
        let gateway = gateway(&provider, &keys);
        gateway.write("routes.yaml", format!("routes:\n{}", profile.collect::<String>()));
        let gateway = gateway.serve().behind_generated_envoy();

        let mut reached = std::collections::BTreeSet::new();
        for round in 0..600 {
            let is_plain = round % 2 == 0;
            let segment = |random: &mut fastrand::Rng| match is_plain || random.bool() {
                true => WORDS[random.usize(..5)]
                    .replace('é', "%C3%A9")
                    .replace('@', ["@", "%40"][random.usize(..2)]),
                false => ODD[random.usize(..ODD.len())].into(),
            };
            let path: String =
                (0..random.usize(1..4)).map(|_| format!("/{}", segment(&mut random))).collect();
            let target = path + ["", "", "/", "?a=/b"][random.usize(..4)];
            let reply = gateway.get(&target).method(["GET", "POST"][random.usize(..2)]).bearer(&token).send();
            if is_plain || reply.status == 200 {
                let audience = claims_of(&reply.saw("authorization"))["aud"].clone();
                assert_eq!(audience, format!("b{}", reply.json()["backend"]), "{target}");
                assert_eq!(reply.json()["path"], target);
                reached.insert(audience.to_string());
            } else {
                assert!(
                    ["400 invalid_path", "403 no_route"].contains(&reply.outcome().as_str()),
                    "{target}: {reply:?}"
                );
            }
        }
        assert!(reached.len() >= 18, "{reached:?}");
    }
}

#[test]
fn an_envoy_with_old_routes_gets_no_token_for_the_new_backend() {
    let (provider, backend) = (Provider::start(), crate::support::mock::BACKEND.url());
    let keys =
        format!("routes: [{{prefix: /, audience: old, authenticated_only: true, upstream: '{backend}'}}]");
    let gateway = gateway(&provider, &keys).serve().behind_generated_envoy();
    let call = gateway.get("/").bearer(&provider.token(json!({})));
    assert_eq!(call.outcome(), "200");
    let file = std::fs::read_to_string(gateway.path("portcullis.yaml")).unwrap();
    gateway.write("portcullis.yaml", file.replace("audience: old", "audience: new"));
    crate::support::eventually("the route is refused", || call.outcome() == "403 no_route");
}
