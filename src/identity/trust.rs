//! The issuers that one binding trusts, and the way from a request's token to an identity.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::SystemTime;

use super::introspection::Introspection;
use super::issuer::Verified;
use super::{ApiKeys, FoundTokens, Identity, Issuer, Issuers, ResourceIdentifiers, TokenLocation};
use super::{TokenCache, fingerprint};
use crate::authorization::DPOP;
use crate::config::{Checker, KeyPath, closest, model};
use crate::jwt::{Claims, Decoded, Unverified, check_length, claimed_issuer, looks_like_jwt};
use crate::reply::{Denial, Reason, clip};
use crate::request::{Networks, Request, query};

pub struct TrustedIssuers {
    issuers: Vec<Arc<Issuer>>,
    audiences: Option<Vec<String>>,
    /// The binding lists them itself. A shared list says nothing about which resource this one is.
    has_own_audiences: bool,
    /// The identifier of the binding's own `resource`.
    resource: Option<String>,
    /// Every issuer's places: headers, then the query, then cookies.
    locations: Vec<TokenLocation>,
    /// Set where an issuer has `introspection`, since no API key may be sent to it.
    api_keys: Option<Arc<ApiKeys>>,
}

/// A token, and how it came.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub token: &'a str,
    pub location: &'a TokenLocation,
    /// It was found as `DPoP` in the place that is written as `Bearer`.
    pub is_dpop: bool,
    pub request: &'a Request<'a>,
    pub load_balancers: &'a Networks,
}

