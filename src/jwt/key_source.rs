//! Where an issuer's keys come from: a file, a URL, or OpenID Connect discovery.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use reqwest::header::ACCEPT;
use serde_json::Value;
use url::Url;

use super::keys::MAX_SET_BYTES;
use super::{Claims, json};
use crate::input::read_in_background;
use crate::outbound::{self, HttpClient};
use crate::reply::clip;

/// Some key servers answer 406 unless their own type is listed.
const ACCEPTED_TYPES: &str = "application/json, application/jwk-set+json, */*;q=0.1";

#[derive(Clone, PartialEq)]
pub enum Location {
    File(PathBuf),
    Url(Url),
    /// Discovery, below this issuer URL.
    Discovered(Url),
}

pub struct KeySource {
    pub location: Location,
    pub remote: Arc<ProviderClient>,
}

impl KeySource {
    /// A request that waits for a key should not wait for discovery too, so `is_urgent` skips it.
    pub async fn fetch(&self, is_urgent: bool) -> Result<Vec<u8>, String> {
        match &self.location {
            Location::File(path) => read_in_background(path.clone(), MAX_SET_BYTES).await,
            Location::Url(url) => self.remote.get(url).await,
            Location::Discovered(issuer) => {
                let document = match self.remote.discovered.load_full() {
                    Some(known) if is_urgent => known,
                    Some(known) => self.remote.discover(issuer).await.unwrap_or(known),
                    None => self.remote.discover(issuer).await?,
                };
                self.remote.get(&document.endpoint("jwks_uri")?).await
            }
        }
    }
}

/// The identity provider's server.
pub struct ProviderClient {
    http: HttpClient,
    /// Every spelling of `iss`. The discovery document must give one of them.
    names: Vec<String>,
    token_file: Option<PathBuf>,
    overrides: Claims,
    discovered: ArcSwapOption<Discovery>,
    /// Held while a request discovers, and then says when and why that failed.
    last_failure: tokio::sync::Mutex<Option<(Instant, String)>>,
}

impl ProviderClient {
    pub fn new(http: HttpClient, names: Vec<String>, token_file: Option<PathBuf>) -> Self {
        Self {
            http,
            names,
            token_file,
            overrides: Claims::new(),
            discovered: ArcSwapOption::empty(),
            last_failure: None.into(),
        }
    }

    pub fn with_overrides(self, overrides: Claims) -> Self {
        Self { overrides, ..self }
    }

    /// The last good document. While there is none, requests share their attempts to get one.
    pub async fn discovery(&self, issuer: &str) -> Result<Arc<Discovery>, String> {
        if let Some(known) = self.discovered.load_full() {
            return Ok(known);
        }
        let mut last_failure = self.last_failure.lock().await;
        match (self.discovered.load_full(), &*last_failure) {
            (Some(known), _) => Ok(known),
            (None, Some((time, cause))) if time.elapsed() < Duration::from_secs(1) => Err(cause.clone()),
            (None, _) => {
                let outcome = self.discover(&outbound::parse_url(issuer)?).await;
                outcome.inspect_err(|cause| *last_failure = Some((Instant::now(), cause.clone())))
            }
        }
    }

    /// Takes over the document of the same provider before a reload.
    pub fn inherit(&self, earlier: &Self) {
        if self.names == earlier.names && self.overrides == earlier.overrides {
            self.discovered.store(earlier.discovered.load_full());
        }
    }

