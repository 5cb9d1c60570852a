//! Versions: the `ETag` of an object, and the conditions that a write may set on it (RFC 9110, section 13).

use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderName, Method, StatusCode};
use serde_json::{Value, json};

use super::{Answer, Call, accounts, bindings, providers, revocations};
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Object, hash};
use crate::control::store::state::State;

/// Each kind of answer, with the place of the id of the object whose version it has.
const VERSIONED: [(&str, &str); 8] = [
    ("Provider", "/id"),
    ("CreatedProvider", "/provider/id"),
    ("Binding", "/id"),
    ("Policy", "/binding_id"),
    ("Role", "/binding_id"),
    ("AccessGroup", "/binding_id"),
    ("Revocation", "/id"),
    ("ServiceAccount", "/id"),
];

/// It is a hash of the object, so every node gives the same, and so does a restored backup.
fn of_object(state: &State, id: &str) -> Option<String> {
    let content = match state.object(id)? {
        // The rest of a registration follows the provider's bindings, and is no change to the provider.
        Object::Provider(provider) => {
            let additions = provider.registration.as_ref().map(|registration| &registration.additions);
            json!([provider.id, provider.name, provider.fields, additions])
        }
        object => json!(object),
    };
    Some(tag(&content))
}

/// A visit is no change to a user.
fn of_user(shown: &Value) -> String {
    tag(&["id", "email", "name", "disabled"].map(|key| shown.get(key).cloned()).into_iter().collect())
}

fn tag(content: &Value) -> String {
    format!("\"{:.24}\"", hash(&content.to_string()))
}

/// The version of what a call answers with. A policy, a role and an access group have their binding's.
pub fn of_answer(state: &State, call: &Call, answer: &Value) -> Option<String> {
    let kind = call.operation.answer;
    match VERSIONED.iter().find(|(name, _)| *name == kind) {
        Some((_, place)) => of_object(state, answer.pointer(place)?.as_str()?),
        None => (kind == "User").then(|| of_user(answer)),
    }
}

pub fn is_versioned(kind: &str) -> bool {
    kind == "User" || VERSIONED.iter().any(|(name, _)| *name == kind)
}

/// The version of the innermost object in the call's path, if there is such an object.
pub fn of_path(draft: &Draft, call: &Call) -> Option<String> {
    let has = |name: &str| call.parameters.get(name);
    let id = if let Some(member) = has("policy").or(has("role")) {
        let provider = providers::addressed(draft, call).ok()?;
        &draft.state.binding_holding(member).filter(|binding| binding.provider_id == provider.id)?.id
    } else if has("binding").is_some() {
        &bindings::addressed(draft, call).ok()?.id
    } else if has("provider").is_some() {
        &providers::addressed(draft, call).ok()?.id
    } else if has("account").is_some() {
        &accounts::addressed(draft, call).ok()?.id
    } else {
        has("revocation").filter(|_| revocations::addressed(draft, call).is_ok())?
    };
    of_object(&draft.state, id)
}

/// A user is not among the state's objects, so the routes for users call [`check_user`] themselves.
pub fn check(draft: &Draft, call: &Call) -> Answer<()> {
    let is_conditional = [IF_MATCH, IF_NONE_MATCH].iter().any(|name| call.headers.contains_key(name));
    if !is_conditional || call.parameters.contains_key("user") {
        return Ok(());
    }
    let version = of_path(draft, call);
    let names_an_object = call.parameters.keys().any(|name| name != "application");
    // The route itself answers 404 for what is not there.
    if version.is_none() && names_an_object && call.operation.method != Method::PUT {
        return Ok(());
    }
    check_against(call, version.as_deref())
}

pub fn check_user(call: &Call, shown: &Value) -> Answer<()> {
    check_against(call, Some(&of_user(shown)))
}

fn check_against(call: &Call, version: Option<&str>) -> Answer<()> {
    let lists_it = |name: HeaderName| {
        let values = call.headers.get_all(name).iter().map(|value| value.to_str().unwrap_or_default());
        // A proxy that compresses an answer marks its tag as weak, and a shell takes the quotes away.
        let mut tags =
            values.flat_map(|value| value.split(',')).map(|tag| tag.trim().trim_start_matches("W/"));
        version.is_some_and(|version| {
            tags.any(|tag| tag == "*" || tag.trim_matches('"') == version.trim_matches('"'))
        })
    };
    let detail = match version {
        _ if lists_it(IF_NONE_MATCH) => "the object exists, which If-None-Match rules out",
        _ if !call.headers.contains_key(IF_MATCH) || lists_it(IF_MATCH) => return Ok(()),
        Some(_) => {
            "the object has changed since the version in If-Match; read it again, and then repeat the change"
        }
        None => "there is no object at this address that If-Match could match",
    };
    Err(Problem::new(StatusCode::PRECONDITION_FAILED, detail))
}
