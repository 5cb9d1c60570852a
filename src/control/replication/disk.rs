//! What a node keeps on its own disk, to restart from while the store is out of reach: a follower's copy of
//! the state, and the sign-outs that the store has not taken yet.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;

use super::replica::Replica;
use super::sealed_file::SealedFile;
use crate::control::store::state::Cursor;
use crate::policy::Revocation;

const RETRY: Duration = Duration::from_secs(1);
/// Most sign-outs are stored within this time, and so never cost a write here.
const GRACE: Duration = Duration::from_millis(50);

pub struct Disk {
    replica: Arc<Replica>,
    cache: Option<SealedFile>,
    outbox: Option<SealedFile>,
    written: Mutex<Written>,
}

#[derive(Default)]
struct Written {
    cursor: Option<Cursor>,
    /// `None` until the file has been written or removed once.
    unsent: Option<Vec<Arc<Revocation>>>,
}

impl Disk {
    pub fn new(replica: Arc<Replica>, cache: Option<SealedFile>, outbox: Option<SealedFile>) -> Self {
        Self { replica, cache, outbox, written: Mutex::default() }
    }

    pub fn waiting_sign_outs(&self) -> Result<Vec<Revocation>> {
        Ok(self.outbox.as_ref().map(SealedFile::read).transpose()?.flatten().unwrap_or_default())
    }

    /// Writes what is out of date. Returns whether all of it is on disk now.
    pub fn flush(&self) -> bool {
        let mut written = self.written.lock().unwrap_or_else(PoisonError::into_inner);
        // A sign-out leaves the outbox only once the state has it, so in this order one of the files has it.
        let unsent = self.replica.unsent();
        let outcomes = [self.write_cache(&mut written), self.write_outbox(unsent, &mut written)];
        let failures = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        failures.inspect(|cause| self.replica.alarms.storage_failed(cause)).count() == 0
    }

    fn write_cache(&self, written: &mut Written) -> Result<()> {
        let (state, _) = self.replica.current();
        if let Some(cache) = self.cache.as_ref().filter(|_| state.cursor != written.cursor) {
            let changes_key = written.cursor.is_none() && cache.is_under_older_key();
            cache.write(&state.as_update())?;
            if changes_key {
                tracing::info!("the cache file is re-encrypted under the first `encryption_key`");
            }
            written.cursor = state.cursor;
        }
        Ok(())
    }

    fn write_outbox(&self, unsent: Vec<Arc<Revocation>>, written: &mut Written) -> Result<()> {
        if let Some(outbox) = self.outbox.as_ref().filter(|_| written.unsent.as_ref() != Some(&unsent)) {
            if unsent.is_empty() { outbox.remove() } else { outbox.write(&unsent) }?;
            written.unsent = Some(unsent);
        }
        Ok(())
    }

    pub async fn keep_current(self: Arc<Self>) {
        let mut cursor = self.replica.cursor.subscribe();
        loop {
            let (started, disk) = (Instant::now(), self.clone());
            let is_written = tokio::task::spawn_blocking(move || disk.flush()).await.unwrap_or(false);
            // A burst of changes to a large state takes at most a fifth of one core.
            sleep(started.elapsed() * 4).await;
            tokio::select! {
                _ = cursor.changed(), if self.cache.is_some() => {}
                () = self.replica.unsent_changed.notified() => sleep(GRACE).await,
                () = sleep(RETRY), if !is_written => {}
            }
        }
    }
}
