//! An identity provider whose keys and health a test can change.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use http::request::Parts;
use serde_json::{Value, json};

use super::mock::{Mock, form, json_response};
use super::signer::base64;
use super::{SECRET, Signer, merged, unix_time};

pub struct Provider {
    pub url: String,
    pub signer: Arc<Signer>,
    state: Arc<Mutex<State>>,
    _server: Mock,
}

#[derive(Default)]
pub struct State {
    pub keys: Vec<Value>,
    /// An answer to give in place of every real one.
    pub outage: Option<(u16, String)>,
    pub delay: Duration,
    pub calls: usize,
    pub key_fetches: usize,
    /// Who logs in, without being asked.
    pub user: Value,
    /// Laid over the next ID tokens, and over userinfo.
    pub id_token_changes: Value,
    pub userinfo_changes: Value,
    /// Laid over the discovery document, and over the token endpoint's answers.
    pub discovery_changes: Value,
    pub token_changes: Value,
    /// Answers to give in place of the real ones, by path.
    pub instead: HashMap<&'static str, (u16, String)>,
    pub compresses: bool,
    /// How the last call to the token endpoint named the client: its Authorization header, and its form.
    pub last_client: (String, HashMap<String, String>),
    /// Those that are still good. Each works once.
    pub refresh_tokens: Vec<String>,
    pub refreshes: usize,
    /// The authorization requests whose codes are still good.
    codes: HashMap<String, HashMap<String, String>>,
    url: String,
}

impl Provider {
    pub fn start() -> Self {
        let signer = Arc::new(Signer::new("k1"));
        let state = Arc::new(Mutex::new(State {
            keys: vec![signer.jwk()],
            user: json!({"sub": "alice"}),
            id_token_changes: json!({}),
            userinfo_changes: json!({}),
            discovery_changes: json!({}),
            token_changes: json!({}),
            ..State::default()
        }));
        let (shared, key) = (state.clone(), signer.clone());
        let server = Mock::start(move |request, body| {
            let delay = {
                let mut state = shared.lock().unwrap();
                state.calls += 1;
                state.delay
            };
            std::thread::sleep(delay);
            shared.lock().unwrap().answer(&request, &body, &key)
        });
        state.lock().unwrap().url = server.url();
        Self { url: server.url(), signer, state, _server: server }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The `issuers` section for this provider, as `corp`, with further keys.
    pub fn section(&self, keys: &str) -> String {
        format!("issuers:\n  corp: {{issuer: '{}', audiences: [app], {keys}}}\n", self.url)
    }

    /// `issuers` and `providers`, with this provider as `sso`.
    pub fn login_sections(&self, keys: &str) -> String {
        let client =
            format!("issuer: corp, client_id: web, client_secret: s3cret, cookie_secrets: ['{SECRET}']");
        format!("{}providers:\n  sso: {{{client}, {keys}}}\n", self.section(""))
    }

    pub fn claims(&self, changes: Value) -> Value {
        merged(
            json!({"iss": self.url, "aud": "app", "sub": "alice", "iat": unix_time() - 2, "exp": unix_time() + 3600}),
            changes,
        )
    }

    pub fn token(&self, changes: Value) -> String {
        self.signer.sign(&self.claims(changes))
    }
}

impl State {
    fn answer(&mut self, request: &Parts, body: &[u8], signer: &Signer) -> Response {
        if let Some((status, body)) = self.outage.clone().or(self.instead.get(request.uri.path()).cloned()) {
            return (StatusCode::from_u16(status).unwrap(), body).into_response();
        }
        let json_response = if self.compresses { compressed } else { json_response };
        if request.uri.path() == "/token" {
            let header = request.headers.get("authorization").map_or("", |value| value.to_str().unwrap());
            self.last_client = (header.into(), form(body));
        }
        let url = &self.url;
        match request.uri.path() {
            "/.well-known/openid-configuration" => json_response(merged(
                json!({
                    "issuer": url, "jwks_uri": format!("{url}/jwks"), "authorization_endpoint": format!("{url}/authorize"),
                    "token_endpoint": format!("{url}/token"), "userinfo_endpoint": format!("{url}/userinfo"),
                }),
                self.discovery_changes.clone(),
            )),
            // As strict as the strictest real key server.
            "/jwks" if !request.headers["accept"].to_str().unwrap().contains("application/jwk-set+json") => {
                StatusCode::NOT_ACCEPTABLE.into_response()
            }
            "/jwks" => {
                self.key_fetches += 1;
                json_response(json!({"keys": self.keys}))
            }
            "/authorize" => {
                let (query, code) =
                    (form(request.uri.query().unwrap().as_bytes()), fastrand::u64(..).to_string());
                let back = format!("{}?code={code}&state={}", query["redirect_uri"], query["state"]);
                self.codes.insert(code, query);
                Redirect::to(&back).into_response()
            }
            "/token" => self.grant(&form(body), signer).map_or_else(
                || (StatusCode::BAD_REQUEST, r#"{"error":"invalid_grant"}"#).into_response(),
                json_response,
            ),
            "/userinfo" => json_response(merged(self.user.clone(), self.userinfo_changes.clone())),
            _ => StatusCode::NOT_FOUND.into_response(),
        }
    }

    fn grant(&mut self, form: &HashMap<String, String>, signer: &Signer) -> Option<Value> {
        let nonce = if let Some(token) = form.get("refresh_token") {
            self.refreshes += 1;
            self.refresh_tokens.remove(self.refresh_tokens.iter().position(|good| good == token)?);
            None
        } else {
            let asked = self.codes.remove(&form["code"])?;
            assert_eq!(base64(digest(&SHA256, form["code_verifier"].as_bytes())), asked["code_challenge"]);
            Some(asked["nonce"].clone())
        };
        let claims = json!({"iss": self.url, "aud": "web", "iat": unix_time(), "exp": unix_time() + 300, "nonce": nonce});
        let id_token = signer.sign(&merged(merged(claims, self.user.clone()), self.id_token_changes.clone()));
        self.refresh_tokens.push(fastrand::u64(..).to_string());
        let tokens = json!({"access_token": "opaque", "id_token": id_token, "refresh_token": self.refresh_tokens.last()});
        Some(merged(tokens, self.token_changes.clone()))
    }
}

fn compressed(value: Value) -> Response {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    serde_json::to_writer(&mut encoder, &value).unwrap();
    ([("content-encoding", "gzip")], encoder.finish().unwrap()).into_response()
}
