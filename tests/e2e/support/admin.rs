//! A node with the admin API, behind Envoy.

use serde_json::{Value, json};

use super::client::Reply;
use super::process::free_port;
use super::{Call, Gateway, SECRET};

pub const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests";

#[derive(Clone)]
pub struct Api {
    pub port: u16,
    pub token: String,
}

impl Api {
    pub fn new() -> Self {
        Self { port: free_port(), token: ADMIN_TOKEN.into() }
    }

    /// `rest` is the file but for `control`. An empty `store` is SQLite with no set-up.
    pub fn config(&self, store: &str, rest: &str) -> String {
        let store = if store.is_empty() {
            String::new()
        } else {
            format!("store: '{store}', encryption_key: '{SECRET}'")
        };
        format!("{rest}\ncontrol: {{listen: '127.0.0.1:{}', admin_token: {ADMIN_TOKEN}, {store}}}", self.port)
    }

    pub fn start(store: &str, rest: &str) -> (Gateway, Self) {
        let api = Self::new();
        (Gateway::start(&api.config(store, rest)), api)
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { port: self.port, token: token.into() }
    }

    pub fn call(&self, method: &str, path: &str, body: &str) -> Call {
        Call::to(self.port, &format!("/api/v1{path}"))
            .bearer(&self.token)
            .posting("application/json", body)
            .method(method)
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, body: Value) -> Reply {
        self.call(method, path, &body.to_string()).send()
    }

    #[track_caller]
    pub fn expect(&self, status: u16, method: &str, path: &str, body: Value) -> Value {
        let reply = self.send(method, path, body);
        assert_eq!(reply.status, status, "{method} {path}: {}", reply.body);
        reply.json()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.expect(200, "GET", path, json!({}))
    }

    #[track_caller]
    pub fn total(&self, path: &str) -> u64 {
        self.get(path)["total"].as_u64().unwrap()
    }

    /// One field of each item in a list.
    #[track_caller]
    pub fn each(&self, path: &str, field: &str) -> Vec<Value> {
        self.get(path)["items"].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
    }

    /// The `detail` of a refusal.
    #[track_caller]
    pub fn refusal(&self, status: u16, method: &str, path: &str, body: Value) -> String {
        self.expect(status, method, path, body)["detail"].as_str().unwrap().into()
    }

    /// The warnings of a write that succeeds.
    #[track_caller]
    pub fn warnings(&self, method: &str, path: &str, body: Value) -> String {
        let reply = self.send(method, path, body);
        assert!(reply.status < 300, "{method} {path}: {}", reply.body);
        reply.all("x-portcullis-warning").join("\n")
    }

    /// The API as a new service account.
    pub fn as_account(&self, account: Value) -> Self {
        self.with_token(&self.token_of(&self.create("/service-accounts", account)))
    }

    /// Returns the new object's id.
    #[track_caller]
    pub fn create(&self, path: &str, body: Value) -> String {
        let made = self.expect(201, "POST", path, body);
        made["id"].as_str().or(made["provider"]["id"].as_str()).unwrap().into()
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.expect(204, "DELETE", path, json!({}));
    }

    /// A new provider with one binding. Returns the paths of both.
    #[track_caller]
    pub fn bind(&self, provider: Value, binding: Value) -> (String, String) {
        let provider = format!("/proxy-providers/{}", self.create("/proxy-providers", provider));
        let binding =
            format!("{provider}/bindings/{}", self.create(&format!("{provider}/bindings"), binding));
        (provider, binding)
    }

    pub fn token_with(&self, name: &str, scopes: &[&str]) -> String {
        self.token_of(&self.create("/service-accounts", json!({"name": name, "scopes": scopes})))
    }

    pub fn token_of(&self, account: &str) -> String {
        self.expect(201, "POST", &format!("/service-accounts/{account}/tokens"), json!({}))["token"]
            .as_str()
            .unwrap()
            .into()
    }
}

/// The `control` section of a follower, after `rest`.
pub fn following(port: u16, token: &str, keys: &str, rest: &str) -> String {
    format!(
        "{rest}\ncontrol: {{url: 'http://127.0.0.1:{port}', token: '{token}', cache_file: cache, {keys}}}"
    )
}
