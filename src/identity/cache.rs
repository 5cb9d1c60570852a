//! Tokens whose signature was checked, by their digest.
//!
//! An entry vouches for the signature alone, under one issuer's settings and one generation of its
//! keys. Lifetime and audience are checked on every request. Only good signatures get in, so
//! rubbish cannot push them out.

use std::sync::Arc;
use std::time::SystemTime;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use smallvec::SmallVec;

use super::Fingerprint;
use super::issuer::{Issuer, Verified};

pub struct KnownToken {
    pub iss: Arc<str>,
    /// More than one only where several entries in `issuers` share an `iss`.
    readings: SmallVec<[Verified; 1]>,
}

impl KnownToken {
    /// How this issuer read the token, if that still holds.
    pub(super) fn reading_for(&self, issuer: &Issuer, now: SystemTime) -> Option<&Verified> {
        self.readings.iter().find(|reading| issuer.is_still_valid(reading, now))
    }
}

pub struct TokenCache(Cache<Fingerprint, Arc<KnownToken>, ByMemory>);

impl TokenCache {
    pub fn new(bytes: u64) -> Self {
        const TYPICAL_ENTRY: u64 = 2048;
        let expected = usize::try_from(bytes / TYPICAL_ENTRY).unwrap_or(usize::MAX).clamp(1, 1 << 20);
        Self(Cache::with_weighter(expected, bytes, ByMemory))
    }

    pub(super) fn get(&self, key: &Fingerprint) -> Option<Arc<KnownToken>> {
        self.0.get(key)
    }

    pub(super) fn add(&self, key: Fingerprint, iss: Arc<str>, verified: Verified) {
        const MAX_READINGS: usize = 8;
        let (issuer_id, mut readings) = (verified.issuer_id, SmallVec::from_buf([verified]));
        if let Some(known) = self.get(&key) {
            let others = known.readings.iter().filter(|old| old.issuer_id != issuer_id);
            readings.extend(others.take(MAX_READINGS - 1).cloned());
        }
        self.0.insert(key, Arc::new(KnownToken { iss, readings }));
    }
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Fingerprint, Arc<KnownToken>> for ByMemory {
    fn weight(&self, _: &Fingerprint, token: &Arc<KnownToken>) -> u64 {
        token.readings.iter().map(|reading| reading.identity.weight() as u64).sum()
    }
}
