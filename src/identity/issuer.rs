//! One trusted issuer: its settings, and the checks that its tokens must pass.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use serde_json::Value;

use super::claims::{EmailTrust, Mapping};
use super::introspection::Introspection;
use super::{ClaimName, Confirmation, Identity, TokenLocation, issue_time};
use crate::config::{Checker, KeyPath, model};
use crate::jwt::{
    BorrowedClaims, Claims, Decoded, Discovery, Json, KeySet, KeySource, KeyStore, Location, Payload,
    ProviderClient, Unverified, Validity, is_logout_token, is_symmetric,
};
use crate::outbound::{self, HttpClient, Roots};
use crate::reply::{Denial, Reason, clip};

pub type Issuers = BTreeMap<String, Arc<Issuer>>;

pub struct Issuer {
    pub name: Arc<str>,
    /// Its `issuer` and `aliases`, which its cached tokens share.
    iss_values: Vec<Arc<str>>,
    pub keys: KeyStore,
    /// For a login's calls to the provider.
    pub http: HttpClient,
    remote: Arc<ProviderClient>,
    pub locations: Vec<TokenLocation>,
    pub written: model::Issuer,
    /// New for each change of settings, so that no cached token outlives the ones it was read under.
    id: u64,
    /// The contents of the secrets and the files that `written` names.
    pub material: [Option<Vec<u8>>; 4],
    pub introspection: Option<Introspection>,
    audience_claim: ClaimName,
    pub mapping: Mapping,
}

#[derive(Clone, Copy)]
enum Voucher {
    /// A key of this generation.
    Keys(u64),
    /// An answer of the provider's, which is believed until then.
    Introspection(SystemTime),
}

/// A token with a good signature, or that the provider calls active, and with well-formed claims.
#[derive(Clone)]
pub struct Verified {
    pub issuer_id: u64,
    pub identity: Arc<Identity>,
    vouched_by: Voucher,
    has_required_type: bool,
    pub(super) validity: Validity,
}

impl Issuer {
    /// An issuer whose settings have not changed is carried over, with its keys and cached tokens.
    pub fn compile(
        name: &str,
        written: &model::Issuer,
        earlier: &Issuers,
        checker: &mut Checker,
    ) -> Arc<Self> {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let at = KeyPath::ROOT.key("issuers").key(name);
        check_settings(written, &at, checker);
        let material = [
            written
                .secret
                .as_ref()
                .and_then(|secret| checker.exact_secret(&at.key("secret"), secret))
                .map(Into::into),
            written.ca_file.as_ref().and_then(|file| checker.read_deployed_file(&at.key("ca_file"), file)),
            written.jwks_file.as_ref().and_then(|file| checker.read_file(&at.key("jwks_file"), file)),
            (written.introspection.as_ref())
                .and_then(|client| {
                    checker.secret(&at.key("introspection").key("client_secret"), &client.client_secret)
                })
                .map(Into::into),
        ];
        let name: Arc<str> = name.into();
        let [_, ca, _, client_secret] = &material;
        let roots = ca.as_ref().and_then(|pem| checker.accept(&at.key("ca_file"), Roots::parse(pem)));
        let names: Vec<String> = [&written.issuer].into_iter().chain(&written.aliases).cloned().collect();
        let iss_values = names.iter().map(|name| name.as_str().into()).collect();
        let token_file = written.token_file.as_ref().map(|file| checker.resolve(file));
        let remote = Arc::new(
            ProviderClient::new(HttpClient::trusting(roots.clone()).following_redirects(), names, token_file)
                .with_overrides(written.discovery_overrides.clone()),
        );
        earlier.values().for_each(|old| remote.inherit(&old.remote));
        let issuer = Self {
            keys: key_store(&name, written, &material, remote.clone(), earlier, &at, checker),
            http: HttpClient::trusting(roots),
            remote,
            locations: TokenLocation::compile_all(
                written.token_from.as_ref(),
                &at.key("token_from"),
                checker,
            ),
            id: IDS.fetch_add(1, Ordering::Relaxed),
            audience_claim: ClaimName::or_default(
                written.audience_claim.as_ref(),
                "aud",
                &at.key("audience_claim"),
                checker,
            ),
            mapping: Mapping::compile(
                name.clone(),
                &written.claims,
                email_trust(written, &at, checker),
                &at,
                checker,
            )
            .with_hierarchy(&written.scope_implies),
            introspection: (written.introspection.as_ref()).map(|client| {
                Introspection::compile(client, client_secret.as_deref(), &at.key("introspection"), checker)
            }),
            written: written.clone(),
            material,
            name,
            iss_values,
        };
        let same = earlier
            .get(&*issuer.name)
            .filter(|old| old.written == *written && old.material == issuer.material);
        same.cloned().unwrap_or_else(|| Arc::new(issuer))
    }

