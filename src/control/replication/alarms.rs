//! How the control plane tells the operator that it is in trouble: in the log, and in the metrics.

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
}

impl Alarms {
    pub fn new(gate: Arc<Gate>) -> Self {
        gate.telemetry.metrics.expect_control_faults();
        Self { gate, recent: Mutex::default() }
    }

    pub fn storage_failed(&self, cause: &anyhow::Error) {
        self.gate.telemetry.metrics.count_store_error();
        self.log(format!("the control plane's storage failed: {cause:#}"));
    }

    /// Returns whether the line was new.
    fn log(&self, line: String) -> bool {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        recent.retain(|(_, logged_at)| logged_at.elapsed() < REPEAT_AFTER);
        let is_new = recent.iter().all(|(logged, _)| *logged != line);
        if is_new {
            error!("{line}");
            recent.insert(0, (line, Instant::now()));
            recent.truncate(REMEMBERED_LINES);
        }
        is_new
    }
}
