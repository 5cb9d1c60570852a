//! Tokens whose signature was checked, by their digest.
//!
//! An entry vouches for the signature alone, under one issuer's settings and one generation of its
//! keys. Lifetime and audience are checked on every request. Only good signatures get in, so
//! rubbish cannot push them out.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use smallvec::SmallVec;

use super::Fingerprint;
use super::issuer::Verified;

pub struct KnownToken {
    pub iss: String,
    /// More than one only where several entries in `issuers` share an `iss`.
    pub readings: SmallVec<[Arc<Verified>; 1]>,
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

    pub(super) fn add(&self, key: Fingerprint, iss: &str, verified: Arc<Verified>) {
        const MAX_READINGS: usize = 8;
        let known = self.get(&key);
        let others =
            known.iter().flat_map(|known| &known.readings).filter(|old| old.issuer_id != verified.issuer_id);
        let readings = [verified.clone()].into_iter().chain(others.cloned()).take(MAX_READINGS).collect();
        self.0.insert(key, Arc::new(KnownToken { iss: iss.to_owned(), readings }));
    }
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Fingerprint, Arc<KnownToken>> for ByMemory {
    fn weight(&self, _: &Fingerprint, token: &Arc<KnownToken>) -> u64 {
        token.readings.iter().map(|reading| reading.identity.weight() as u64).sum()
    }
}
