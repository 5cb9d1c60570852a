//! API keys, which are known only by their SHA-256, and the places in a request where one may be.

use std::sync::Arc;
use std::time::SystemTime;

use foldhash::{HashMap, HashSet};
use serde_json::json;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::{EmailTrust, Fingerprint, Identity, Mapping, fingerprint};
use crate::authorization::{BEARER, after_prefix};
use crate::config::{Checker, KeyPath, closest, model};
use crate::input::decode_leniently;
use crate::reply::{Denial, Reason};
use crate::request::Request;

pub const API_KEY_ISSUER: &str = "api_keys";
pub const API_KEY_HEADER: &str = "x-api-key";
/// What the keys that we make start with.
pub const API_KEY_PREFIX: &str = "pck_";
const USER_PREFIX: &str = "key:";

/// All of the file's keys. A lookup's timing can tell only of a digest, which gives nothing of a key away.
#[derive(Default)]
pub struct ApiKeys(HashMap<Fingerprint, ApiKey>);

pub struct ApiKey {
    pub name: String,
    pub identity: Arc<Identity>,
}

/// The keys that one binding lists.
pub struct AcceptedKeys {
    all: Arc<ApiKeys>,
    names: HashSet<String>,
}

/// A header that holds a key, or something that claims to be one.
pub struct PresentedKey<'a> {
    pub header: &'static str,
    key: Result<&'a ApiKey, Denial>,
}

impl ApiKeys {
    pub fn compile(config: &model::Config, checker: &mut Checker) -> Arc<Self> {
        let at = KeyPath::ROOT.key("api_keys");
        let claims = model::Claims::default();
        let mapping =
            Mapping::compile(API_KEY_ISSUER.into(), &claims, EmailTrust::OnlyVerified, &at, checker);
        let mut keys = Self::default();
        for (name, written) in &config.api_keys {
            let at = at.key(name);
            if name.is_empty() || name.contains(char::is_control) {
                checker.error(&at, "a name must be one line of text");
            }
            let expires = written.expires.as_deref().map(parse_time).transpose();
            let claims = json!({
                "sub": format!("{USER_PREFIX}{name}"), "exp": checker.accept(&at.key("expires"), expires),
                "groups": written.groups, "roles": written.roles, "scope": written.scopes, "attributes": written.attributes,
            });
            let claims = serde_json::from_value(claims).unwrap_or_default();
            let Ok(identity) = mapping.identity(&crate::jwt::Payload::of(&claims)) else {
                continue;
            };
            // A key with a fault keeps its name, so that the bindings which list it report nothing more.
            let digest = checker.accept(&at.key("sha256"), parse_digest(&written.sha256));
            let key = ApiKey { name: name.clone(), identity: identity.into() };
            if let Some(other) = keys.0.insert(digest.unwrap_or_else(|| fingerprint(name)), key) {
                checker.error(
                    &at.key("sha256"),
                    format!("`{}` is the same key; give each name a key of its own", other.name),
                );
                keys.0.insert(fingerprint(&other.name), other);
            }
        }
        keys.into()
    }

    /// Whether this is a key of the file, or looks like one of ours.
    pub(super) fn may_be(&self, text: &str, digest: &Fingerprint) -> bool {
        text.starts_with(API_KEY_PREFIX) || self.0.contains_key(digest)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.0.values().map(|key| key.name.as_str())
    }
}

/// The text stays out of the messages, since it may be the key itself.
fn parse_digest(text: &str) -> Result<Fingerprint, &'static str> {
    let mut digest = Fingerprint::default();
    match hex::decode_to_slice(text.trim(), &mut digest) {
        Err(_) if text.starts_with(API_KEY_PREFIX) => Err(
            "this is the key itself; write its SHA-256, which `portcullis keygen api-key` prints below the key",
        ),
        Err(_) => {
            Err("expected 64 hex digits; `printf %s \"$KEY\" | sha256sum` gives them for a key that you have")
        }
        Ok(()) if digest == fingerprint("") || digest == fingerprint("\n") => {
            Err("this is the SHA-256 of an empty key; the variable that you hashed was probably not set")
        }
        Ok(()) => Ok(digest),
    }
}

fn parse_time(text: &str) -> Result<i64, String> {
    let time = OffsetDateTime::parse(text, &Rfc3339).map(|time| time.unix_timestamp().max(0));
    time.map_err(|_| format!("`{text}` is not a time with its zone; write it like 2030-06-01T00:00:00Z"))
}

