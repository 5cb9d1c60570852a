//! What a decision keeps only for the log, the metrics and `explain`. Steps write here, and none reads it back.

use std::sync::Arc;

use crate::hook::Outcome;
use crate::identity::Identity;
use crate::jwt::Claims;
use crate::policy::Trace;
use crate::reply::Denial;

#[derive(Clone, Copy)]
pub enum Mode<'a> {
    Live,
    /// For `explain` and `test`. It records each step, and asks no hook, signs no token and renews no session.
    DryRun(Option<Assumed<'a>>),
}

/// What stands for a credential in a dry run.
#[derive(Clone, Copy)]
pub enum Assumed<'a> {
    /// As if a good token had carried them.
    Claims(&'a Claims),
    /// The name of an API key.
    ApiKey(&'a str),
}

impl Mode<'_> {
    pub fn is_dry_run(self) -> bool {
        matches!(self, Self::DryRun(_))
    }
}

#[derive(Default)]
pub struct LogEntry<'a> {
    pub policy: Option<&'a str>,
    pub identity: Option<Arc<Identity>>,
    /// Why the request was refused or, under `enforce: false`, would have been.
    pub denial: Option<Denial>,
    /// The trial policies that would have refused it.
    pub trials: Vec<(&'a str, Denial)>,
    pub hook_calls: Vec<(&'a str, Outcome)>,
    pub trace: Trace,
}

impl LogEntry<'_> {
    pub fn new(mode: Mode<'_>) -> Self {
        Self { trace: if mode.is_dry_run() { Trace::on() } else { Trace::default() }, ..Self::default() }
    }
}