impl TrustedIssuers {
    pub fn compile(
        binding: &model::Binding,
        (all, api_keys): (&Issuers, &Arc<ApiKeys>),
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Self {
        let issuers: Vec<Arc<Issuer>> = match &binding.issuers {
            None => {
                if all.len() > 1 {
                    checker
                        .error(at, "the file has several issuers; list those trusted here under `issuers`");
                }
                all.values().cloned().collect()
            }
            Some(names) => {
                let mut find = |name: &String| {
                    let mend = || {
                        format!("unknown issuer `{name}`; {}", closest(name, all.keys().map(String::as_str)))
                    };
                    checker.accept(&at.key("issuers"), all.get(name).cloned().ok_or_else(mend))
                };
                names.iter().filter_map(&mut find).collect()
            }
        };
        if let Some(audiences) = &binding.audiences {
            checker.names(&at.key("audiences"), audiences);
        }
        let mut locations: Vec<TokenLocation> = Vec::with_capacity(1);
        for location in issuers.iter().flat_map(|issuer| &issuer.locations) {
            if !locations.contains(location) {
                // `Bearer x` belongs to the place with that prefix, even if one without it is listed first.
                let shadowing = locations.iter().position(|earlier| shadows(earlier, location));
                locations.insert(shadowing.unwrap_or(locations.len()), location.clone());
            }
        }
        locations.sort_by_key(|location| match location {
            TokenLocation::Header { .. } => 0,
            TokenLocation::Query { .. } => 1,
            TokenLocation::Cookie { .. } => 2,
        });
        let has_own_audiences = binding.audiences.is_some() && !binding.inherits_audiences;
        check_prefixes(&issuers, &at.key("issuers"), checker);
        let api_keys = issuers.iter().any(|issuer| issuer.introspection.is_some()).then(|| api_keys.clone());
        Self {
            issuers,
            audiences: binding.audiences.clone(),
            has_own_audiences,
            resource: None,
            locations,
            api_keys,
        }
    }

    pub fn for_resource(self, identifier: Option<String>) -> Self {
        Self { resource: identifier, ..self }
    }

    pub fn issuers(&self) -> &[Arc<Issuer>] {
        &self.issuers
    }

    /// What each place holds, in the order in which they count.
    pub fn presented<'a>(&'a self, request: &'a Request<'_>) -> impl Iterator<Item = FoundTokens<'a>> {
        self.locations.iter().filter_map(|location| location.look(request))
    }

    /// The request's path and query without the parameters that hold tokens.
    pub fn without_query_tokens<'r>(&self, target: &'r str) -> Cow<'r, str> {
        self.locations.iter().fold(target.into(), |target, location| match location {
            TokenLocation::Query { name } => query::without(&target, name).into(),
            _ => target,
        })
    }

    pub fn header_names(&self) -> impl Iterator<Item = &str> {
        self.locations.iter().filter_map(|location| {
            if let TokenLocation::Header { name, .. } = location { Some(name.as_str()) } else { None }
        })
    }

    /// Whether a backend could mistake this token for one that we verified.
    pub fn is_named_by(&self, token: &str, cache: &TokenCache) -> bool {
        if self.api_keys.is_some() && !looks_like_jwt(token) {
            return self
                .introspecting(token)
                .is_some_and(|(_, introspection)| !introspection.prefix.is_empty());
        }
        let is_trusted = |iss: &str| self.issuers.iter().any(|issuer| issuer.is_called(iss));
        match cache.get(&fingerprint(token)) {
            Some(known) => is_trusted(&known.iss),
            None => claimed_issuer(token).is_some_and(|iss| is_trusted(&iss)),
        }
    }

    /// Whether an issuer would be asked about it, so that a backend may ask too and hear that it is active.
    pub fn is_opaque(&self, token: &str) -> bool {
        self.api_keys.is_some() && !looks_like_jwt(token) && self.introspecting(token).is_some()
    }

    fn introspecting(&self, token: &str) -> Option<(&Arc<Issuer>, &Introspection)> {
        let mut all = self.issuers.iter().filter_map(|issuer| Some((issuer, issuer.introspection.as_ref()?)));
        all.find(|(_, introspection)| token.starts_with(&introspection.prefix))
    }

    /// What the token is bound to is for the caller to check.
    pub async fn identify(
        &self,
        presented: Presented<'_>,
        cache: &Arc<TokenCache>,
        resources: &ResourceIdentifiers,
        now: SystemTime,
    ) -> Result<Arc<Identity>, Denial> {
        let Presented { token, location, .. } = presented;
        check_length(token)?;
        let key = fingerprint(token);
        let known = cache.get(&key);
        if let Some(api_keys) = self.api_keys.as_ref().filter(|_| !looks_like_jwt(token)) {
            let found = self
                .introspecting(token)
                .filter(|(issuer, _)| presented.is_taken_by(issuer) && !api_keys.may_be(token, &key));
            let (issuer, introspection) = found.ok_or_else(|| {
                Reason::InvalidToken.because(
                    "the token is no JWT, and no issuer's `introspection` is for it, or it is an API key",
                )
            })?;
            let admit = |verified: &Verified| {
                presented.check_scheme(issuer, self.admit(issuer, verified, resources, now)?)
            };
            if let Some(verified) = known.as_ref().and_then(|known| known.reading_for(issuer, now)) {
                return admit(verified);
            }
            // Without an `iss`, no other binding takes the entry for a JWT of its own issuer.
            let (cache, address) =
                (cache.clone(), presented.request.client_address(presented.load_balancers));
            let remember = move |verified: Arc<Verified>| cache.add(key, "".into(), (*verified).clone());
            return admit(&*Box::pin(introspection.ask(issuer, (token, key), address, remember)).await?);
        }
        let decoded = known.is_none().then(|| Decoded::new(token)).transpose()?;
        let parsed = decoded.as_ref().map(Decoded::parse).transpose()?;
        let iss = match &known {
            Some(known) => &*known.iss,
            None => parsed.as_ref().map_or("", Unverified::issuer),
        };
        let mut refusal = None;
        for issuer in &self.issuers {
            let Some(name) = issuer.name_like(iss).filter(|_| presented.is_taken_by(issuer)) else {
                continue;
            };
            let admit = |verified: &_| self.admit(issuer, verified, resources, now);
            let outcome = match known.as_ref().and_then(|known| known.reading_for(issuer, now)) {
                Some(verified) => admit(verified),
                None => {
                    let verify = async {
                        match &parsed {
                            Some(parsed) => issuer.verify(parsed, now).await,
                            None => issuer.verify(&Decoded::new(token)?.parse()?, now).await,
                        }
                    };
                    // Boxed, so that the future of a known token stays small.
                    Box::pin(verify).await.and_then(|verified| {
                        let outcome = admit(&verified);
                        cache.add(key, name.clone(), verified);
                        outcome
                    })
                }
            };
            match outcome {
                Ok(identity) => return presented.check_scheme(issuer, identity),
                Err(denial) => refusal = Some(more_telling(refusal, denial)),
            }
        }
        Err(refusal.unwrap_or_else(|| self.no_issuer_for(iss, Some(location))))
    }

    /// The identity that a good token with these claims would give. Only dry runs use it.
    pub fn assume(
        &self,
        claims: &Claims,
        resources: &ResourceIdentifiers,
        now: SystemTime,
    ) -> Result<Arc<Identity>, Denial> {
        let iss = claims.get("iss").map(|iss| iss.as_str().unwrap_or_default());
        let mut refusal = None;
        for issuer in self.issuers.iter().filter(|issuer| iss.is_none_or(|iss| issuer.is_called(iss))) {
            let audiences = self.audiences_of(issuer);
            match issuer
                .assume(claims.clone(), audiences, now)
                .and_then(|token| self.admit(issuer, &token, resources, now))
            {
                Ok(identity) => return Ok(identity),
                Err(denial) => refusal = Some(more_telling(refusal, denial)),
            }
        }
        Err(refusal.unwrap_or_else(|| self.no_issuer_for(iss.unwrap_or_default(), None)))
    }

    fn admit(
        &self,
        issuer: &Issuer,
        token: &Verified,
        resources: &ResourceIdentifiers,
        now: SystemTime,
    ) -> Result<Arc<Identity>, Denial> {
        let listed = self.audiences_of(issuer);
        if listed.is_empty() {
            return Err(Reason::InvalidToken.because(format!(
                "the issuer `{}` has no `audiences`, so it accepts no bearer token; list them there, or set \
                 `issuers: []` on the binding if this token is the application's own",
                issuer.name
            )));
        }
        let identity = issuer.admit(token, listed, now)?;
        let is_ours = |audience: &str| {
            listed.iter().any(|own| own == audience)
                && !resources.is_foreign(audience, self.resource.as_deref())
        };
        if !self.has_own_audiences && !token.validity.audiences().any(is_ours) {
            return Err(Reason::InvalidToken.because(
                "the token's `aud` is the resource of another binding; to accept it here too, list it in this \
                 binding's own `audiences`",
            ));
        }
        Ok(identity)
    }

    /// A token of this issuer is accepted here just when it names one of these.
    pub fn accepted_audiences<'a>(
        &'a self,
        issuer: &'a Issuer,
        resources: &ResourceIdentifiers,
    ) -> Vec<&'a str> {
        let Self { has_own_audiences, resource, issuers: _, audiences: _, locations: _, api_keys: _ } = self;
        let listed = self.audiences_of(issuer).iter().map(String::as_str);
        listed
            .filter(|audience| *has_own_audiences || !resources.is_foreign(audience, resource.as_deref()))
            .collect()
    }

    pub fn locations(&self) -> &[TokenLocation] {
        &self.locations
    }

    fn audiences_of<'a>(&'a self, issuer: &'a Issuer) -> &'a [String] {
        issuer.written.audiences.as_ref().map_or(&[], |own| self.audiences.as_ref().unwrap_or(own))
    }

    fn no_issuer_for(&self, iss: &str, location: Option<&TokenLocation>) -> Denial {
        let expected: Vec<&String> = self.issuers.iter().map(|issuer| &issuer.written.issuer).collect();
        Reason::InvalidToken.because(
            match (self.issuers.iter().find(|issuer| issuer.is_called(iss)), location) {
                (Some(issuer), Some(location)) => {
                    format!("tokens of `{}` are not taken from {location}", issuer.name)
                }
                _ if expected.is_empty() => "this binding trusts no issuer, so it accepts no token".into(),
                _ => format!("`iss` is {:?}; expected one of {expected:?}", clip(iss, 300)),
            },
        )
    }
}

