//! For services behind Portcullis: checks the tokens that it mints for them.
//!
//! ```
//! use axum::{Extension, Router, routing::get};
//! use portcullis::backend::{Caller, Needs, Verifier};
//!
//! let keys = "http://127.0.0.1:9192/.well-known/jwks.json";
//! let verifier = Verifier::new("https://gateway.example.com", "invoices", keys)?;
//! let list = async |Extension(caller): Extension<Caller>| format!("invoices of {}", caller.user());
//! let app: Router =
//!     Router::new().route("/invoices", get(list).layer(verifier.layer(Needs::permission("invoice:read"))));
//! # Ok::<(), portcullis::backend::Error>(())
//! ```

mod layer;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde_json::Value;

pub use layer::{Verified, VerifyLayer};

use crate::jwt::{Claims, PublishedKeys, Validity, scalar_text};
use crate::reply::{Denial, Reason};

const CLOCK_SKEW: Duration = Duration::from_secs(5);

/// Checks tokens for one audience. Clones share the keys, which are fetched on first use, every five
/// minutes, and when a token names a new one. It needs a Tokio runtime.
#[derive(Clone)]
pub struct Verifier {
    keys: Arc<PublishedKeys>,
    issuer: String,
    audience: [String; 1],
    token_type: String,
}

impl Verifier {
    /// `issuer` is `signing.issuer`, and `jwks_url` is `/.well-known/jwks.json` on `server.http`.
    pub fn new(issuer: &str, audience: &str, jwks_url: &str) -> Result<Self, Error> {
        let url =
            crate::outbound::parse_url(jwks_url).map_err(|cause| Reason::KeysUnavailable.because(cause))?;
        Ok(Self {
            keys: Arc::new(PublishedKeys::at(url)),
            issuer: issuer.into(),
            audience: [audience.into()],
            token_type: crate::jwt::DEFAULT_TOKEN_TYPE.into(),
        })
    }

    /// For a `signing.token_type` other than `gateway_access`.
    #[must_use]
    pub fn token_type(self, token_type: &str) -> Self {
        Self { token_type: token_type.into(), ..self }
    }

    /// Checks the signature, `kid`, issuer, type, audience and expiry, and then `needs`.
    pub async fn verify(&self, token: &str, needs: &Needs) -> Result<Caller, Error> {
        let (header_type, claims) = self.keys.open(token).await?;
        let text = |name| claims.get(name).and_then(Value::as_str);
        let expected = [
            ("iss", text("iss"), &self.issuer),
            ("typ", text("typ"), &self.token_type),
            ("typ", header_type.as_deref(), &self.token_type),
            ("aud", text("aud"), &self.audience[0]),
        ];
        if let Some((name, _, wanted)) = expected.iter().find(|(_, found, wanted)| *found != Some(wanted)) {
            return Err(Reason::InvalidToken.because(format!("`{name}` is not {wanted:?}")).into());
        }
        Validity::read(&claims, claims.get("aud"))?.check(&self.audience, crate::clock::now(), CLOCK_SKEW)?;
        let caller = Caller::read(&claims)
            .ok_or_else(|| Reason::InvalidToken.because("`sub` or `permissions` is malformed"))?;
        needs.check(&caller)?;
        Ok(caller)
    }

    /// A tower layer that refuses requests whose bearer token does not verify, and gives the others
    /// a [`Caller`] in their extensions.
    pub fn layer(&self, needs: Needs) -> VerifyLayer {
        VerifyLayer(Arc::new((self.clone(), needs)))
    }
}

/// What an operation asks of its caller. The default is at least one permission, of any name.
#[derive(Clone, Debug, Default)]
pub struct Needs {
    permissions: Vec<String>,
    tenant: Option<String>,
    allows_empty: bool,
}

impl Needs {
    /// This permission.
    pub fn permission(name: &str) -> Self {
        Self::default().and(name)
    }

    /// No permission at all, for a route with `authenticated_only`.
    pub fn authenticated_only() -> Self {
        Self { allows_empty: true, ..Self::default() }
    }

    /// This permission too.
    #[must_use]
    pub fn and(mut self, name: &str) -> Self {
        self.permissions.push(name.into());
        self
    }

    /// This tenant too.
    #[must_use]
    pub fn tenant(self, tenant: &str) -> Self {
        Self { tenant: Some(tenant.into()), ..self }
    }

    fn check(&self, caller: &Caller) -> Result<(), Denial> {
        if self.tenant.is_some() && self.tenant != caller.tenant {
            return Err(Reason::ConditionFailed.because("the token is for another tenant, or for none"));
        }
        match self.permissions.iter().find(|name| !caller.permissions.contains(name)) {
            Some(name) => {
                Err(Reason::NoPermissions.because(format!("the token lacks the permission `{name}`")))
            }
            None if caller.permissions.is_empty() && !self.allows_empty => {
                Err(Reason::NoPermissions.because("the token has no permissions"))
            }
            None => Ok(()),
        }
    }
}

/// Whom a verified token is for.
#[derive(Clone, Debug)]
pub struct Caller {
    user: String,
    permissions: Vec<String>,
    tenant: Option<String>,
    authz_version: Option<i64>,
}

impl Caller {
    fn read(claims: &Claims) -> Option<Self> {
        let text = |name| claims.get(name).and_then(scalar_text).map(String::from);
        Some(Self {
            user: text("sub")?,
            permissions: serde_json::from_value(claims.get("permissions")?.clone()).ok()?,
            tenant: text("tenant"),
            authz_version: text("authz_version").and_then(|text| text.parse().ok()),
        })
    }

    /// The `sub` claim.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// Those for this audience.
    pub fn permissions(&self) -> &[String] {
        &self.permissions
    }

    /// If the user's own token had one.
    pub fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// If the user's own token had one that is a whole number.
    pub fn authz_version(&self) -> Option<i64> {
        self.authz_version
    }
}

/// Why a token was refused. Its text is for logs, and holds no token.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.cause)]
pub struct Error(Denial);

impl Error {
    /// 401 for a bad token, 403 for one that is not enough, and 503 while there are no keys.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }
}

#[doc(hidden)]
impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        Self(denial)
    }
}
