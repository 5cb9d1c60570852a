//! The revocations that end a session everywhere: at sign-out, and at the provider's word.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::{Provider, Session};
use crate::clock::millis;
use crate::identity::fingerprint;
use crate::jwt::{Claims, is_logout_token, whole_seconds};
use crate::policy::Revocation;
use crate::reply::{Denial, Reason};

/// How long a logout token counts when it has no `exp`, as Ory Hydra's have not.
const LOGOUT_TOKEN_LIFETIME: Duration = Duration::from_mins(5);

impl Provider {
    pub fn revocation_of(&self, session: &Session, now: SystemTime) -> Revocation {
        let logged_in_at = session.message.logged_in_at;
        Revocation {
            session_id: Some(session.id().into()),
            // Another replica's clock may be ahead of ours.
            revoked_at: millis(now).max(logged_in_at),
            expires_at: Some(logged_in_at.saturating_add((self.max_age.as_secs() + 1) * 1000)),
            ..Revocation::default()
        }
    }

    /// OpenID Connect Back-Channel Logout 1.0, section 2.6.
    pub async fn read_logout(&self, form: &[u8], now: SystemTime) -> Result<Revocation, Denial> {
        let refuse = |cause: &str| Reason::InvalidRequest.because_publicly(cause.to_owned());
        let issuer = self.issuer().ok_or_else(|| refuse("this provider sends no logout tokens"))?;
        let token = url::form_urlencoded::parse(form).find(|(name, _)| name == "logout_token");
        let (_, token) = token
            .ok_or_else(|| refuse("the body has no `logout_token`, or the proxy did not pass the body on"))?;
        let claims = issuer
            .verify_for_client(&token, &self.client.id, now)
            .await
            .map_err(|denial| denial.renamed(Reason::InvalidRequest))?;
        if !is_logout_token(&claims) || claims.contains_key("nonce") {
            return Err(refuse("the token is not a logout token"));
        }
        let issued_at =
            claims.get("iat").and_then(whole_seconds).ok_or_else(|| refuse("the token has no `iat`"))?;
        let recent =
            millis(now - LOGOUT_TOKEN_LIFETIME - issuer.clock_skew())..=millis(now + issuer.clock_skew());
        if !claims.contains_key("exp") && !recent.contains(&issued_at.saturating_mul(1000)) {
            return Err(refuse("the token has no `exp`, and its `iat` is not within the last 5 minutes"));
        }
        let text = |name| {
            claims
                .get(name)
                .and_then(Value::as_str)
                .filter(|text| (1..=512).contains(&text.len()))
                .map(String::from)
        };
        let from_issuer =
            Revocation { issuer: Some(issuer.name.to_string()), iss: text("iss"), ..Revocation::default() };
        match (text("sid"), text("sub")) {
            (Some(id), _) => Ok(Revocation { session_id: Some(id), revoked_at: millis(now), ..from_issuer }),
            // By the token's own time, so that replaying it ends no later login.
            (None, Some(subject)) => Ok(Revocation {
                subject: Some(subject),
                logout_digest: Some(digest(&claims)),
                revoked_at: millis(now).min(issued_at.saturating_add(1).saturating_mul(1000)),
                ..from_issuer
            }),
            (None, None) => Err(refuse("the token has neither `sid` nor `sub`")),
        }
    }
}

/// Of the claims, since a signature can be spelt in more than one way.
fn digest(claims: &Claims) -> String {
    URL_SAFE_NO_PAD.encode(fingerprint(&json!(claims).to_string()))
}
