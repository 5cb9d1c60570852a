//! This node's copy of the stored state, and its way into the snapshot that decisions read.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{Notify, watch};
use tracing::{error, info, warn};

use super::alarms::Alarms;
use super::finding::{Finding, FindingKind};
use super::history::History;
use super::merged::MergedConfig;
use crate::clock;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Kind, Object, Token};
use crate::control::store::state::{Change, Cursor, State, Update};
use crate::gate::Gate;
use crate::identity::Fingerprint;
use crate::policy::Revocation;
use crate::snapshot::{ControlLink, Snapshot};

pub struct Replica {
    pub gate: Arc<Gate>,
    pub cursor: watch::Sender<Option<Cursor>>,
    pub unsent_changed: Notify,
    pub alarms: Alarms,
    /// The users that the store has been told of, each with the period in which that was.
    pub noted_users: quick_cache::sync::Cache<Fingerprint, u16>,
    link: ControlLink,
    inner: Mutex<Inner>,
}

struct Inner {
    state: State,
    merged: MergedConfig,
    history: History,
    /// Made here and not stored yet. They are in force here all the same.
    unsent: Vec<Arc<Revocation>>,
    is_failing: bool,
}

impl Replica {
    pub fn new(gate: Arc<Gate>, link: ControlLink) -> Self {
        let merged = MergedConfig::new(gate.snapshot());
        let inner = Inner {
            state: State::default(),
            merged,
            history: History::default(),
            unsent: Vec::new(),
            is_failing: false,
        };
        let replica = Self {
            alarms: Alarms::new(gate.clone()),
            gate,
            cursor: watch::Sender::new(None),
            unsent_changed: Notify::new(),
            noted_users: quick_cache::sync::Cache::new(50_000),
            link,
            inner: inner.into(),
        };
        replica.publish(&replica.lock());
        replica
    }

    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn current(&self) -> (State, MergedConfig) {
        let inner = self.lock();
        (inner.state.clone(), inner.merged.clone())
    }

    /// A draft that is only read.
    pub fn view(&self) -> Draft {
        let (state, merged) = self.current();
        Draft::new(state, merged.snapshot, 0)
    }

    /// `prepared` spares compiling again what a write has just validated.
    pub fn apply(&self, update: Update, prepared: Option<(State, MergedConfig)>) {
        let mut inner = self.lock();
        let from = inner.state.cursor.clone();
        if from.as_ref() == Some(&update.cursor) && update.changes.is_empty() {
            return;
        }
        let prepared = prepared.filter(|(_, merged)| Arc::ptr_eq(&merged.file, &inner.merged.file));
        let (merged, findings) = match prepared {
            Some((state, merged)) => {
                inner.state = state;
                inner.state.cursor = Some(update.cursor.clone());
                (merged, Vec::new())
            }
            None => {
                inner.state.apply(&update);
                match update.is_complete {
                    true => inner.merged.with_state(&inner.state),
                    false => inner.merged.with_changes(&inner.state, update.ids()),
                }
            }
        };
        self.install(&mut inner, merged, &findings);
        inner.history.record(from.as_ref(), &update);
        self.cursor.send_replace(inner.state.cursor.clone());
    }

    /// Puts the stored bindings onto a reloaded file, unless it would close one that works now.
    pub fn reload_file(&self, file: Snapshot) -> Result<(), Vec<String>> {
        // The long compile runs outside the lock, and only what changed meanwhile inside it.
        let (merged, _) = MergedConfig::new(Arc::new(file)).with_state(&self.current().0);
        let mut inner = self.lock();
        let (merged, _) = merged.with_state(&inner.state);
        let new_faults = merged.faults().filter(|fault| !inner.merged.is_unusable(&fault.id));
        let (broken, conflicts): (Vec<_>, Vec<_>) =
            new_faults.cloned().partition(|fault| fault.kind == FindingKind::Error);
        if !broken.is_empty() {
            return Err(broken.iter().map(ToString::to_string).collect());
        }
        self.install(&mut inner, merged, &conflicts);
        Ok(())
    }

    fn install(&self, inner: &mut Inner, merged: MergedConfig, new_findings: &[Finding]) {
        for finding in new_findings.iter().filter(|finding| finding.is_fault()) {
            error!("{finding}; it is not served");
        }
        inner.merged = merged;
        self.publish(inner);
    }

    fn publish(&self, inner: &Inner) {
        let mut snapshot = Snapshot::clone(&inner.merged.snapshot);
        snapshot.revocations = inner.state.revocations.clone();
        inner.unsent.iter().for_each(|entry| snapshot.revocations.set(entry, true));
        snapshot.link = Some(ControlLink { has_state: inner.state.cursor.is_some(), ..self.link.clone() });
        self.gate.replace(snapshot);
        self.gate.telemetry.metrics.note_unusable_objects(inner.merged.unusable_count());
    }

    pub fn set_unsent(&self, unsent: Vec<Arc<Revocation>>) {
        let mut inner = self.lock();
        inner.unsent = unsent;
        self.publish(&inner);
        self.unsent_changed.notify_one();
    }

    pub fn unsent(&self) -> Vec<Arc<Revocation>> {
        self.lock().unsent.clone()
    }

    pub fn drop_expired(&self) {
        let mut inner = self.lock();
        inner.state.drop_expired(clock::millis(clock::now()));
        self.publish(&inner);
    }

    /// What a follower at `since` lacks. It never gets the hashes of tokens.
    pub fn feed(&self, since: Option<&str>) -> Update {
        let Inner { state, history, .. } = &*self.lock();
        let cursor = state.cursor.clone().unwrap_or_default();
        let touched = match since {
            Some(since) if since == cursor.to_string() => Some([].into()),
            since => since.and_then(|since| history.touched_since(since)),
        };
        let changes = touched.map(|ids| {
            let shared = ids.into_iter().filter(|id| !id.starts_with(Token::PREFIX));
            shared.map(|id| Change { id: id.into(), object: state.object(id).cloned() }).collect::<Vec<_>>()
        });
        // Any object is larger than a deletion, so this picks the smaller of the two answers.
        let is_smaller = |changes: &Vec<Change>| {
            let deleted = changes.iter().filter(|change| change.object.is_none()).count();
            deleted == 0 || changes.len() <= state.count() - state.all::<Token>().count()
        };
        let mut update = match changes.filter(is_smaller) {
            Some(changes) => Update { cursor, is_complete: false, changes },
            None => state.as_update(),
        };
        update.changes.retain(|change| !change.id.starts_with(Token::PREFIX));
        for change in &mut update.changes {
            if let Some(Object::Account(account)) = &mut change.object {
                *account = account.for_followers().into();
            }
        }
        update
    }

    /// Logs the start and the end of an outage, and not each try. Returns whether the sync succeeded.
    pub fn note_sync(&self, outcome: anyhow::Result<()>) -> bool {
        let was_failing = std::mem::replace(&mut self.lock().is_failing, outcome.is_err());
        match &outcome {
            Err(cause) if !was_failing => {
                warn!("cannot get the stored configuration; the last one stays in force: {cause:#}")
            }
            Ok(()) if was_failing => info!("the stored configuration is current again"),
            _ => {}
        }
        if outcome.is_ok() {
            self.gate.telemetry.metrics.note_control_sync(clock::since_epoch(clock::now()));
        }
        outcome.is_ok()
    }
}
