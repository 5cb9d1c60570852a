//! Users and the audit log, which stay in the database because they grow without end.

use std::sync::Arc;

use axum::Json;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Call, page, revocations, view, write};
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Object, User};
use crate::control::store::state::State;
use crate::control::store::users::{By, UserRow};
use crate::policy::Revocation;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UserChange {
    /// Refuses every token and session of the user, later ones too.
    disabled: bool,
}

/// Only a disabled user is among the state's objects.
fn show(state: &State, UserRow { user, created_at, .. }: &UserRow) -> Value {
    view(&user.id(), *created_at, [json!(user), json!({"disabled": state.has(&user.id())})])
}

async fn addressed(call: &Call) -> Answer<UserRow> {
    let id = call.parameter("user");
    call.leader
        .ask(call.leader.store.find_users(By::OurId, id, None))
        .await?
        .pop()
        .ok_or_else(|| Problem::not_found("user", id))
}

pub async fn list_users(call: Call) -> Answer<Response> {
    let ((rows, total), state) =
        (call.leader.ask(call.leader.store.users(&call.paging()?, None)).await?, call.view().state);
    Ok(page(rows.iter().map(|row| show(&state, row)), total))
}

pub async fn get_user(call: Call) -> Answer<Response> {
    Ok(Json(show(&call.view().state, &addressed(&call).await?)).into_response())
}

pub async fn update_user(call: Call) -> Answer<Response> {
    let (row, UserChange { disabled }) = (addressed(&call).await?, call.parsed()?);
    let change = |draft: &mut Draft| {
        let User { issuer, user_id, .. } = row.user.clone();
        let iss = revocations::find_issuer(draft, &issuer).ok().and_then(|(_, iss)| iss);
        let user = Revocation { user_id: Some(user_id), issuer: Some(issuer), iss, ..Revocation::default() };
        draft.set(&row.user.id(), disabled.then(|| Object::DisabledUser(Arc::new(user))));
        Ok(show(&draft.state, &row))
    };
    write(&call, change).await
}

pub async fn list_audit(call: Call) -> Answer<Response> {
    let (rows, total) = call.leader.ask(call.leader.store.audit(&call.paging()?, None)).await?;
    let entry = |(revision, fields): (i64, serde_json::Map<_, _>)| {
        [("id".to_owned(), json!(revision.to_string()))].into_iter().chain(fields).collect()
    };
    Ok(page(rows.into_iter().map(entry), total))
}