    async fn discover(&self, issuer: &Url) -> Result<Arc<Discovery>, String> {
        // Overrides that are a whole document serve where the issuer's own address cannot be reached.
        let is_whole = ["issuer", "jwks_uri", "authorization_endpoint", "token_endpoint"]
            .map(|name| self.overrides.get(name));
        let (url, published) = match is_whole.iter().all(|member| member.is_some_and(Value::is_string)) {
            true => (issuer.clone(), self.overrides.clone()),
            false => self.find_document(issuer).await?,
        };
        let mut members = published.clone();
        members.extend(self.overrides.clone());
        members.retain(|_, value| !value.is_null());
        let named = members.get("issuer").and_then(Value::as_str).unwrap_or_default();
        if !self.names.iter().any(|name| name == named) {
            return Err(format!(
                "the discovery document at {url} is for the issuer {:?}; correct `issuer`, or add that to `aliases`",
                clip(named, 200)
            ));
        }
        let document = Arc::new(Discovery {
            members,
            published,
            overridden: self.overrides.keys().cloned().collect(),
            is_secure: issuer.scheme() == "https",
        });
        self.discovered.store(Some(document.clone()));
        Ok(document)
    }

    /// Goes on to the next address only if the server has no document at this one. An outage ends the search.
    async fn find_document(&self, issuer: &Url) -> Result<(Url, Claims), String> {
        let mut causes = Vec::new();
        for url in document_addresses(issuer) {
            match self.get_if_present(&url).await?.map(|bytes| json::parse_object(&bytes)) {
                Ok(Ok(members)) if members.contains_key("issuer") => return Ok((url, members)),
                Ok(Ok(_)) => causes.push(format!("the discovery document at {url} has no `issuer`")),
                Ok(Err(fault)) => causes.push(format!("the discovery document at {url} {fault}")),
                Err(cause) => causes.push(cause),
            }
        }
        let first = causes.into_iter().next().unwrap_or_default();
        Err(format!("{first}, and there is no OAuth server metadata (RFC 8414) either; check `issuer`"))
    }

    async fn get(&self, url: &Url) -> Result<Vec<u8>, String> {
        self.get_if_present(url).await?
    }

    /// The outer error is an outage, and the inner one is the server's refusal.
    async fn get_if_present(&self, url: &Url) -> Result<Result<Vec<u8>, String>, String> {
        let at_url = |cause| format!("{}: {cause}", &url[..url::Position::AfterPath]);
        let attempt = async {
            let mut request = self.http.client(url)?.get(url.clone()).header(ACCEPT, ACCEPTED_TYPES);
            if let Some(path) = &self.token_file {
                // Kubernetes replaces this file while we run.
                request = request.bearer_auth(
                    String::from_utf8_lossy(&read_in_background(path.clone(), MAX_SET_BYTES).await?).trim(),
                );
            }
            let response = request.send().await.map_err(outbound::describe)?;
            match response.status() {
                status if status.is_success() => outbound::read_body(response, MAX_SET_BYTES).await.map(Ok),
                status if outbound::is_outage(status) => Err(format!("the answer was {status}")),
                status => Ok(Err(at_url(format!("the answer was {status}")))),
            }
        };
        attempt.await.map_err(at_url)
    }
}

/// OpenID Connect Discovery 1.0 puts its name after the issuer's path, and RFC 8414 puts its own before it.
/// Some servers mix the two.
fn document_addresses(issuer: &Url) -> Vec<Url> {
    const OAUTH: &str = ".well-known/oauth-authorization-server";
    let mut before_path = issuer.clone();
    before_path.set_path(&format!("/{OAUTH}{}", issuer.path().trim_end_matches('/')));
    let openid = outbound::below(issuer, ".well-known/openid-configuration");
    let mut addresses = vec![openid, before_path, outbound::below(issuer, OAUTH)];
    addresses.dedup();
    addresses
}

pub struct Discovery {
    pub members: Claims,
    /// Without the overrides, which may be addresses that only we can reach.
    pub published: Claims,
    overridden: Vec<String>,
    is_secure: bool,
}

impl Discovery {
    pub fn endpoint(&self, member: &str) -> Result<Url, String> {
        let text = self.members.get(member).and_then(Value::as_str);
        let url =
            outbound::parse_url(text.ok_or_else(|| format!("the discovery document has no `{member}`"))?)?;
        if self.is_secure && url.scheme() != "https" && self.overridden.iter().all(|name| name != member) {
            return Err(format!("the discovery document of an https issuer gives a plain http `{member}`"));
        }
        Ok(url)
    }
}