    pub fn is_called(&self, iss: &str) -> bool {
        self.name_like(iss).is_some()
    }

    /// Its own copy of `iss`, if it is called that.
    pub(super) fn name_like(&self, iss: &str) -> Option<&Arc<str>> {
        self.iss_values.iter().find(|own| ***own == *iss)
    }

    /// Whether a cached token was verified under these settings and the keys in force now.
    pub(super) fn is_still_valid(&self, verified: &Verified, now: SystemTime) -> bool {
        verified.issuer_id == self.id
            && match verified.vouched_by {
                Voucher::Keys(generation) => {
                    self.keys.with_current(|keys| keys.generation == generation).unwrap_or(false)
                }
                Voucher::Introspection(until) => {
                    now < until && crate::clock::since_epoch(now).as_secs() < verified.identity.ends_at
                }
            }
    }

    /// An opaque token has no header, so `token_type` does not apply to it.
    pub(super) fn read_introspected(
        &self,
        token: &str,
        answer: Claims,
        now: SystemTime,
    ) -> Result<Verified, Denial> {
        let until =
            now + self.introspection.as_ref().map_or(Duration::ZERO, |introspection| introspection.lifetime);
        let issued_at = |claimed| issue_time::of_token(token, claimed, now, self.written.clock_skew.0);
        self.read(&Payload::of(&answer), Voucher::Introspection(until), true, issued_at)
    }

    pub fn requires_token_type(&self) -> bool {
        self.written.token_type.is_some()
    }

    pub fn url(&self) -> &str {
        &self.written.issuer
    }

    pub async fn discovery(&self) -> Result<Arc<Discovery>, String> {
        self.remote.discovery(self.url()).await
    }

    pub(super) async fn verify(&self, token: &Unverified<'_>, now: SystemTime) -> Result<Verified, Denial> {
        let key_generation = self.check_signature(token).await?;
        // RFC 8725, section 2.8: a logout token has all that an ID token has, but lets nobody in.
        if is_logout_token(&token.payload.claims) {
            return Err(invalid("the token is a logout token".into()));
        }
        let has_required_type = self.has_required_type(token.header("typ"), &token.payload.claims);
        let issued_at =
            |claimed| issue_time::of_token(token.signed_text, claimed, now, self.written.clock_skew.0);
        self.read(&token.payload, Voucher::Keys(key_generation), has_required_type, issued_at)
    }

    /// The claims of a token that the provider sent to our login client. Not every kind has an `exp`, so the
    /// caller must require one where it is due.
    pub async fn verify_for_client(
        &self,
        token: &str,
        client_id: &str,
        now: SystemTime,
    ) -> Result<Claims, Denial> {
        let decoded = Decoded::new(token)?;
        let token = decoded.parse()?;
        if !self.is_called(token.issuer()) {
            return Err(invalid(format!(
                "`iss` is {:?}; expected {:?}",
                clip(token.issuer(), 300),
                self.url()
            )));
        }
        self.check_signature(&token).await?;
        Validity::read_without_requiring_exp(&token.payload.claims, token.payload.claims.get("aud"))?.check(
            &[client_id.to_owned()],
            now,
            self.written.clock_skew.0,
        )?;
        Ok(token.payload.to_claims())
    }

    /// OpenID Connect Core 1.0, section 5.3.2. Older providers leave out `iss` and `aud`.
    pub async fn verify_userinfo(
        &self,
        text: &str,
        client_id: &str,
        now: SystemTime,
    ) -> Result<Claims, Denial> {
        let decoded = Decoded::new(text)?;
        let token = decoded.parse()?;
        self.check_signature(&token).await?;
        if token.payload.claims.contains_key("iss") && !self.is_called(token.issuer()) {
            return Err(invalid("its `iss` is another issuer".into()));
        }
        let (mut validity, client) = (
            Validity::read_without_requiring_exp(&token.payload.claims, token.payload.claims.get("aud"))?,
            [client_id.to_owned()],
        );
        if !token.payload.claims.contains_key("aud") {
            validity.assume_audiences(&client);
        }
        validity.check(&client, now, self.clock_skew()).map(|()| token.payload.to_claims())
    }

    pub fn clock_skew(&self) -> Duration {
        self.written.clock_skew.0
    }

    pub fn put_audiences(&self, audiences: &[&str], claims: &mut Claims) {
        self.audience_claim.insert_into(claims, audiences.into());
    }

    pub fn has_audience(&self, audience: &str) -> bool {
        self.written.audiences.iter().flatten().any(|listed| listed == audience)
    }

