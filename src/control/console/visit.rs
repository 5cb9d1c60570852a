//! One request to the console, before and after it is known who makes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::Router;
use axum::body::Body;
use http::Method;

use super::directory::Directory;
use super::{Answer, ROOT};
use crate::control::Leader;
use crate::control::api::Actor;
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::Scope;
use crate::control::store::paging::Paging;
use crate::request::{cookies, encode_component};
use crate::snapshot::{Snapshot, VirtualHost};
use crate::transport::read_body;

pub const PAGE_SIZE: u32 = 50;
/// The name of the hidden field in every form that is posted.
pub const ANTI_FORGERY: &str = "anti_forgery";

pub struct Console {
    pub api: Router,
    pub leader: Arc<Leader>,
    pub directory: Directory,
}

pub struct Arrival {
    pub console: Arc<Console>,
    pub head: http::request::Parts,
    pub snapshot: Arc<Snapshot>,
    query: BTreeMap<String, String>,
    form: BTreeMap<String, String>,
}

impl Arrival {
    pub fn new(console: Arc<Console>, head: http::request::Parts) -> Self {
        let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes())
            .into_owned()
            .collect();
        Self { query, form: BTreeMap::new(), snapshot: console.leader.replica.gate.snapshot(), console, head }
    }

    pub async fn read_form(&mut self, body: Body, kibibytes: usize) -> Answer<()> {
        let unreadable = |status| {
            Problem::new(status, format!("a form must arrive within the limits of {kibibytes} KiB and 10 s"))
        };
        let body = read_body(body, kibibytes << 10).await.map_err(unreadable)?;
        self.form = url::form_urlencoded::parse(&body).into_owned().collect();
        Ok(())
    }

    /// The path below `/console/`.
    pub fn page(&self) -> &str {
        self.head.uri.path().strip_prefix(ROOT).unwrap_or_default()
    }

    pub fn target(&self) -> &str {
        self.head.uri.path_and_query().map_or(ROOT, |target| target.as_str())
    }

    pub fn is_post(&self) -> bool {
        self.head.method == Method::POST
    }

    pub fn query(&self, name: &str) -> &str {
        self.query.get(name).map_or("", String::as_str)
    }

    pub fn posted(&self, name: &str) -> Option<&str> {
        self.form.get(name).filter(|_| self.is_post()).map(String::as_str)
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    /// Whoever forges `X-Forwarded-Proto` only makes their own cookie stricter.
    fn is_https(&self) -> bool {
        let login = self.snapshot.console().and_then(|console| console.login.as_ref());
        self.snapshot.control.as_ref().is_some_and(|control| control.tls.is_some())
            || self.header("x-forwarded-proto") == Some("https")
            || login.is_some_and(|login| login.is_https)
    }

    fn cookie_name(&self, name: &str) -> String {
        format!("{}{name}", if self.is_https() { "__Host-" } else { "" })
    }

    pub fn cookie(&self, name: &str) -> Option<&str> {
        let lines = self.head.headers.get_all("cookie").iter().filter_map(|line| line.to_str().ok());
        let name = self.cookie_name(name);
        lines.flat_map(cookies::parse).find(|cookie| cookie.name == name).map(|cookie| cookie.value)
    }

    /// The cookie is `Lax`, since a link to a denial must work from a chat or a ticket.
    pub fn set_cookie(&self, name: &str, value: &str, seconds: u64) -> (http::HeaderName, String) {
        let reach = if self.is_https() { "Path=/; Secure" } else { "Path=/console" };
        let line =
            format!("{}={value}; Max-Age={seconds}; {reach}; HttpOnly; SameSite=Lax", self.cookie_name(name));
        (http::header::SET_COOKIE, line)
    }

    pub fn check_not_forged(&self, expected: &str) -> Answer<()> {
        let sent = self.posted(ANTI_FORGERY).unwrap_or_default();
        let has_token =
            !sent.is_empty() && verify_slices_are_equal(sent.as_bytes(), expected.as_bytes()).is_ok();
        // Over plain HTTP, a neighbouring host could have planted both the cookie and the token.
        let is_from_here =
            self.header("sec-fetch-site").is_none_or(|site| matches!(site, "same-origin" | "none"));
        match !self.is_post() || (has_token && is_from_here) {
            true => Ok(()),
            false => Err(Problem::forbidden(
                "",
                "this form did not come from the console's own page, or is from an earlier session, so nothing was \
                 changed; go back, load the page again and repeat it",
            )),
        }
    }

    /// It asks for one row more than a page shows, which tells whether there is a next page.
    pub fn paging(&self) -> Paging {
        let offset = self.query("offset").parse().unwrap_or(0);
        Paging { search: self.query("q").trim().to_lowercase(), limit: PAGE_SIZE + 1, offset }
    }

    /// This page's address, with one parameter changed.
    pub fn link_with(&self, name: &str, value: &str) -> String {
        let others = self.query.iter().filter(|(key, _)| *key != name && *key != "done");
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        format!("{}?{}", self.head.uri.path(), query.extend_pairs(others).append_pair(name, value).finish())
    }
}

pub struct Visit {
    pub arrival: Arrival,
    pub actor: Actor,
    pub anti_forgery: String,
    pub current: Draft,
    /// Whether the store answered just now.
    pub is_current: bool,
}

impl std::ops::Deref for Visit {
    type Target = Arrival;

    fn deref(&self) -> &Arrival {
        &self.arrival
    }
}

impl Visit {
    pub fn may_manage(&self) -> bool {
        self.actor.holds(Scope::Manage)
    }

    /// Whether the token is limited to some providers.
    pub fn is_limited(&self) -> bool {
        self.actor.limits.is_some()
    }

    pub fn visible_providers(&self) -> Option<Vec<String>> {
        self.actor.visible_providers(&self.current.state)
    }

    pub fn sees(&self, vhost: &VirtualHost) -> bool {
        self.sees_provider(vhost.binding.stored_as.as_ref().map(|stored| &stored.provider_id))
    }

    /// `None` stands for the file.
    pub fn sees_provider(&self, id: Option<&String>) -> bool {
        id.map_or(!self.is_limited(), |id| self.actor.sees(&self.current.state, id))
    }
}

/// The console's address for these segments, whatever they hold.
pub fn address(segments: &[&str]) -> String {
    format!("{ROOT}{}", Vec::from_iter(segments.iter().map(|segment| encode_component(segment))).join("/"))
}

pub fn with_query(address: String, pairs: &[(&str, &str)]) -> String {
    format!("{address}?{}", url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
}
