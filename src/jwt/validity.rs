//! Whom a token is for, and when (RFC 7519, section 4.1).

use std::time::{Duration, SystemTime};

use compact_str::CompactString;
use smallvec::SmallVec;

use super::{Json, Object};
use crate::clock::since_epoch;
use crate::reply::{Denial, Reason, clip};

#[derive(Clone)]
pub struct Validity {
    audiences: SmallVec<[CompactString; 1]>,
    expires: f64,
    not_before: Option<f64>,
}

impl Validity {
    pub fn read<O: Object>(claims: &O, audience: Option<&O::Value>) -> Result<Self, Denial> {
        if claims.member("exp").is_none() {
            return Err(Reason::InvalidToken.because("the token has no `exp`"));
        }
        Self::read_without_requiring_exp(claims, audience)
    }

    pub fn read_without_requiring_exp<O: Object>(
        claims: &O,
        audience: Option<&O::Value>,
    ) -> Result<Self, Denial> {
        let time = |name: &str| {
            let not_a_number = || Reason::InvalidToken.because(format!("`{name}` is not a number"));
            claims.member(name).map(|value| value.number().ok_or_else(not_a_number)).transpose()
        };
        let listed = audience.map_or(&[][..], |value| value.list().unwrap_or(std::slice::from_ref(value)));
        let audiences = listed.iter().filter_map(Json::text).map(CompactString::from).collect();
        Ok(Self { audiences, expires: time("exp")?.unwrap_or(f64::INFINITY), not_before: time("nbf")? })
    }

    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        self.audiences.iter().map(CompactString::as_str)
    }

    pub fn assume_audiences(&mut self, audiences: &[String]) {
        self.audiences = audiences.iter().map(CompactString::from).collect();
    }

    pub fn check(&self, audiences: &[String], now: SystemTime, skew: Duration) -> Result<(), Denial> {
        let (now, skew) = (since_epoch(now).as_secs_f64(), skew.as_secs_f64());
        if !self.audiences().any(|audience| audiences.iter().any(|listed| listed == audience)) {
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
pub fn is_logout_token(claims: &impl Object) -> bool {
    const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
    claims.member("events").and_then(|events| events.member(EVENT)).is_some_and(Json::is_object)
}