    /// For claims that `verify_for_client` accepted and a session has kept.
    pub fn identity_of_session(&self, claims: Claims) -> Result<Identity, Denial> {
        if !claims.get("iss").and_then(Value::as_str).is_some_and(|iss| self.is_called(iss)) {
            return Err(invalid("the session is from another issuer".into()));
        }
        self.mapping.identity(&Payload::of(&claims))
    }

    async fn check_signature(&self, token: &Unverified<'_>) -> Result<u64, Denial> {
        let is_allowed = match &self.written.algorithms {
            Some(allowed) => allowed.contains(&token.algorithm),
            None => is_symmetric(token.algorithm) == self.written.secret.is_some(),
        };
        if !is_allowed {
            return Err(invalid(format!("`alg` {} is not allowed", token.header("alg").unwrap_or_default())));
        }
        self.keys.check_signature(token).await
    }

    /// Reads claims that nobody signed, for `explain`. What they leave out is taken to be in order.
    pub(super) fn assume(
        &self,
        mut claims: Claims,
        audiences: &[String],
        now: SystemTime,
    ) -> Result<Verified, Denial> {
        claims.entry("exp").or_insert(u32::MAX.into());
        let is_dated = claims.contains_key("iat");
        let issued_at = |claimed| match is_dated {
            true => issue_time::at_first_sight(claimed, now, self.written.clock_skew.0),
            false => u64::MAX,
        };
        claims.entry("iat").or_insert(u32::MAX.into());
        let has_audience = self.audience_claim.find(&claims).is_some();
        let payload = Payload::of(&claims);
        let has_required_type = !claims.contains_key("typ") || self.has_required_type(None, &payload.claims);
        let mut verified = self.read(&payload, Voucher::Keys(0), has_required_type, issued_at)?;
        if !has_audience {
            verified.validity.assume_audiences(audiences);
        }
        Ok(verified)
    }

    fn read(
        &self,
        payload: &Payload<'_>,
        vouched_by: Voucher,
        has_required_type: bool,
        issued_at: impl FnOnce(u64) -> u64,
    ) -> Result<Verified, Denial> {
        let (claims, audience) = (&payload.claims, self.audience_claim.find(&payload.claims));
        let validity = match vouched_by {
            Voucher::Keys(_) => Validity::read(claims, audience)?,
            Voucher::Introspection(_) => Validity::read_without_requiring_exp(claims, audience)?,
        };
        let bound_to = claims.get("cnf").filter(|claim| !claim.is_null());
        let confirmation =
            bound_to.map(|claim| Confirmation::read(claim, self.written.ignore_token_binding)).transpose()?;
        let mut identity = self.mapping.identity(payload)?;
        identity.confirmation = confirmation.map(Box::new);
        identity.issued_at = issued_at(identity.issued_at);
        let identity = Arc::new(identity);
        Ok(Verified { issuer_id: self.id, identity, vouched_by, has_required_type, validity })
    }

    fn has_required_type(&self, header: Option<&str>, claims: &BorrowedClaims<'_>) -> bool {
        // The header is a media type: its case does not count, nor does `application/` (RFC 7515, 4.1.9).
        let media_type = |text: &str| text.to_ascii_lowercase().trim_start_matches("application/").to_owned();
        // Keycloak's access tokens have `typ: DPoP` in place of `Bearer` when they are bound to a key.
        let is_proved = || {
            !self.written.ignore_token_binding
                && claims.get("cnf").is_some_and(|cnf| cnf.member("jkt").is_some())
        };
        self.written.token_type.as_deref().is_none_or(|required| {
            header.map(media_type) == Some(media_type(required))
                || claims.get("typ").and_then(Json::text).is_some_and(|typ| {
                    typ == required || (required == "Bearer" && typ == "DPoP" && is_proved())
                })
        })
    }

    /// The checks that depend on the binding or the time, and so run on every request.
    pub(super) fn admit(
        &self,
        token: &Verified,
        audiences: &[String],
        now: SystemTime,
    ) -> Result<Arc<Identity>, Denial> {
        if !token.has_required_type {
            let required = self.written.token_type.as_deref().unwrap_or_default();
            return Err(invalid(format!("the token's `typ` is not {required:?}")));
        }
        token.validity.check(audiences, now, self.written.clock_skew.0)?;
        Ok(token.identity.clone())
    }
}

fn invalid(cause: String) -> Denial {
    Reason::InvalidToken.because(cause)
}

