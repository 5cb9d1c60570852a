//! The audit log, which stays in the database because it grows without end.

use axum::response::Response;
use serde_json::json;

use super::{Answer, Call, page};
use crate::control::store::objects::Fields;

pub async fn list(call: Call) -> Answer<Response> {
    let visible = call.actor.visible_providers(&call.view().state);
    let (rows, total) = call.leader.ask(call.leader.store.audit(&call.paging()?, visible.as_deref())).await?;
    let entry = |(revision, fields): (i64, Fields)| {
        [("id".to_owned(), json!(revision.to_string()))].into_iter().chain(fields).collect()
    };
    Ok(page(&call, rows.into_iter().map(entry), total))
}
