//! What decisions have to tell the store: users that were seen, and sessions that were ended.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::sleep;
use tracing::warn;

use super::reports::Reports;
use super::source::Source;
use crate::control::store::objects::User;
use crate::identity::Identity;
use crate::policy::Revocation;
use crate::reply::clip;

const MAX_UNSENT: usize = 10_000;
/// Small enough for the admin API's limit on a body.
const BATCH: usize = 200;
const MAX_NAME: usize = 512;
const RETRY: Duration = Duration::from_secs(1);

type Ended = (Revocation, oneshot::Sender<()>);

pub async fn report_users(source: Source, mut seen: mpsc::Receiver<Arc<Identity>>) {
    let (known, mut identities) = (quick_cache::sync::Cache::new(50_000), Vec::new());
    while seen.recv_many(&mut identities, BATCH).await > 0 {
        let short = |text: &Option<String>| text.as_ref().map(|text| clip(text, 128).into_owned());
        let user = |identity: Arc<Identity>| User {
            issuer: identity.issuer.to_string(),
            user_id: identity.user.clone(),
            email: short(&identity.email),
            name: short(&identity.name),
        };
        let key = |user: &User| crate::identity::fingerprint(&serde_json::json!(user).to_string());
        let users = identities
            .drain(..)
            .map(user)
            .filter(|user| user.user_id.len() <= MAX_NAME && known.get(&key(user)).is_none());
        let reports = Reports { users: users.collect(), ..Reports::default() };
        while !reports.users.is_empty() && source.report(&reports).await.is_err() {
            sleep(RETRY * 5).await;
        }
        reports.users.iter().for_each(|user| known.insert(key(user), ()));
    }
}

/// Revocations are in force on this node at once, and wait here until the store has them.
#[derive(Default)]
pub struct Outbox {
    unsent: Mutex<Vec<(Arc<Revocation>, oneshot::Sender<()>)>>,
    added: Notify,
}

impl Outbox {
    fn unsent(&self) -> MutexGuard<'_, Vec<(Arc<Revocation>, oneshot::Sender<()>)>> {
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_empty(&self) -> bool {
        self.unsent().is_empty()
    }

    fn enforce(&self, source: &Source) {
        source.replica().set_unsent(self.unsent().iter().map(|(entry, _)| entry.clone()).collect());
    }

    pub async fn collect(self: Arc<Self>, source: Source, mut ended: mpsc::Receiver<Ended>) {
        let mut arrived = Vec::new();
        while ended.recv_many(&mut arrived, BATCH).await > 0 {
            let room = MAX_UNSENT.saturating_sub(self.unsent().len());
            if arrived.len() > room {
                warn!("a session could not be revoked: more than the limit of 10,000 wait for the store");
            }
            self.unsent()
                .extend(arrived.drain(..).take(room).map(|(entry, stored)| (Arc::new(entry), stored)));
            self.enforce(&source);
            self.added.notify_one();
        }
    }

    pub async fn deliver(self: Arc<Self>, source: Source) {
        let mut has_warned = false;
        loop {
            let revocations: Vec<Revocation> =
                self.unsent().iter().take(BATCH).map(|(entry, _)| Revocation::clone(entry)).collect();
            let count = revocations.len();
            if count == 0 {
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
                self.unsent().drain(..count).for_each(|(_, stored)| stored.send(()).unwrap_or_default());
                self.enforce(&source);
            }
        }
    }
}
