//! How the control plane tells the operator that it is in trouble: in the log, and in the metrics.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::error;

use crate::gate::Gate;

/// A fault that lasts is met at every retry, and logged once in this time.
const REPEAT_AFTER: Duration = Duration::from_mins(1);
const REMEMBERED_LINES: usize = 8;

pub struct Alarms {
    gate: Arc<Gate>,
    recent: Mutex<Vec<(String, Instant)>>,
    /// The revision that the last rollback was from, so that retries of its repair count once.
    rolled_back_from: AtomicI64,
}

impl Alarms {
    pub fn new(gate: Arc<Gate>) -> Self {
        gate.telemetry.metrics.expect_control_faults();
        Self { gate, recent: Mutex::default(), rolled_back_from: (-1).into() }
    }

    pub fn storage_failed(&self, cause: &anyhow::Error) {
        self.gate.telemetry.metrics.count_store_error();
        self.log(format!("the control plane's storage failed: {cause:#}"));
    }

    pub fn rolled_back(&self, known: i64, found: i64, remedy: &str) {
        if self.rolled_back_from.swap(known, Ordering::Relaxed) != known {
            self.gate.telemetry.metrics.count_rollback();
        }
        self.log(format!(
            "the store has gone back to an older copy: this node knew revision {known}, and the store is at revision \
             {found} without all of it. {remedy}"
        ));
    }

    fn log(&self, line: String) {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        recent.retain(|(_, logged_at)| logged_at.elapsed() < REPEAT_AFTER);
        if recent.iter().all(|(logged, _)| *logged != line) {
            error!("{line}");
            recent.insert(0, (line, Instant::now()));
            recent.truncate(REMEMBERED_LINES);
        }
    }
}
