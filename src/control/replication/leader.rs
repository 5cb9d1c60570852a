//! A node with a store: its writes, and how it learns of other nodes'.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::StatusCode;
use serde_json::{Value, json};
use sqlx::postgres::PgListener;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};

use super::finding::{Finding, FindingKind};
use super::replica::Replica;
use super::reports::Reports;
use crate::control::problem::Problem;
use crate::control::store::database::{CHANNEL, Store};
use crate::control::store::draft::Draft;
use crate::control::store::objects::timestamp;

const TIMEOUT: Duration = Duration::from_secs(15);

pub struct Leader {
    pub replica: Arc<Replica>,
    pub store: Store,
    /// Held while registered clients are brought in step with the bindings.
    pub registering: Mutex<()>,
    /// Held from reading the store until the replica has what was read.
    turn: Mutex<()>,
}

/// Who made a write and what they asked for, for the audit log.
pub struct AuditEvent {
    pub actor: String,
    pub action: String,
    pub path: String,
    /// What was asked for, without secrets.
    pub request: Value,
}

impl AuditEvent {
    pub fn of_node(action: &str) -> Self {
        Self { actor: "portcullis".into(), action: action.into(), path: String::new(), request: Value::Null }
    }
}

pub async fn with_timeout<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(TIMEOUT, call).await.context("it did not answer within the limit of 15 s")?
}

impl Leader {
    pub fn new(replica: Arc<Replica>, store: Store) -> Self {
        Self { replica, store, registering: Mutex::new(()), turn: Mutex::new(()) }
    }

    /// Every call to the store goes through here, so that none fails in silence or waits for ever.
    pub async fn ask<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        with_timeout(call).await.inspect_err(|cause| self.replica.alarms.storage_failed(cause))
    }

    pub async fn sync(&self) -> Result<()> {
        self.ask(async {
            let _turn = self.turn.lock().await;
            let update = self.store.update_since(self.replica.current().0.cursor.as_ref()).await?;
            self.replica.apply(update, None);
            Ok(())
        })
        .await
    }

    /// Runs `change` on the latest state while no other node can write, and stores it if all still compiles.
    /// Also returns the warnings that it brings.
    pub async fn write<T>(
        &self,
        audit_event: AuditEvent,
        change: impl FnOnce(&mut Draft) -> Result<T, Problem>,
    ) -> Result<(T, Vec<String>), Problem> {
        let (_ours, turn) = self
            .ask(async {
                let ours = self.turn.lock().await;
                let (turn, missed) = self.store.begin(self.replica.current().0.cursor.as_ref()).await?;
                self.replica.apply(missed, None);
                Ok((ours, turn))
            })
            .await?;
        let (state, before) = self.replica.current();
        let mut draft = Draft::new(state, before.snapshot.clone(), turn.revision);
        draft.session_id_lifetime = before.session_id_lifetime;
        let answer = change(&mut draft)?;
        let (after, findings) =
            before.with_changes(&draft.state, draft.changes.iter().map(|change| change.id.as_str()));
        let warnings = validate(&findings)?;
        if !draft.changes.is_empty() {
            let AuditEvent { actor, action, path, request } = audit_event;
            let objects: Vec<&String> = draft.changes.iter().map(|change| &change.id).take(100).collect();
            let audit = json!({"created_at": timestamp(draft.now), "actor": actor, "action": action, "path": path, "objects": objects, "request": request});
            let update = self.ask(self.store.commit(turn, draft.changes, &audit)).await?;
            self.replica.apply(update, Some((draft.state, after)));
        }
        Ok((answer, warnings))
    }

    pub async fn take(&self, actor: &str, reports: &Reports) -> Result<(), Problem> {
        let now = crate::clock::millis(crate::clock::now());
        if !reports.revocations.is_empty() {
            let audit_event = AuditEvent { actor: actor.into(), ..AuditEvent::of_node("end sessions") };
            let revoke = |draft: &mut Draft| {
                reports.end_sessions(draft);
                Ok(())
            };
            self.write(audit_event, revoke).await?;
        }
        if !reports.users.is_empty() {
            self.ask(self.store.record_users(&reports.users, now)).await?;
        }
        Ok(())
    }
}

fn validate(findings: &[Finding]) -> Result<Vec<String>, Problem> {
    let of = |kind| findings.iter().filter(move |finding| finding.kind == kind);
    for (kind, status) in
        [(FindingKind::Error, StatusCode::BAD_REQUEST), (FindingKind::Conflict, StatusCode::CONFLICT)]
    {
        if of(kind).next().is_some() {
            return Err(Problem::in_fields(
                status,
                of(kind).map(|finding| (finding.field.clone(), finding.message.clone())),
            ));
        }
    }
    Ok(of(FindingKind::Warning).map(|finding| finding.message.clone()).take(10).collect())
}

/// Wakes `changed` for each write of any node, and after each gap in which one could have been missed.
pub async fn listen(url: String, changed: Arc<Notify>) {
    loop {
        if let Ok(Ok(mut listener)) = timeout(TIMEOUT, PgListener::connect(&url)).await {
            listener.eager_reconnect(false);
            // Listening again after a quiet while shows whether the connection is still there.
            'connection: while let Ok(Ok(())) = timeout(TIMEOUT, listener.listen(CHANNEL)).await {
                changed.notify_one();
                while let Ok(received) = timeout(Duration::from_secs(60), listener.try_recv()).await {
                    let Ok(Some(_)) = received else { break 'connection };
                    changed.notify_one();
                }
            }
        }
        sleep(Duration::from_millis(500)).await;
    }
}
