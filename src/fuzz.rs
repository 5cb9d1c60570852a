//! What must hold for any input to each parser. `make fuzz` searches for inputs; the tests run the seeds.
#![expect(clippy::unwrap_used, clippy::panic, reason = "a panic is how a finding is reported")]

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::gate::{self, Input, Mode, Verdict};
use crate::jwt::KeySet;
use crate::request::{Request, cookies, host, path};
use crate::session::Sealer;
use crate::snapshot::Snapshot;

const SECRET: &str = "0123456789abcdef0123456789abcdef";
/// It needs no network: the key is shared, GitHub needs no discovery, and a dry run refreshes nothing.
const CONFIG: &str = "
issuers: {corp: {issuer: i, audiences: [a], secret: SECRET, token_from: [{header: authorization, prefix: 'Bearer '}, {cookie: jwt}]}}
providers: {hub: {github: {base_url: 'http://127.0.0.1:9'}, client_id: c, cookie_secrets: [COOKIE]}}
bindings:
  - hostname: '*'
    provider: hub
    case_insensitive_paths: true
    downstream_cookies: ['.*']
    claim_headers: {X-Extra: extra}
    resource: {path: /mcp, identifier: 'https://a/mcp', tools: [{name: drop, action: deny}, {name: 's*', script: 'tool.arguments.a == 1'}, {name: '*'}]}
    routes: [{prefix: /}, {prefix: /r, rewrite: /}]
    policies:
      - {path_pattern: '/public/**', action: allow}
      - {path_pattern: '/mcp/**', require_scopes: [read]}
      - {path_pattern: '/s/*', script: 'claims.extra == request.path'}
";

static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap());
static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| {
    load(CONFIG.replace("SECRET", SECRET).replace("COOKIE", &URL_SAFE_NO_PAD.encode(SECRET)).as_bytes())
        .unwrap()
});

