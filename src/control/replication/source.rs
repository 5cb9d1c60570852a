//! The two places that a node can get the stored state from.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::follower::Follower;
use super::leader::Leader;
use super::replica::Replica;
use super::reports::Reports;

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
            Self::Store(leader) => Ok(leader.take(None, reports).await?),
            Self::Feed(follower) => follower.report(reports).await,
        }
    }

    pub async fn keep_current(self, changed: Arc<Notify>, poll: Duration) {
        let mut verified_at = Instant::now();
        loop {
            let outcome = match &self {
                // Verifying reads the whole table, so it is done once in a poll and not after each write.
                Self::Store(leader) if verified_at.elapsed() >= poll => {
                    verified_at = Instant::now();
                    leader.sync().await.and(leader.verify().await)
                }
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
            sleep(super::upkeep::INTERVAL).await;
        }
    }
}
