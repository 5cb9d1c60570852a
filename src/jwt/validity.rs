//! Whom a token is for, and when (RFC 7519, section 4.1).

use std::time::{Duration, SystemTime};

use serde_json::Value;

use super::Claims;
use crate::clock::since_epoch;
use crate::reply::{Denial, Reason, clip};

pub struct Validity {
    pub audiences: Vec<String>,
    expires: f64,
    not_before: Option<f64>,
}

impl Validity {
    pub fn read(claims: &Claims, audience: Option<&Value>) -> Result<Self, Denial> {
        if !claims.contains_key("exp") {
            return Err(Reason::InvalidToken.because("the token has no `exp`"));
        }
        Self::read_without_requiring_exp(claims, audience)
    }

    pub fn read_without_requiring_exp(claims: &Claims, audience: Option<&Value>) -> Result<Self, Denial> {
        let time = |name: &str| {
            let not_a_number = || Reason::InvalidToken.because(format!("`{name}` is not a number"));
            claims.get(name).map(|value| value.as_f64().ok_or_else(not_a_number)).transpose()
        };
        let audiences = match audience {
            Some(Value::Array(list)) => list.iter().filter_map(Value::as_str).map(String::from).collect(),
            single => single.and_then(Value::as_str).map(String::from).into_iter().collect(),
        };
        Ok(Self { audiences, expires: time("exp")?.unwrap_or(f64::INFINITY), not_before: time("nbf")? })
    }

    pub fn check(&self, audiences: &[String], now: SystemTime, skew: Duration) -> Result<(), Denial> {
        let (now, skew) = (since_epoch(now).as_secs_f64(), skew.as_secs_f64());
        if !self.audiences.iter().any(|audience| audiences.contains(audience)) {
            let actual = format!("{:?}", self.audiences);
            let cause = format!("`aud` is {}; expected one of {audiences:?}", clip(&actual, 300));
            return Err(Reason::InvalidToken.because(cause));
        }
        if let Some(start) = self.not_before.filter(|start| now + skew < *start) {
            return Err(Reason::InvalidToken
                .because(format!("`nbf` is {:.0} s in the future", (start - now).min(1e15))));
        }
        if now - skew >= self.expires {
            return Err(Reason::TokenExpired
                .because(format!("`exp` was {:.0} s ago", (now - self.expires).min(1e15))));
        }
        Ok(())
    }
}

/// OpenID Connect Back-Channel Logout 1.0, section 2.4.
pub fn is_logout_token(claims: &Claims) -> bool {
    const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
    claims.get("events").and_then(|events| events.get(EVENT)).is_some_and(Value::is_object)
}
