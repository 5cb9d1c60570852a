//! The two places that a node can get the stored state from.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::follower::Follower;
use super::leader::Leader;
use super::replica::Replica;
use super::reports::Reports;

const SWEEP_INTERVAL: Duration = Duration::from_mins(5);

/// Where the stored state comes from.
#[derive(Clone)]
pub enum Source {
    Store(Arc<Leader>),
    Feed(Arc<Follower>),
}

impl Source {
    pub fn replica(&self) -> &Arc<Replica> {
        match self {
            Self::Store(leader) => &leader.replica,
            Self::Feed(follower) => &follower.replica,
        }
    }

    pub async fn report(&self, reports: &Reports) -> Result<()> {
        match self {
            Self::Store(leader) => Ok(leader.take("portcullis", reports).await?),
            Self::Feed(follower) => follower.report(reports).await,
        }
    }

    pub async fn keep_current(self, changed: Arc<Notify>, poll: Duration) {
        loop {
            let outcome = match &self {
                Self::Store(leader) => leader.sync().await,
                Self::Feed(follower) => follower.sync().await,
            };
            let pause =
                if self.replica().note_sync(outcome) { poll } else { poll.min(Duration::from_secs(1)) };
            timeout(pause, changed.notified()).await.ok();
        }
    }

    pub async fn sweep(self) {
        loop {
            self.replica().drop_expired();
            if let Self::Store(leader) = &self {
                leader.ask(leader.store.drop_expired(crate::clock::millis(crate::clock::now()))).await.ok();
            }
            sleep(SWEEP_INTERVAL).await;
        }
    }
}