fn email_trust(written: &model::Issuer, at: &KeyPath, checker: &mut Checker) -> EmailTrust {
    if written.require_email_verified && written.trust_unverified_email {
        checker.error(
            &at.key("trust_unverified_email"),
            "this contradicts `require_email_verified`; remove one of them",
        );
    }
    match (written.require_email_verified, written.trust_unverified_email) {
        (true, _) => EmailTrust::OnlyVerified,
        (false, false) => EmailTrust::UnlessUnverified,
        (false, true) => EmailTrust::Always,
    }
}

fn check_settings(written: &model::Issuer, at: &KeyPath, checker: &mut Checker) {
    if written.issuer.is_empty() || written.aliases.iter().any(String::is_empty) {
        checker.error(&at.key("issuer"), "an issuer or an alias is empty");
    }
    if let Some(audiences) = &written.audiences {
        checker.names(&at.key("audiences"), audiences);
    }
    let sources = [written.jwks_url.is_some(), written.jwks_file.is_some(), written.secret.is_some()];
    if sources.into_iter().filter(|&is_set| is_set).count() > 1 {
        checker.error(at, "set at most one of `jwks_url`, `jwks_file` and `secret`");
    }
    if let Some(algorithms) = &written.algorithms {
        if algorithms.is_empty() {
            checker.error(&at.key("algorithms"), "the list is empty; name an algorithm, or remove the key");
        }
        if algorithms.iter().any(|&algorithm| is_symmetric(algorithm) != written.secret.is_some()) {
            checker.error(
                &at.key("algorithms"),
                "HS256, HS384 and HS512 need `secret`, and only they can use it",
            );
        }
    }
    for (name, value) in &written.discovery_overrides {
        let at = at.key("discovery_overrides").key(name);
        if (name.ends_with("_endpoint") || name == "jwks_uri") && !value.is_null() {
            checker.endpoint(&at, value.as_str().unwrap_or_default());
        } else if name == "issuer"
            && !written.aliases.iter().chain([&written.issuer]).any(|known| value == known)
        {
            checker.error(&at, "this must be the same as `issuer`, or as one of `aliases`");
        } else if value.as_str().is_some_and(|text| text.starts_with("http")) && name != "issuer" {
            let known = [
                "authorization_endpoint",
                "token_endpoint",
                "userinfo_endpoint",
                "end_session_endpoint",
                "jwks_uri",
            ];
            checker.warn(
                &at,
                format!("Portcullis reads no such address; {}", crate::config::closest(name, known)),
            );
        }
    }
    for (scope, implied) in &written.scope_implies {
        checker.names(&at.key("scope_implies").key(scope), implied);
        if let Some(scope) = implied.iter().chain([scope]).find(|scope| scope.contains(char::is_whitespace)) {
            checker.error(
                &at.key("scope_implies"),
                format!("`{scope}` has a space in it; list each scope by itself"),
            );
        }
    }
    if written.jwks_refresh.0 < Duration::from_millis(100) {
        checker.error(&at.key("jwks_refresh"), "the shortest interval is 100ms");
    }
}

fn key_store(
    name: &Arc<str>,
    written: &model::Issuer,
    [secret, _, key_file, _]: &[Option<Vec<u8>>; 4],
    remote: Arc<ProviderClient>,
    earlier: &Issuers,
    at: &KeyPath,
    checker: &mut Checker,
) -> KeyStore {
    let location = if let Some(file) = &written.jwks_file {
        let parsed =
            key_file.as_ref().and_then(|bytes| checker.accept(&at.key("jwks_file"), KeySet::parse(bytes)));
        parsed.map(|_| Location::File(checker.resolve(file)))
    } else if let Some(url) = &written.jwks_url {
        checker.endpoint(&at.key("jwks_url"), url).map(Location::Url)
    } else if written.secret.is_some() {
        if secret.as_ref().is_some_and(|secret| secret.len() < 32) {
            checker.warn(&at.key("secret"), "a secret of under 32 bytes can be guessed from one token");
        }
        None
    } else if outbound::parse_url(&written.issuer).is_ok() {
        checker.endpoint(&at.key("issuer"), &written.issuer).map(Location::Discovered)
    } else {
        checker.error(
            &at.key("issuer"),
            "discovery needs an http or https URL here; otherwise set `jwks_url` or `jwks_file`",
        );
        None
    };
    // Without a secret there is no location only after an error, and then this store is never used.
    let Some(location) = location else {
        return KeyStore::from_secret(secret.as_deref().unwrap_or_default());
    };
    let source = KeySource { location, remote };
    let timing = (written.jwks_refresh.0, written.jwks_max_stale.0);
    // A file is read at once, and keys that were taken out of it must not linger until then.
    let earlier = earlier.values().map(|issuer| &issuer.keys).filter(|_| key_file.is_none());
    KeyStore::fetching(name.clone(), source, timing, earlier)
}
