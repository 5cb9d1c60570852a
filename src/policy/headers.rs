//! The headers of an allowed request: what is set from the identity, and what is stripped.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde_json::Value;

use crate::config::{Checker, HeaderValue, KeyPath, Secret, model};
use crate::identity::header_text::{EncodedFields, HEADER_FIELDS, push_list, push_text};
use crate::identity::{ClaimName, ClaimsRead, Identity};
use crate::jwt::scalar_text;
use crate::reply::{HeaderChanges, HeaderText};
use crate::request::{Request, is_token};

const DEFAULT_PREFIX: &str = "x-auth-";
static DEFAULT_NAMES: LazyLock<Arc<[String]>> = LazyLock::new(|| field_names(DEFAULT_PREFIX));

/// These make some backends act on another method or path than the one that was judged.
pub const OVERRIDES: [&str; 5] =
    ["x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-rewrite-url"];

/// Setting one of these would change how the request is framed or where it goes.
const RESERVED: [&str; 6] = ["host", "content-length", "transfer-encoding", "connection", "upgrade", "te"];

/// Proxies and gRPC-Web clients set these, and none is an identity, whichever prefix they happen to start with.
const NOT_IDENTITY: [&str; 15] = [
    "x-forwarded-for",
    "x-forwarded-proto",
    "x-forwarded-protocol",
    "x-forwarded-scheme",
    "x-forwarded-ssl",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-server",
    "x-forwarded-prefix",
    "x-forwarded-method",
    "x-forwarded-uri",
    "x-forwarded-client-cert",
    "x-real-ip",
    "x-request-id",
    "x-user-agent",
];

#[derive(Clone, PartialEq)]
pub struct HeaderRules {
    prefix: String,
    /// The names for [`HEADER_FIELDS`].
    identity: Arc<[String]>,
    sends_identity: bool,
    from_hooks: Vec<String>,
    names_issuer: bool,
    from_claims: Vec<(String, ClaimName)>,
    for_backend: Vec<(String, String)>,
    /// The names in `for_backend` whose values come from the environment or from a file.
    secret: Vec<String>,
    for_client: Vec<(String, String)>,
    spared: Vec<String>,
}

