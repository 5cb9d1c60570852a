//! How and when the user logged in (RFC 9470, section 6).

use std::time::SystemTime;

use super::Identity;
use super::claim_name::items;
use crate::clock::since_epoch;
use crate::jwt::{BorrowedClaims, scalar_text, whole_seconds};
use crate::reply::StepUp;

pub const LOGIN_CLAIMS: [&str; 3] = ["acr", "amr", "auth_time"];
/// An `auth_time` further ahead than this, such as one in milliseconds, would stay fresh for ever.
const MOST_AHEAD: u64 = 60;

#[derive(Default)]
pub struct LoginEvent {
    pub acr: Option<String>,
    pub amr: Vec<compact_str::CompactString>,
    /// In seconds since 1970.
    pub time: Option<u64>,
}

impl LoginEvent {
    pub(super) fn read(claims: &BorrowedClaims<'_>) -> Self {
        Self {
            acr: claims.get("acr").and_then(scalar_text).map(String::from),
            amr: items(claims.get("amr").filter(|amr| !amr.is_object()), false),
            time: claims.get("auth_time").and_then(whole_seconds),
        }
    }

    pub fn has_acr(&self, wanted: &[String]) -> bool {
        self.acr.as_ref().is_some_and(|acr| wanted.contains(acr))
    }

    pub fn has_amr(&self, wanted: &[String]) -> bool {
        wanted.iter().any(|method| super::holds(&self.amr, method))
    }

    pub fn is_within(&self, seconds: u64, now: SystemTime) -> bool {
        let now = since_epoch(now).as_secs();
        self.time.is_some_and(|time| (now.saturating_sub(seconds)..=now + MOST_AHEAD).contains(&time))
    }
}

impl Identity {
    pub fn meets(&self, StepUp { acr, amr, max_age }: &StepUp, now: SystemTime) -> bool {
        acr.iter().all(|wanted| self.login.has_acr(wanted))
            && amr.iter().all(|wanted| self.login.has_amr(wanted))
            && max_age.is_none_or(|seconds| self.login.is_within(seconds, now))
    }
}
