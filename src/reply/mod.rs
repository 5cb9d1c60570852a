//! What a decision tells the proxy: changes to an allowed request, or a complete response.

mod challenge;
mod denial;
mod header_changes;
#[cfg(feature = "server")]
mod page;

use std::borrow::Cow;

use http::StatusCode;

pub use challenge::{Dpop, StepUp};
pub use denial::{Denial, Reason};
pub use header_changes::{HeaderChanges, HeaderText};
#[cfg(feature = "server")]
pub use page::{App, Branding, CleanupReport, Notice};

pub type Header<'a> = (Cow<'a, str>, Cow<'a, str>);

/// Among the headers that are set, this one replaces the path and the query.
pub const PATH: &str = ":path";

/// CDNs obey these ahead of Cache-Control (RFC 9213), so they too must not let one user's cookie be stored.
pub const CDN_CACHE_HEADERS: [&str; 4] =
    ["cdn-cache-control", "cloudflare-cdn-cache-control", "surrogate-control", "edge-control"];

pub fn forbid_storing(headers: &mut Vec<Header<'_>>) {
    headers.retain(|(name, _)| name != "cache-control" && !CDN_CACHE_HEADERS.contains(&&**name));
    headers.push(("cache-control".into(), "no-store".into()));
}

#[derive(Clone)]
pub struct Response {
    pub status: StatusCode,
    pub headers: Vec<Header<'static>>,
    pub body: String,
}

impl Response {
    pub fn new(status: StatusCode, content_type: &'static str, body: String) -> Self {
        Self { status, headers: Vec::new(), body }
            .with("content-type", content_type)
            .with("cache-control", "no-store")
            .with("x-content-type-options", "nosniff")
    }

    pub fn empty(status: StatusCode) -> Self {
        Self { status, headers: Vec::new(), body: String::new() }
    }

    pub fn json(value: &serde_json::Value) -> Self {
        Self::new(StatusCode::OK, "application/json", value.to_string())
    }

    pub fn redirect(location: String) -> Self {
        Self::empty(StatusCode::FOUND).with("location", location).with("cache-control", "no-store")
    }

    /// Adds a binding's `response_headers`. They replace ours, except where ours belong to this very answer.
    pub fn with_fixed_headers(mut self, fixed: &[(String, String)]) -> Self {
        const OWN: [&str; 7] = [
            "cache-control",
            "content-security-policy",
            "content-type",
            "location",
            "referrer-policy",
            "retry-after",
            "www-authenticate",
        ];
        for (name, value) in fixed {
            match self.headers.iter_mut().find(|(own, _)| own == name && name != "set-cookie") {
                Some((name, _)) if OWN.contains(&&**name) => {}
                Some((name, own)) if name == "access-control-expose-headers" => {
                    *own = format!("{value}, {own}").into()
                }
                Some((_, own)) => *own = value.clone().into(),
                None => self.headers.push((name.clone().into(), value.clone().into())),
            }
        }
        self
    }

    /// An answer with a cookie of ours is for one user alone.
    pub fn with_cookies(mut self, lines: impl IntoIterator<Item = String>) -> Self {
        let before = self.headers.len();
        self.headers.extend(lines.into_iter().map(|line| ("set-cookie".into(), line.into())));
        if self.headers.len() > before {
            forbid_storing(&mut self.headers);
        }
        self
    }

    pub fn with(mut self, name: impl Into<Cow<'static, str>>, value: impl Into<Cow<'static, str>>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }
}

/// Cuts text that a client chose down to what a log line or a message can afford.
pub fn clip(text: &str, limit: usize) -> Cow<'_, str> {
    match text.get(..text.floor_char_boundary(limit)) {
        Some(head) if head.len() < text.len() => format!("{head}…").into(),
        _ => text.into(),
    }
}