impl Presented<'_> {
    fn is_taken_by(&self, issuer: &Issuer) -> bool {
        issuer.locations.contains(self.location) || (lists_dpop(issuer) && self.is_dpop)
    }

    /// RFC 9449, section 7.1. An issuer that lists the scheme in `token_from` takes it for a plain prefix.
    fn check_scheme(&self, issuer: &Issuer, identity: Arc<Identity>) -> Result<Arc<Identity>, Denial> {
        let has_key =
            || identity.confirmation.as_ref().is_some_and(|bound| bound.has_key() || bound.is_ignored);
        match self.is_dpop && !has_key() && !lists_dpop(issuer) {
            true => Err(Reason::InvalidToken
                .because("the token came as `DPoP`, but has no `cnf.jkt`; send it as `Bearer`")),
            false => Ok(identity),
        }
    }
}

fn lists_dpop(issuer: &Issuer) -> bool {
    issuer.locations.iter().any(|location| location.is_authorization(DPOP))
}

/// An opaque token names no issuer, and must never go to the wrong one.
fn check_prefixes(issuers: &[Arc<Issuer>], at: &KeyPath, checker: &mut Checker) {
    let prefixes =
        || issuers.iter().filter_map(|issuer| Some((&issuer.name, &issuer.introspection.as_ref()?.prefix)));
    for (name, prefix) in prefixes() {
        if let Some((other, _)) =
            prefixes().find(|(other, longer)| other != &name && longer.starts_with(prefix))
        {
            let mend = "give each an `introspection.prefix`, of which neither starts the other";
            return checker
                .error(at, format!("an opaque token of `{other}` could be sent to `{name}`; {mend}"));
        }
    }
}

fn shadows(earlier: &TokenLocation, later: &TokenLocation) -> bool {
    matches!((earlier, later), (TokenLocation::Header { name, prefix }, TokenLocation::Header { name: other, prefix: longer })
        if name == other && longer.starts_with(prefix))
}

/// Among issuers that share an `iss`, "expired" or "try later" says more than another's "not mine".
fn more_telling(first: Option<Denial>, next: Denial) -> Denial {
    first
        .filter(|first| first.reason != Reason::InvalidToken || next.reason == Reason::InvalidToken)
        .unwrap_or(next)
}
