//! Backups of everything, which can be restored into either kind of database.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde_json::json;

use super::write::add_warnings;
use super::{Answer, Call, versions};
use crate::control::problem::Problem;
use crate::control::store::backup::{BackupWriter, PART_SIZE, Part, read_backup};
use crate::control::store::draft::Draft;
use crate::control::store::objects::Object;
use crate::control::store::state::{Change, FOLLOWERS_ACCOUNT};
use crate::policy::Revocation;

pub const MEDIA_TYPE: &str = "application/octet-stream";

/// The objects and the audit log are those of one revision, so writes need not wait.
pub async fn create(call: Call) -> Answer<Response> {
    call.require_current()?;
    let (leader, store) = (&call.leader, &call.leader.store);
    leader.verify().await?;
    let mut update = call.view().state.as_update();
    update.changes.retain(|change| change.id != FOLLOWERS_ACCOUNT);
    let mut backup = BackupWriter::new(leader.ask(store.current_key()).await?)?;
    for objects in update.changes.chunks(PART_SIZE.into()) {
        backup.add(&Part::Objects(objects.into()))?;
    }
    let mut after = String::new();
    while let users = leader.ask(store.users_after(&after)).await?
        && let Some((last, _)) = users.last()
    {
        after = last.user.id();
        backup.add(&Part::Users(users))?;
    }
    let (mut after, revision) = (0, update.cursor.revision);
    while let rows = leader.ask(store.audit_between(after, revision)).await?
        && let Some((last, _)) = rows.last()
    {
        after = *last;
        backup.add(&Part::Audit(rows))?;
    }
    Ok(([(CONTENT_TYPE, MEDIA_TYPE)], backup.finish(revision)?).into_response())
}

/// It is one transaction, so a crash leaves the store empty.
pub async fn restore(call: Call) -> Answer<Response> {
    let (parts, revision) = read_backup(&call.leader.store.cipher, &call.upload)
        .map_err(|cause| Problem::invalid("", format!("{cause:#}")))?;
    let mut write = call.leader.begin().await?;
    call.actor.check_still_valid(&write.draft)?;
    versions::check(&write.draft, &call)?;
    check_empty(&write.draft)?;
    let (mut objects, mut users, mut audit_rows) = (0, 0, 0);
    for part in &parts {
        match part {
            Part::Objects(changes) => {
                objects += changes.len();
                changes.iter().for_each(|change| add(&mut write.draft, change));
            }
            Part::Users(rows) => users += rows.len(),
            Part::Audit(rows) => audit_rows += rows.len(),
            Part::End { .. } => {}
        }
    }
    // A binding that does not fit this node's file is restored all the same, and closed until it does.
    let compiled = write.compile();
    let misfits: Vec<String> =
        compiled.config.faults().take(10).map(|fault| format!("{fault}; it is not served")).collect();
    if !call.is_dry_run {
        // This takes as long as the backup is large, so it has no time limit.
        let store = async {
            write.transaction.restore_records(&parts, revision).await?;
            write.store(compiled, call.audit_event()).await
        };
        store.await.inspect_err(|cause| call.leader.replica.alarms.storage_failed(cause))?;
    }
    let mut response =
        Json(json!({"objects": objects, "users": users, "audit_rows": audit_rows})).into_response();
    add_warnings(&mut response, &misfits);
    Ok(response)
}

/// A node that is already serving may have stored sign-outs. They stay, and are no reason to refuse.
fn check_empty(draft: &Draft) -> Answer<()> {
    let sign_outs = draft.state.all::<Revocation>().filter(|entry| entry.is_ending()).count();
    let detail = "a backup is restored only into an empty store, and this one is not empty; start a node on a new database";
    match draft.state.count_lasting(0) > sign_outs {
        true => Err(Problem::new(StatusCode::CONFLICT, detail)),
        false => Ok(()),
    }
}

fn add(draft: &mut Draft, Change { id, object }: &Change) {
    match object {
        Some(Object::Revocation(entry)) => drop(draft.revoke(Revocation::clone(entry))),
        object => draft.set(id, object.clone()),
    }
}
