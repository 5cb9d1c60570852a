//! Revocations, and the mapping changes that make them.

use axum::response::Response;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::check_name;
use super::user_names::{self, find_issuer};
use super::{Answer, Call, bindings, members, providers, view, write};
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Kind, revocation_id, timestamp};
use crate::policy::{Binding, Revocation, parse_hostname};

/// One of `user_id`, `session_id` and `group_id`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRevocation {
    /// The user: their user id as `X-Auth-User` has it once decoded, their e-mail address, or our id for them.
    user_id: Option<String>,
    /// The provider's `sid`, or `session_id` from `/__proxy/userinfo`.
    session_id: Option<String>,
    /// It needs `binding_id`.
    group_id: Option<String>,
    /// A binding's id or hostname.
    binding_id: Option<String>,
    /// An issuer's name or URL. Default: all.
    issuer: Option<String>,
}

fn show(entry: &Revocation) -> Value {
    let times =
        json!({"revoked_at": timestamp(entry.revoked_at), "expires_at": entry.expires_at.map(timestamp)});
    let names = Revocation { logout_digest: None, ..entry.clone() };
    view(&revocation_id(entry), entry.revoked_at, [json!(names), times])
}

pub fn list(draft: &Draft, call: &Call) -> Answer<Vec<Value>> {
    let mut entries: Vec<_> = draft
        .state
        .all::<Revocation>()
        .filter(|entry| !entry.has_expired(draft.now))
        .filter(|entry| call.actor.limits.is_none() || call.actor.sees(&draft.state, &revocation_id(entry)))
        .collect();
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.revoked_at));
    Ok(entries.into_iter().map(|entry| show(entry)).collect())
}

pub fn addressed<'a>(draft: &'a Draft, call: &Call) -> Answer<&'a Revocation> {
    let id = call.parameter("revocation");
    let entry = draft.state.get::<Revocation>(id).filter(|_| call.actor.sees(&draft.state, id));
    entry.map(AsRef::as_ref).ok_or_else(|| Problem::not_found(Revocation::NAME, id))
}

pub fn get(draft: &Draft, call: &Call) -> Answer {
    addressed(draft, call).map(show)
}

pub fn delete(draft: &mut Draft, call: &Call) -> Answer {
    let id = revocation_id(addressed(draft, call)?);
    draft.set(&id, None);
    Ok(Value::Null)
}

pub async fn create(call: Call) -> Answer<Response> {
    let NewRevocation { user_id, session_id, group_id, binding_id, issuer } = call.parsed()?;
    let named = [("user_id", &user_id), ("session_id", &session_id), ("group_id", &group_id)];
    match named.iter().filter_map(|(field, name)| Some((field, name.as_ref()?))).collect::<Vec<_>>()[..] {
        [(field, name)] => check_name(field, name)?,
        _ => return Err(Problem::invalid("user_id", "give one of `user_id`, `session_id` and `group_id`")),
    }
    if group_id.is_some() && binding_id.is_none() {
        return Err(Problem::invalid(
            "binding_id",
            "a group is revoked on one binding at a time; give that binding's id or hostname here",
        ));
    }
    if call.actor.limits.is_some() && binding_id.is_none() && !call.parameters.contains_key("provider") {
        let message =
            "this token is limited to some providers; name a binding, or revoke on one of those providers";
        return Err(Problem::forbidden("binding_id", message));
    }
    let (mut entry, warning) = match &user_id {
        Some(name) => {
            let target = user_names::resolve(&call, "user_id", name, issuer.as_deref()).await?;
            (target.entry.clone(), target.warning())
        }
        None => {
            let (issuer, iss) =
                issuer.map(|wanted| find_issuer(&call.view(), &call, &wanted)).transpose()?.unzip();
            (Revocation { session_id, group_id, issuer, iss: iss.flatten(), ..Revocation::default() }, None)
        }
    };
    let revoke = |draft: &mut Draft| {
        let provider = call
            .parameters
            .contains_key("provider")
            .then(|| providers::addressed(draft, &call))
            .transpose()?;
        match &binding_id {
            Some(wanted) => (entry.binding_id, entry.hostname) = Some(place(draft, &call, wanted)?).unzip(),
            None => entry.provider_id = provider.map(|provider| provider.id.clone()),
        }
        draft.warnings.extend(warning);
        Ok(show(&draft.revoke(Revocation { revoked_at: draft.now, ..entry })))
    };
    write(&call, revoke).await
}

/// A binding's id and hostname. One in the file has its hostname for an id.
fn place(draft: &Draft, call: &Call, wanted: &str) -> Answer<(String, String)> {
    let stored = match call.parameters.contains_key("provider") {
        true => Some(bindings::of_provider(draft, call, wanted)?),
        false => bindings::find(draft, wanted),
    };
    let in_file =
        || draft.snapshot.bindings.get(&parse_hostname(wanted).ok()?).map(|vhost| place_of(&vhost.binding));
    let found = stored.map(|binding| (binding.id.clone(), binding.hostname().into())).or_else(in_file);
    found
        .filter(|(id, _)| call.actor.sees(&draft.state, id))
        .ok_or_else(|| Problem::not_found(crate::control::store::objects::Binding::NAME, wanted))
}

fn place_of(binding: &Binding) -> (String, String) {
    (
        binding.stored_as.as_ref().map_or(&binding.hostname, |stored| &stored.binding_id).clone(),
        binding.hostname.clone(),
    )
}

pub fn mapping_change(draft: &mut Draft, call: &Call) -> Answer {
    let (group, snapshot) = (members::group_in(call)?, draft.snapshot.clone());
    let linked = snapshot
        .bindings
        .all()
        .filter(|vhost| vhost.linked_application_id.as_deref() == Some(call.parameter("application")));
    let mut places: Vec<_> = linked.map(|vhost| place_of(&vhost.binding)).collect();
    places.retain(|(id, _)| call.actor.sees(&draft.state, id));
    let revoke = |(id, hostname)| {
        let entry = Revocation {
            group_id: Some(group.clone()),
            binding_id: Some(id),
            hostname: Some(hostname),
            revoked_at: draft.now,
            ..Revocation::default()
        };
        show(&draft.revoke(entry))
    };
    let items: Vec<Value> = places.into_iter().map(revoke).collect();
    Ok(json!({"total": items.len(), "items": items}))
}
