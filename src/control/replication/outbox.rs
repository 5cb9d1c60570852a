//! The sessions that were ended here, on their way to the store.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::sleep;
use tracing::warn;

use super::reports::{BATCH, Reports};
use super::source::Source;
use crate::control::store::objects::revocation_id;
use crate::policy::Revocation;

const MAX_UNSENT: usize = 10_000;
const RETRY: Duration = Duration::from_secs(1);

type Ended = (Revocation, oneshot::Sender<()>);

/// Revocations are in force on this node at once, and wait here until the store has them.
#[derive(Default)]
pub struct Outbox {
    /// By id, so that a replayed logout token takes no more room.
    unsent: Mutex<BTreeMap<String, Unsent>>,
    added: Notify,
}

struct Unsent {
    entry: Arc<Revocation>,
    /// Those who are told once it is stored.
    waiters: Vec<oneshot::Sender<()>>,
}

impl Outbox {
    fn unsent(&self) -> MutexGuard<'_, BTreeMap<String, Unsent>> {
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_empty(&self) -> bool {
        self.unsent().is_empty()
    }

    fn enforce(&self, source: &Source) {
        source.replica().set_unsent(self.unsent().values().map(|unsent| unsent.entry.clone()).collect());
    }

    pub fn add(
        &self,
        source: &Source,
        ended: impl Iterator<Item = (Revocation, Option<oneshot::Sender<()>>)>,
    ) {
        let (mut unsent, mut has_dropped) = (self.unsent(), false);
        for (entry, waiter) in ended {
            let (id, has_room) = (revocation_id(&entry), unsent.len() < MAX_UNSENT);
            match unsent.get_mut(&id) {
                Some(earlier) => {
                    if !entry.repeats(&earlier.entry) {
                        earlier.entry = Arc::new(entry.merged_with(&earlier.entry));
                    }
                    earlier.waiters.retain(|waiter| !waiter.is_closed());
                    earlier.waiters.extend(waiter);
                }
                None if has_room => {
                    unsent.insert(id, Unsent { entry: Arc::new(entry), waiters: Vec::from_iter(waiter) });
                }
                None => has_dropped = true,
            }
        }
        drop(unsent);
        if has_dropped {
            warn!("a session could not be revoked: more than the limit of 10,000 wait for the store");
        }
        self.enforce(source);
        self.added.notify_one();
    }

    pub async fn collect(self: Arc<Self>, source: Source, mut ended: mpsc::Receiver<Ended>) {
        let mut arrived = Vec::new();
        while ended.recv_many(&mut arrived, BATCH).await > 0 {
            self.add(&source, arrived.drain(..).map(|(entry, waiter)| (entry, Some(waiter))));
        }
    }

    /// An entry that grew stronger on the way stays, and is sent again.
    fn remove_stored(&self, sent: &[Arc<Revocation>]) {
        let mut unsent = self.unsent();
        for entry in sent {
            let id = revocation_id(entry);
            if unsent.get(&id).is_some_and(|unsent| unsent.entry == *entry) {
                let waiters = unsent.remove(&id).into_iter().flat_map(|stored| stored.waiters);
                waiters.for_each(|waiter| waiter.send(()).unwrap_or_default());
            }
        }
    }

    pub async fn deliver(self: Arc<Self>, source: Source) {
        let mut has_warned = false;
        loop {
            let batch: Vec<_> =
                self.unsent().values().take(BATCH).map(|unsent| unsent.entry.clone()).collect();
            let revocations = batch.iter().map(|entry| Revocation::clone(entry)).collect();
            if batch.is_empty() {
                self.added.notified().await;
            } else if let Err(cause) = source.report(&Reports { revocations, ..Reports::default() }).await {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!(
                        "ended sessions are revoked on this node only, until the store takes them: {cause:#}"
                    );
                }
                sleep(RETRY).await;
            } else {
                has_warned = false;
                self.remove_stored(&batch);
                self.enforce(&source);
            }
        }
    }
}