/// Panics if `input` breaks a rule.
pub fn run(parser: &str, input: &[u8]) {
    let text = &*String::from_utf8_lossy(input);
    match parser {
        "paths" => {
            for reading in path::readings(text).into_iter().flatten() {
                assert!(reading.starts_with('/') && !reading.contains(char::is_control));
            }
            decide("GET", "a", text, &[("sec-fetch-mode", "navigate")]);
        }
        "hosts" => {
            if let Some(name) = host::normalize(text) {
                assert_eq!(host::normalize(&name), Some(name.clone()));
            }
            decide("GET", text, "/", &[("sec-fetch-mode", "navigate")]);
        }
        "cookies" => {
            let rest = cookies::without(cookies::parse(text), |cookie| cookie.name == "jwt");
            assert!(cookies::parse(&rest).all(|cookie| cookie.name != "jwt"), "{rest:?}");
        }
        "tokens" => {
            let (header, payload) = text.split_once('\n').unwrap_or_default();
            let good = format!("Bearer {}", signed(header, payload));
            for target in ["/", "/mcp", "/s/a"] {
                decide("GET", "a", target, &[("authorization", &good)]);
            }
            assert!(!decide("GET", "a", "/", &[("authorization", &format!("Bearer {text}"))]));
        }
        "sessions" => {
            let sealer = Sealer::new("session", "hub", &[SECRET.as_bytes().try_into().unwrap()]).unwrap();
            let cookie = format!("__Host-portcullis=1.{}", sealer.seal_bytes(input.to_vec(), "a").unwrap());
            decide("GET", "a", "/", &[("cookie", &cookie)]);
        }
        "requests" => {
            let mut lines = text.lines();
            let (method, target) = lines.next().and_then(|line| line.split_once(' ')).unwrap_or_default();
            let is_header = |line: &&str| !line.contains(char::is_control);
            let headers: Vec<_> = lines.filter(is_header).filter_map(|line| line.split_once(": ")).collect();
            let is_public = || {
                path::readings(target)
                    .unwrap()
                    .iter()
                    .all(|path| path::is_under(&path.to_uppercase(), "/PUBLIC"))
            };
            assert!(!decide(method, "a", target, &headers) || is_public());
        }
        "json-rpc" => {
            let token = format!(
                "Bearer {}",
                signed(r#"{"alg":"HS256"}"#, r#"{"iss":"i","aud":"a","sub":"u","scope":"read","exp":4e9}"#)
            );
            let request =
                Request { method: "POST", authority: "a", target: "/mcp", body: input, ..Request::default() };
            if decide_request(&Request {
                headers: [("authorization", token)].into_iter().collect(),
                ..request
            }) {
                let body: serde_json::Value = serde_json::from_slice(input).unwrap();
                let mut messages = body.as_array().map_or(std::slice::from_ref(&body), |batch| batch).iter();
                assert!(messages.all(|message| {
                    let found = ["/method", "/params/name"].map(|place| message.pointer(place)?.as_str());
                    found != [Some("tools/call"), Some("drop")]
                }));
            }
        }
        "proofs" => {
            let bound = r#"{"iss":"i","aud":"a","sub":"u","exp":4e9,"cnf":{"jkt":"0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I"}}"#;
            let (token, (header, payload)) =
                (signed(r#"{"alg":"HS256"}"#, bound), text.split_once('\n').unwrap_or_default());
            // Without the private key, no proof may pass.
            for proof in [text, &signed(header, payload)] {
                assert!(!decide(
                    "GET",
                    "a",
                    "/",
                    &[("authorization", &format!("DPoP {token}")), ("dpop", proof)]
                ));
            }
        }
        "certificates" => {
            let headers = [("x-forwarded-client-cert", format!("{text},Hash=00"))].into_iter().collect();
            assert!(
                Request { headers, ..Request::default() }
                    .certificate_digest(true)
                    .is_none_or(|digest| digest == [0])
            );
        }
        "key-sets" => drop(KeySet::parse(input)),
        "configuration" => drop(load(input)),
        other => panic!("there is no parser `{other}`"),
    }
}

fn signed(header: &str, payload: &str) -> String {
    let text = format!("{}.{}", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(payload));
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), text.as_bytes());
    format!("{text}.{}", URL_SAFE_NO_PAD.encode(signature))
}

fn load(bytes: &[u8]) -> Option<Snapshot> {
    let file = FOLDER.path().join("portcullis.yaml");
    std::fs::write(&file, bytes).unwrap();
    let loaded = Snapshot::load(&file, None);
    assert_eq!(loaded.snapshot.is_none(), loaded.report.has_errors());
    loaded.snapshot
}

/// Whether the request is allowed. Envoy would hand a line break in any header on.
fn decide(method: &str, authority: &str, target: &str, headers: &[(&str, &str)]) -> bool {
    decide_request(&Request {
        method,
        authority,
        target,
        headers: headers.iter().copied().collect(),
        ..Request::default()
    })
}

fn decide_request(request: &Request<'_>) -> bool {
    let (now, mode) = (crate::clock::now(), Mode::DryRun(None));
    let decision = RUNTIME.block_on(gate::decide(Input { snapshot: &SNAPSHOT, request, now, mode }));
    let headers: Vec<(&str, &str)> = match &decision.verdict {
        Verdict::Allow(allowed) => {
            let cookies = allowed.changes().cookies.iter().map(|line| ("set-cookie", &**line));
            allowed.changes().lines().chain(cookies).collect()
        }
        Verdict::Respond(response) => {
            response.headers.iter().map(|(name, value)| (&**name, &**value)).collect()
        }
    };
    assert!(
        headers.iter().all(|(_, value)| !value.contains(|letter: char| letter.is_ascii_control())),
        "{headers:?}"
    );
    decision.is_allowed()
}

#[test]
fn each_seed_and_each_finding_passes() {
    let list = |folder| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let seeds = list(concat!(env!("CARGO_MANIFEST_DIR"), "/.fuzz/seeds").into()).flat_map(list);
    let run_seed = |seed: std::path::PathBuf| {
        run(seed.parent().unwrap().file_name().unwrap().to_str().unwrap(), &std::fs::read(&seed).unwrap())
    };
    assert!(seeds.map(run_seed).count() >= 12);
}
