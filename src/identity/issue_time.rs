//! When a token was issued, as far as a revocation is concerned.
//!
//! A token cannot have been issued later than we first saw it, whatever its `iat` says. Without that rule, a
//! provider whose clock is ahead would make a stolen token look newer than its revocation.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use quick_cache::sync::Cache;

use super::{Fingerprint, fingerprint};
use crate::clock::millis;

const MOST_REMEMBERED: u64 = 100_000;

/// The tokens that were dated ahead when first seen, with the time that counts for each. They belong to the
/// process and not to a snapshot, so that no reload and no change of keys makes it forget them.
static DATED_AHEAD: OnceLock<Cache<Fingerprint, u64>> = OnceLock::new();

/// Times are milliseconds since 1970, and 0 is older than every revocation. The key is the signed text,
/// because anyone can spell a token's signature in a second way.
pub fn of_token(signed_text: &str, claimed: u64, now: SystemTime, skew: Duration) -> u64 {
    if claimed > millis(now) {
        let first_seen = || Ok::<_, std::convert::Infallible>(at_first_sight(claimed, now, skew));
        let all = DATED_AHEAD
            .get_or_init(|| Cache::with_weighter(1024, MOST_REMEMBERED, quick_cache::UnitWeighter));
        let Ok(time) = all.get_or_insert_with(&fingerprint(signed_text), first_seen);
        return time;
    }
    DATED_AHEAD.get().and_then(|all| all.get(&fingerprint(signed_text))).unwrap_or(claimed)
}

pub fn at_first_sight(claimed: u64, now: SystemTime, skew: Duration) -> u64 {
    if claimed > millis(now + skew) { 0 } else { claimed.min(millis(now)) }
}
