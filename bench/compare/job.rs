//! The job that every contender does: RS256 tokens of 1,000 users, 50 path and group rules, identity headers.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{KeyPair, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use portcullis_bench::credentials::session;
pub use portcullis_bench::credentials::{HOST, SECRET};
use portcullis_bench::process::portcullis;
use portcullis_bench::provider::{Key, Provider, base64, unix_time};
use serde_json::{Value, json};

pub const USERS: usize = 1000;
pub const RULES: usize = 50;

/// One request: a user's credential, and the service that it is for.
#[derive(Clone)]
pub struct Ask {
    pub service: usize,
    pub credential: (&'static str, String),
    /// One more header.
    pub extra: Option<(&'static str, String)>,
    /// It makes a `Check` one about a POST.
    pub body: Option<String>,
}

impl Ask {
    pub fn new(user: usize, credential: (&'static str, String)) -> Self {
        Self { service: user % RULES, credential, extra: None, body: None }
    }

    pub fn bearer(user: usize, token: &str) -> Self {
        Self::new(user, ("authorization", format!("Bearer {token}")))
    }

    pub fn path(&self) -> String {
        format!("/service-{}/orders/12345", self.service)
    }

    /// The same user, at a service of another group.
    pub fn elsewhere(&self) -> Self {
        Self { service: (self.service + 1) % RULES, ..self.clone() }
    }
}

pub struct Job {
    pub key: Key,
    pub provider: Provider,
    pub known: Vec<Ask>,
}

impl Job {
    pub async fn new() -> Result<Self> {
        let key = Key::new("k1")?;
        let mut job = Self { provider: Provider::start(&key).await?, key, known: Vec::new() };
        job.known = job.tokens(0..USERS)?;
        Ok(job)
    }

    pub fn claims(&self, serial: usize) -> Value {
        let user = serial % USERS;
        json!({
            "iss": self.provider.url, "aud": "app", "iat": unix_time() - 5, "exp": unix_time() + 86_400, "jti": serial.to_string(),
            "sub": format!("user-{user}"), "email": format!("user-{user}@example.com"), "email_verified": true,
            "name": format!("User {user}"), "groups": ["staff", "europe", format!("team-{}", user % RULES)],
            "permissions": {"orders": ["read", "write"]},
        })
    }

    pub fn tokens(&self, serials: std::ops::Range<usize>) -> Result<Vec<Ask>> {
        serials.map(|serial| Ok(Ask::bearer(serial, &self.key.sign(&self.claims(serial))?))).collect()
    }

    pub fn sessions(&self) -> Result<Vec<Ask>> {
        (0..USERS).map(|user| Ok(Ask::new(user, ("cookie", session(user, &self.claims(user))?)))).collect()
    }

    /// A Portcullis file with the job's rules, and `policies` rules in all.
    pub fn config(&self, policies: usize) -> Value {
        json!({"issuers": {"corp": {"issuer": self.provider.url, "audiences": ["app"]}}, "bindings": [binding(HOST, policies)]})
    }

    /// The same file with a login, for `sessions`.
    pub fn with_login(&self) -> Value {
        let mut config = self.config(RULES);
        config["providers"] =
            json!({"sso": {"issuer": "corp", "client_id": "web", "cookie_secrets": [base64(SECRET)]}});
        config["bindings"][0]["provider"] = "sso".into();
        config
    }

    /// The same file with a token of ours for the backend.
    pub fn with_minting(&self) -> Result<Value> {
        let mut config = self.config(RULES);
        let key = std::process::Command::new(portcullis()).args(["keygen", "signing"]).output()?.stdout;
        config["signing"] =
            json!({"issuer": "https://gateway.example.com", "keys": [String::from_utf8(key)?]});
        config["bindings"][0]["routes"] = json!([{"prefix": "/", "audience": "orders"}]);
        Ok(config)
    }

    /// The same file with a key for each user, and the requests that use them.
    pub fn with_api_keys(&self) -> (Value, Vec<Ask>) {
        let (mut config, mut asks) = (self.config(RULES), Vec::new());
        for user in 0..USERS {
            let key = format!("pck_{user:056x}");
            let hash: String =
                digest(&SHA256, key.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
            config["api_keys"][format!("user-{user}")] =
                json!({"sha256": hash, "groups": self.claims(user)["groups"]});
            asks.push(Ask::new(user, ("x-api-key", key)));
        }
        config["bindings"][0]["api_keys"] = (0..USERS).map(|user| format!("user-{user}")).collect();
        (config, asks)
    }

    /// `bindings` hosts of 5 policies each, but 1 in 10 of that number on the one that is hit.
    pub fn large_config(&self, bindings: usize) -> Value {
        let mut config = self.config(0);
        let others = (1..bindings).map(|number| binding(&format!("app-{number}.example.com"), 5));
        config["bindings"] = others.chain([binding(HOST, bindings / 10)]).collect();
        config
    }

    /// One RS256 check with a parsed key.
    pub fn bare_signature_check(&self) -> Result<Duration> {
        const TIMES: u32 = 1000;
        let token = self.key.sign(&self.claims(0))?;
        let (text, signature) = token.rsplit_once('.').unwrap_or_default();
        let signature = URL_SAFE_NO_PAD.decode(signature)?;
        let key = ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, self.key.pair.public_key())?;
        let started = Instant::now();
        for _ in 0..TIMES {
            ensure!(key.verify_sig(text.as_bytes(), &signature).is_ok());
        }
        Ok(started.elapsed() / TIMES)
    }
}

pub fn binding(hostname: &str, policies: usize) -> Value {
    let policy = |number| json!({"path_pattern": format!("/service-{number}/**"), "require_any_group": [format!("team-{number}")]});
    json!({"hostname": hostname, "default_action": "deny", "policies": (0..policies).map(policy).collect::<Value>()})
}
