//! One write: a draft on the latest state, compiled against this node's file, and then stored or dropped.

use http::StatusCode;
use tokio::sync::MutexGuard;

use super::finding::{Finding, FindingKind};
use super::leader::Leader;
use super::merged::MergedConfig;
use super::reports::Reports;
use crate::control::problem::Problem;
use crate::control::store::audit_event::AuditEvent;
use crate::control::store::draft::Draft;
use crate::control::store::journal::WriteTransaction;
use crate::control::store::state::{State, Update};

/// No other write can begin, on any node, while this exists. Dropping it changes nothing.
pub struct Write<'a> {
    pub draft: Draft,
    pub earlier: State,
    before: MergedConfig,
    pub transaction: WriteTransaction,
    leader: &'a Leader,
    _turn: MutexGuard<'a, ()>,
}

/// The configuration that a draft would give, and what would newly be wrong with it.
pub struct Compiled {
    pub config: MergedConfig,
    pub findings: Vec<Finding>,
}

impl Leader {
    pub async fn begin(&self) -> Result<Write<'_>, Problem> {
        let (turn, transaction) = self.lock().await?;
        let (earlier, before) = self.replica.current();
        let mut draft = Draft::new(earlier.clone(), before.snapshot.clone(), transaction.revision);
        draft.session_id_lifetime = before.session_id_lifetime;
        Ok(Write { draft, earlier, before, transaction, leader: self, _turn: turn })
    }

    /// For the node's own writes.
    pub async fn write(&self, action: &str, change: impl FnOnce(&mut Draft)) -> Result<(), Problem> {
        let mut write = self.begin().await?;
        change(&mut write.draft);
        let compiled = write.compile();
        write.commit(compiled, AuditEvent::of_node(action)).await
    }

    /// `sender` is `None` for this node's own reports.
    pub async fn take(&self, sender: Option<AuditEvent>, reports: &Reports) -> Result<(), Problem> {
        const ACTION: &str = "end sessions";
        if !reports.revocations.is_empty() {
            let mut write = self.begin().await?;
            reports.end_sessions(&mut write.draft);
            let event = sender.clone().map_or(AuditEvent::of_node(ACTION), |sender| AuditEvent {
                action: ACTION.into(),
                request: None,
                ..sender
            });
            let compiled = write.compile();
            write.commit(compiled, event).await?;
        }
        if !reports.users.is_empty() {
            let ((state, _), mut sightings) = (self.replica.current(), reports.users.clone());
            for sighting in &mut sightings {
                sighting.provider_id.take_if(|id| state.provider_of(id) != Some(id));
            }
            let now = crate::clock::millis(crate::clock::now());
            self.ask(self.store.record_users(&sightings, now, sender.is_none())).await?;
        }
        Ok(())
    }
}

impl Write<'_> {
    pub fn compile(&self) -> Compiled {
        let ids = self.draft.changes.iter().map(|change| change.id.as_str());
        let (config, findings) = self.before.with_changes(&self.draft.state, ids);
        Compiled { config, findings }
    }

    /// Returns once the write is on disk, and in force on this node.
    pub async fn commit(self, compiled: Compiled, event: AuditEvent) -> Result<(), Problem> {
        if self.draft.changes.is_empty() && self.draft.erased_users.is_empty() {
            return Ok(());
        }
        let leader = self.leader;
        Ok(leader.ask(self.store(compiled, event)).await?)
    }

    /// Stores it even if no object has changed, and with no limit on the time.
    pub async fn store(self, compiled: Compiled, event: AuditEvent) -> anyhow::Result<()> {
        let Self { draft, earlier, mut transaction, leader, _turn, .. } = self;
        let audit = event.row(&earlier, &draft);
        for id in &draft.erased_users {
            transaction.erase_user(id).await?;
        }
        let cursor = leader.store.commit(transaction, &draft.changes, &audit).await?;
        let update = Update { cursor, is_complete: false, changes: draft.changes };
        leader.replica.apply(update, Some((draft.state, compiled.config)));
        leader.note_current();
        if !draft.erased_users.is_empty() {
            leader.replica.noted_users.clear();
        }
        Ok(())
    }
}

impl Compiled {
    /// Refuses a draft that would leave something unusable, and otherwise returns its warnings.
    pub fn validate(&self) -> Result<Vec<String>, Problem> {
        let of = |kind| self.findings.iter().filter(move |finding| finding.kind == kind);
        for (kind, status) in
            [(FindingKind::Error, StatusCode::BAD_REQUEST), (FindingKind::Conflict, StatusCode::CONFLICT)]
        {
            if of(kind).next().is_some() {
                let errors = of(kind).map(|finding| (finding.field.clone(), finding.message.clone()));
                return Err(Problem::in_fields(status, errors));
            }
        }
        Ok(of(FindingKind::Warning).map(|finding| finding.message.clone()).take(10).collect())
    }
}