impl HeaderRules {
    pub fn compile(
        written: &model::Binding,
        names_issuer: bool,
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Self {
        let prefix = header_name(
            written.header_prefix.as_deref().unwrap_or(DEFAULT_PREFIX),
            &at.key("header_prefix"),
            checker,
        );
        let (mut for_backend, mut secret) = (BTreeMap::new(), Vec::new());
        for (name, HeaderValue(value)) in &written.request_headers {
            let text = if let Secret::Literal(text) = value {
                text.clone()
            } else {
                secret.push(name.to_ascii_lowercase());
                checker.secret(&at.key("request_headers").key(name), value).unwrap_or_default()
            };
            for_backend.insert(name.clone(), text);
        }
        let claim_header = |(name, claim): (&String, _)| {
            let at = at.key("claim_headers").key(name);
            (header_name(name, &at, checker), ClaimName::compile(claim, &at, checker))
        };
        let rules = Self {
            secret,
            identity: if prefix == DEFAULT_PREFIX { DEFAULT_NAMES.clone() } else { field_names(&prefix) },
            sends_identity: written.identity_headers,
            from_hooks: Vec::new(),
            names_issuer,
            from_claims: written.claim_headers.iter().map(claim_header).collect(),
            for_backend: fixed(&for_backend, &at.key("request_headers"), checker),
            for_client: fixed(&written.response_headers, &at.key("response_headers"), checker),
            spared: written
                .keep_headers
                .iter()
                .map(|name| header_name(name, &at.key("keep_headers"), checker))
                .collect(),
            prefix,
        };
        let mut seen: Vec<&str> = Vec::new();
        for name in rules.own_names() {
            if seen.iter().any(|earlier| is_same(name, earlier)) {
                checker.error(at, format!("the header `{name}` is set twice; give one of them another name"));
            }
            if rules.spared.iter().any(|spared| is_same(spared, name)) {
                checker.error(
                    &at.key("keep_headers"),
                    format!("`{name}` is set here, so a client's copy cannot be kept"),
                );
            }
            seen.push(name);
        }
        rules
    }

    /// Bindings that say nothing about headers share one value, so that ten thousand of them stay small.
    pub(super) fn shared(self) -> Arc<Self> {
        static USUAL: LazyLock<[Arc<HeaderRules>; 2]> = LazyLock::new(|| {
            [false, true].map(|names_issuer| {
                Arc::new(HeaderRules {
                    prefix: DEFAULT_PREFIX.into(),
                    identity: DEFAULT_NAMES.clone(),
                    sends_identity: true,
                    from_hooks: Vec::new(),
                    names_issuer,
                    from_claims: Vec::new(),
                    for_backend: Vec::new(),
                    secret: Vec::new(),
                    for_client: Vec::new(),
                    spared: Vec::new(),
                })
            })
        });
        USUAL.iter().find(|usual| ***usual == self).cloned().unwrap_or_else(|| Arc::new(self))
    }

    pub(super) fn reserve_for_hooks(&mut self, mut names: Vec<String>) {
        names.sort_unstable();
        names.dedup();
        self.from_hooks = names;
    }

    /// The headers that the backend gets from us and never from the client.
    pub fn own_names(&self) -> impl Iterator<Item = &str> {
        let (mapped, fixed) =
            (self.from_claims.iter().map(|(name, _)| name), self.for_backend.iter().map(|(name, _)| name));
        self.identity_names().iter().chain(mapped).chain(fixed).chain(&self.from_hooks).map(String::as_str)
    }

    pub(super) fn claims_read(&self) -> ClaimsRead {
        self.from_claims.iter().flat_map(|(_, claim)| claim.sources()).collect()
    }

    fn identity_names(&self) -> &[String] {
        if self.sends_identity { &self.identity } else { &[] }
    }

    pub fn is_secret(&self, name: &str) -> bool {
        self.secret.iter().any(|secret| secret == name)
    }

    pub fn for_client(&self) -> &[(String, String)] {
        &self.for_client
    }

    /// Whether a backend could take this header of the client's for one of ours.
    pub fn is_forged(&self, name: &str) -> bool {
        // Most bindings own only names with an `x` in front, and most headers have none.
        let has_only_x = self.prefix.starts_with('x')
            && self.from_claims.len() + self.for_backend.len() + self.from_hooks.len() == 0;
        (!has_only_x || matches!(name.as_bytes(), [b'x' | b'X', ..])) && self.could_be_ours(name)
    }

    fn could_be_ours(&self, name: &str) -> bool {
        let has_prefix = starts_like(name, &self.prefix) || starts_like(name, "x-user-");
        let is_ours = (has_prefix && !NOT_IDENTITY.iter().any(|other| other.eq_ignore_ascii_case(name)))
            || OVERRIDES.iter().any(|ours| is_same(name, ours))
            || self.from_claims.iter().any(|(ours, _)| is_same(name, ours))
            || self.for_backend.iter().any(|(ours, _)| is_same(name, ours));
        (is_ours && !self.spared.iter().any(|spared| spared.eq_ignore_ascii_case(name)))
            || self.from_hooks.iter().any(|ours| is_same(name, ours))
    }

    pub fn changes<'a>(
        &'a self,
        request: &Request<'a>,
        identity: Option<&Identity>,
        domain_roles: &[&str],
    ) -> HeaderChanges<'a> {
        let borrow = |(name, value): &'a (String, String)| (Cow::from(name), Cow::from(value));
        let mut changes = HeaderChanges {
            set: Vec::with_capacity(
                self.identity.len() + self.from_claims.len() + self.for_backend.len() + 1,
            ),
            remove: Vec::with_capacity(self.identity.len() + 2),
            for_client: self.for_client.iter().map(borrow).collect(),
            cookies: Vec::new(),
        };
        for (name, value) in &self.for_backend {
            changes.set.push((name.into(), HeaderText::Plain(value.into())));
        }
        self.each_value(self.identity_names(), identity, domain_roles, |name, value| match value {
            Some(value) => changes.set.push((name.into(), value)),
            // Removed unseen: the proxy may be set to show us only some of the client's headers.
            None => changes.remove.push(name.into()),
        });
        for (name, _) in request.headers.iter().filter(|(name, _)| self.is_forged(name)) {
            changes.strip(name);
        }
        self.from_hooks.iter().for_each(|name| changes.strip(name));
        changes
    }

    /// Whether a hook would get the same headers under both.
    pub fn tell_hooks_alike(&self, other: &Self) -> bool {
        let Self {
            prefix,
            identity,
            from_hooks,
            names_issuer,
            from_claims,
            for_backend,
            spared,
            sends_identity: _,
            secret: _,
            for_client: _,
        } = self;
        (prefix, identity, from_hooks, names_issuer, from_claims, spared)
            == (
                &other.prefix,
                &other.identity,
                &other.from_hooks,
                &other.names_issuer,
                &other.from_claims,
                &other.spared,
            )
            && for_backend.iter().map(|(name, _)| name).eq(other.for_backend.iter().map(|(name, _)| name))
    }

    /// What a hook is told of the identity, also where the backend is told nothing.
    pub fn for_hook<'a>(
        &'a self,
        identity: Option<&Identity>,
        domain_roles: &[&str],
    ) -> Vec<(&'a str, String)> {
        let mut headers = Vec::new();
        self.each_value(&self.identity, identity, domain_roles, |name, value| {
            headers.extend(value.map(|value| (name, value.into())));
        });
        headers
    }

    /// Visits the identity's headers under these `names`, and then `claim_headers`. An empty value is `None`.
    fn each_value<'a>(
        &'a self,
        names: &'a [String],
        identity: Option<&Identity>,
        domain_roles: &[&str],
        mut visit: impl FnMut(&'a str, Option<HeaderText<'static>>),
    ) {
        let Some(identity) = identity else {
            let mapped = self.from_claims.iter().map(|(name, _)| name);
            return names.iter().chain(mapped).for_each(|name| visit(name, None));
        };
        let with_roles = (!domain_roles.is_empty()).then(|| EncodedFields::new(identity, domain_roles));
        let fields = with_roles.as_ref().unwrap_or_else(|| identity.encoded_fields());
        // The issuer comes last.
        let mut values = fields.values().take(HEADER_FIELDS.len() - usize::from(!self.names_issuer));
        for name in names {
            visit(name, values.next().flatten());
        }
        for (name, claim) in &self.from_claims {
            let text = claim.find_all(identity.claims()).map(|value| encode_claim(&value));
            visit(name, text.filter(|text| !text.is_empty()).map(|text| HeaderText::Plain(text.into())));
        }
    }
}

