//! Revocations, and the mapping changes that make them.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::check_name;
use super::{Answer, Call, bindings, members, providers, view};
use crate::config::closest;
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Kind, Provider, revocation_id, timestamp};
use crate::policy::{Binding, Revocation, parse_hostname};

/// One of `user_id`, `session_id` and `group_id`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRevocation {
    /// The user, as `X-Auth-User` has it once decoded.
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

pub fn list(draft: &Draft, _: &Call) -> Answer<Vec<Value>> {
    let mut entries: Vec<_> =
        draft.state.all::<Revocation>().filter(|entry| !entry.has_expired(draft.now)).collect();
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.revoked_at));
    Ok(entries.into_iter().map(|entry| show(entry)).collect())
}

pub fn get(draft: &Draft, call: &Call) -> Answer {
    draft.find(call.parameter("revocation")).map(|entry| show(entry))
}

pub fn delete(draft: &mut Draft, call: &Call) -> Answer {
    let id = revocation_id(draft.find(call.parameter("revocation"))?);
    draft.set(&id, None);
    Ok(Value::Null)
}

pub fn create(draft: &mut Draft, call: &Call) -> Answer {
    let provider =
        call.parameters.contains_key("provider").then(|| providers::addressed(draft, call)).transpose()?;
    let NewRevocation { user_id, session_id, group_id, binding_id, issuer } = call.parsed()?;
    let named = [("user_id", &user_id), ("session_id", &session_id), ("group_id", &group_id)];
    match named.iter().filter_map(|(field, name)| Some((field, name.as_ref()?))).collect::<Vec<_>>()[..] {
        [(field, name)] => check_name(field, name)?,
        _ => return Err(Problem::invalid("user_id", "give one of `user_id`, `session_id` and `group_id`")),
    }
    let mut entry = Revocation { user_id, session_id, revoked_at: draft.now, ..Revocation::default() };
    match binding_id {
        Some(wanted) => {
            (entry.binding_id, entry.hostname) =
                place(draft, call, &wanted).map(|(id, hostname)| (Some(id), Some(hostname)))?
        }
        None if group_id.is_some() => {
            return Err(Problem::invalid("binding_id", "a group is revoked on one binding; name it"));
        }
        None => entry.provider_id = provider.map(|provider| provider.id.clone()),
    }
    if let Some(wanted) = issuer {
        (entry.issuer, entry.iss) = find_issuer(draft, &wanted).map(|(name, iss)| (Some(name), iss))?;
    }
    Ok(show(&draft.revoke(Revocation { group_id, ..entry })))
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
    found.ok_or_else(|| Problem::not_found(crate::control::store::objects::Binding::NAME, wanted))
}

fn place_of(binding: &Binding) -> (String, String) {
    (
        binding.stored_as.as_ref().map_or(&binding.hostname, |stored| &stored.binding_id).clone(),
        binding.hostname.clone(),
    )
}

/// Its name and its `iss`. A misspelt one would revoke nobody, so it is an error.
pub fn find_issuer(draft: &Draft, wanted: &str) -> Answer<(String, Option<String>)> {
    let issuers = &draft.snapshot.issuers;
    if let Some(issuer) =
        issuers.get(wanted).or_else(|| issuers.values().find(|issuer| issuer.is_called(wanted)))
    {
        return Ok((issuer.name.to_string(), Some(issuer.url().into())));
    }
    let github = draft.state.all::<Provider>().filter(|provider| provider.fields.contains_key("github"));
    let names: Vec<&str> = draft
        .snapshot
        .compiler
        .globals
        .issuer_names()
        .into_iter()
        .chain(github.map(|provider| provider.name.as_str()))
        .collect();
    match names.contains(&wanted) {
        true => Ok((wanted.into(), None)),
        false => {
            Err(Problem::invalid("issuer", format!("unknown issuer `{wanted}`; {}", closest(wanted, names))))
        }
    }
}

pub fn mapping_change(draft: &mut Draft, call: &Call) -> Answer {
    let (group, snapshot) = (members::group_in(call)?, draft.snapshot.clone());
    let linked = snapshot
        .bindings
        .all()
        .filter(|vhost| vhost.linked_application_id.as_deref() == Some(call.parameter("application")));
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
    let items: Vec<Value> = linked.map(|vhost| place_of(&vhost.binding)).map(revoke).collect();
    Ok(json!({"total": items.len(), "items": items}))
}
