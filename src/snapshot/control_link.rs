//! A snapshot's way to the control plane. Decisions write only to these bounded queues.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use crate::identity::Identity;
use crate::policy::{Binding, Revocation};

#[derive(Clone)]
pub struct ControlLink {
    /// Until then, neither the bindings nor the revocations are known.
    pub has_state: bool,
    pub seen: mpsc::Sender<Visit>,
    /// A user who stays is reported once in each period, which lasts 2 to the power of this, in milliseconds.
    pub period_bits: u32,
    /// The sender hears back once the revocation is stored.
    pub revoked: mpsc::Sender<(Revocation, oneshot::Sender<()>)>,
}

pub struct Visit {
    pub identity: Arc<Identity>,
    /// The stored provider that the binding belongs to.
    pub provider_id: Option<String>,
    pub period: u16,
}

impl ControlLink {
    /// Tells the control plane of a user, unless this identity has done so for this provider in this period.
    pub fn note_visit(&self, identity: &Arc<Identity>, binding: &Binding, now: SystemTime) {
        const MARKS: u64 = 48;
        let [low, high, ..] = (crate::clock::millis(now) >> self.period_bits).to_le_bytes();
        let period = u16::from_le_bytes([low, high]);
        let provider_id = binding.stored_as.as_ref().map(|stored| &stored.provider_id);
        // The top of the word is the period, and the rest is a Bloom filter of providers. It differs from one
        // period to the next, so a false match only delays a report.
        let hash = foldhash::fast::FixedState::default().hash_one((provider_id, period));
        let marks = [0, 16, 32].iter().fold(0, |marks, shift| marks | 1 << ((hash >> shift) % MARKS));
        let earlier = identity.reported.load(Ordering::Relaxed);
        let earlier =
            if earlier >> MARKS == u64::from(period) { earlier } else { u64::from(period) << MARKS };
        if earlier & marks != marks
            && self
                .seen
                .try_send(Visit { identity: identity.clone(), provider_id: provider_id.cloned(), period })
                .is_ok()
        {
            identity.reported.store(earlier | marks, Ordering::Relaxed);
        }
    }

    pub fn revoke(&self, revocation: Revocation) -> oneshot::Receiver<()> {
        let (stored, wait) = oneshot::channel();
        if self.revoked.try_send((revocation, stored)).is_err() {
            warn!("a session could not be revoked: too many revocations wait for the control plane");
        }
        wait
    }
}
