//! The demo's backend, which answers with what it was sent.

use std::collections::BTreeMap;

use axum::Router;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Uri};
use serde::{Deserialize, Serialize};
use serde_json::json;

#[derive(Deserialize, Serialize)]
pub struct Echo {
    pub path: String,
    pub headers: BTreeMap<String, String>,
}

pub fn router() -> Router {
    Router::new().fallback(async |uri: Uri, headers: HeaderMap| {
        let headers = headers
            .iter()
            .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()));
        // One header to a line, for people and for `grep`.
        let echo = json!(Echo { path: uri.to_string(), headers: headers.collect() });
        ([(CONTENT_TYPE, "application/json")], format!("{echo:#}\n"))
    })
}