impl AcceptedKeys {
    /// `None` if the binding lists no key.
    pub fn compile(
        names: &[String],
        all: &Arc<ApiKeys>,
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Option<Self> {
        let known: HashSet<&str> = names.first().map(|_| all.names().collect())?;
        for name in names.iter().filter(|name| !known.contains(name.as_str())) {
            let mut known = Vec::from_iter(all.names());
            known.sort_unstable();
            let shown = if name.starts_with(API_KEY_PREFIX) {
                "that is the key itself; give its name in `api_keys` instead"
            } else {
                &format!("unknown API key `{name}`")
            };
            checker.error(at, format!("{shown}; {}", closest(name, known)));
        }
        Some(Self { all: all.clone(), names: names.iter().cloned().collect() })
    }

    pub fn all(&self) -> impl Iterator<Item = (&Fingerprint, &ApiKey)> {
        self.all.0.iter().filter(|(_, key)| self.names.contains(&key.name))
    }

    pub fn is_reserved(user: &str) -> bool {
        user.get(..USER_PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(USER_PREFIX))
    }

    /// In the order in which they count.
    pub fn presented<'a>(&'a self, request: &Request<'_>) -> impl Iterator<Item = PresentedKey<'a>> {
        let in_header = std::iter::once_with(|| self.in_own_header(request));
        in_header.chain(std::iter::once_with(|| self.in_authorization(request))).flatten()
    }

    fn in_own_header(&self, request: &Request<'_>) -> Option<PresentedKey<'_>> {
        let mut values =
            request.headers.all(API_KEY_HEADER).map(str::trim_ascii).filter(|value| !value.is_empty());
        let key = self.find(values.next()?);
        Some(PresentedKey {
            header: API_KEY_HEADER,
            key: if values.next().is_some() { Err(ambiguous()) } else { key },
        })
    }

    /// Whatever else is in this header is a token, or the application's own.
    fn in_authorization(&self, request: &Request<'_>) -> Option<PresentedKey<'_>> {
        let look_up = |secret: &str| {
            Some(self.find(secret)).filter(|found| found.is_ok() || secret.starts_with(API_KEY_PREFIX))
        };
        let read = |value: &str| match after_prefix(value.trim_ascii(), "basic ") {
            Some(encoded) => look_up(String::from_utf8_lossy(&decode_leniently(encoded)?).split_once(':')?.1),
            None => look_up(after_prefix(value.trim_ascii(), BEARER)?),
        };
        // Envoy joins repeated headers with commas, and a backend might read any of them.
        let values = || request.headers.all("authorization").flat_map(|line| line.split(','));
        let key = values().find_map(read)?;
        Some(PresentedKey {
            header: "authorization",
            key: if values().nth(1).is_some() { Err(ambiguous()) } else { key },
        })
    }

    fn find(&self, secret: &str) -> Result<&ApiKey, Denial> {
        self.accept(self.all.0.get(&fingerprint(secret)))
    }

    fn accept<'a>(&self, key: Option<&'a ApiKey>) -> Result<&'a ApiKey, Denial> {
        match key {
            Some(key) if self.names.contains(&key.name) => Ok(key),
            Some(ApiKey { name, .. }) => Err(Reason::InvalidToken
                .because(format!("the API key `{name}` is not in this binding's `api_keys`"))),
            None => Err(Reason::InvalidToken.because("the API key is not one of the file's")),
        }
    }

    /// As if the request had carried the key of this name. Only dry runs use it.
    pub fn assume(&self, name: &str) -> PresentedKey<'_> {
        PresentedKey {
            header: API_KEY_HEADER,
            key: self.accept(self.all.0.values().find(|key| key.name == name)),
        }
    }

    /// Rules and backends know a key by its user, so nobody else may have such a name.
    pub fn check_not_posing(identity: &Identity) -> Result<(), Denial> {
        match Self::is_reserved(&identity.user) {
            true => Err(Reason::InvalidToken
                .because("the user's id starts with `key:`, which is kept for API keys here")),
            false => Ok(()),
        }
    }
}

impl PresentedKey<'_> {
    pub fn identity(self, now: SystemTime) -> Result<Arc<Identity>, Denial> {
        let ApiKey { name, identity } = self.key?;
        match crate::clock::since_epoch(now).as_secs() < identity.ends_at {
            true => Ok(identity.clone()),
            false => Err(Reason::TokenExpired.because(format!("the API key `{name}` has expired"))),
        }
    }
}

fn ambiguous() -> Denial {
    Reason::InvalidToken.because("the header with the API key holds more than one value")
}