fn field_names(prefix: &str) -> Arc<[String]> {
    HEADER_FIELDS.iter().map(|field| format!("{prefix}{field}")).collect()
}

/// CGI and its heirs turn `-`, and PHP also `.`, into `_`, so to them all such spellings are one header.
#[inline(never)]
fn starts_like(name: &str, prefix: &str) -> bool {
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' };
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(|(a, b)| plain(a) == plain(b))
}

pub fn is_same(name: &str, other: &str) -> bool {
    name.len() == other.len() && starts_like(name, other)
}

pub fn header_name(name: &str, at: &KeyPath, checker: &mut Checker) -> String {
    let name = name.to_ascii_lowercase();
    if !is_token(&name) {
        checker.error(at, format!("{name:?} is not a valid header name"));
    } else if RESERVED.contains(&name.as_str()) {
        checker.error(at, format!("`{name}` belongs to the proxy and cannot be used here"));
    }
    name
}

fn fixed(headers: &BTreeMap<String, String>, at: &KeyPath, checker: &mut Checker) -> Vec<(String, String)> {
    let compile = |(name, value): (&String, &String)| {
        if value.chars().any(char::is_control) {
            checker.error(
                &at.key(name),
                "a header's value cannot hold a line break or another control character",
            );
        }
        (header_name(name, &at.key(name), checker), value.clone())
    };
    headers.iter().map(compile).collect()
}

fn encode_claim(value: &Value) -> String {
    let text = |value| scalar_text(value).unwrap_or_else(|| Value::to_string(value).into());
    let mut encoded = String::new();
    match value {
        Value::Array(items) => push_list(&mut encoded, items.iter().map(text)),
        single => push_text(&mut encoded, &text(single)),
    };
    encoded
}
