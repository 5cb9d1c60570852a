//! What the audit log says of a write: who made it, and the values before and after, without secrets.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::audit::AuditRow;
use super::draft::Draft;
use super::objects::{Fields, Object, timestamp};
use super::state::State;

/// What stands in the place of a secret.
pub const HIDDEN: &str = "…";
/// The values of fixed headers and parameters may be a backend's keys.
const SECRETS: [&str; 6] = [
    "client_secret",
    "client_key",
    "cookie_secrets",
    "registration_token",
    "request_headers",
    "authorization_parameters",
];
const MAX_OBJECTS: usize = 100;
/// In bytes, for one value and for all values of a row.
const MAX_VALUE: usize = 8 << 10;
const MAX_VALUES: usize = 64 << 10;

#[derive(Clone, Default)]
pub struct AuditEvent {
    pub actor: String,
    pub token_id: Option<String>,
    pub action: String,
    pub path: String,
    /// The body of the call.
    pub request: Option<Fields>,
}

impl AuditEvent {
    pub fn of_node(action: &str) -> Self {
        Self { actor: "portcullis".into(), action: action.into(), ..Self::default() }
    }

    pub fn row(self, earlier: &State, draft: &Draft) -> AuditRow {
        let Self { actor, token_id, action, path, request } = self;
        let ids = draft.changes.iter().map(|change| &change.id).chain(&draft.erased_users);
        let objects: Vec<&String> = ids.take(MAX_OBJECTS).collect();
        let (mut before, mut after, mut size) = (Fields::new(), Fields::new(), 0);
        for &id in &objects {
            let [old, new] = differences([earlier, &draft.state].map(|state| state.object(id).map(values)));
            size += old.to_string().len() + new.to_string().len();
            let shown = |value| if size > MAX_VALUES { json!(HIDDEN) } else { value };
            before.insert(id.clone(), shown(old));
            after.insert(id.clone(), shown(new));
        }
        let request = request.map(|body| {
            let whole = |(key, value): (String, Value)| match SECRETS.contains(&key.as_str()) {
                true => (key, json!(HIDDEN)),
                false => (key, value),
            };
            without_secrets(body.into_iter().map(whole).collect())
        });
        let mut body = json!({
            "created_at": timestamp(draft.now), "actor": actor, "token_id": token_id, "action": action,
            "path": path, "objects": objects, "request": request, "before": before, "after": after,
        });
        if let Some(members) = body.as_object_mut().filter(|_| token_id.is_none()) {
            members.shift_remove("token_id");
        }
        AuditRow { created_at: draft.now, provider_id: sole_provider(earlier, draft), body }
    }
}

fn sole_provider(earlier: &State, draft: &Draft) -> String {
    let owner = |id: &str| draft.state.provider_of(id).or_else(|| earlier.provider_of(id)).map(String::from);
    let owners: BTreeSet<Option<String>> = draft.changes.iter().map(|change| owner(&change.id)).collect();
    owners.first().filter(|_| owners.len() == 1).cloned().flatten().unwrap_or_default()
}

/// An object under the names that the API has for its fields. Hashes and registration tokens are left out.
fn values(object: &Object) -> Fields {
    let (fields, more) = match object {
        Object::Provider(provider) => {
            let additions = provider.registration.as_ref().map(|registration| &registration.additions);
            (provider.fields.clone(), json!({"name": provider.name, "registration_metadata": additions}))
        }
        Object::Binding(binding) => (binding.settings(), Value::Null),
        Object::Revocation(entry) => {
            let times = json!({"revoked_at": timestamp(entry.revoked_at), "expires_at": entry.expires_at.map(timestamp)});
            (serde_json::from_value(json!(entry)).unwrap_or_default(), times)
        }
        Object::DisabledUser(user) => {
            (Fields::new(), json!({"user_id": user.user_id, "issuer": user.issuer, "disabled": true}))
        }
        Object::Account(account) => (Fields::new(), account.describe()),
        Object::Token(token) => (Fields::new(), token.describe()),
    };
    let mut fields = fields;
    fields.extend(more.as_object().cloned().unwrap_or_default());
    fields.retain(|_, value| !value.is_null());
    fields
}

/// What differs between the two sides. Of a list of policies, that is only those which the other side lacks.
fn differences(sides: [Option<Fields>; 2]) -> [Value; 2] {
    let only_in = |ours: &Option<Fields>, theirs: &Option<Fields>| {
        let differing =
            |(key, value): (&String, &Value)| match (value, theirs.as_ref().and_then(|other| other.get(key)))
            {
                (_, Some(other)) if value == other => None,
                (Value::Array(ours), Some(Value::Array(theirs))) if key == "policies" => {
                    Some((key.clone(), changed_part(ours, theirs).into()))
                }
                _ => Some((key.clone(), value.clone())),
            };
        ours.as_ref()
            .map_or(Value::Null, |ours| without_secrets(ours.iter().filter_map(differing).collect()).into())
    };
    let [old, new] = &sides;
    [only_in(old, new), only_in(new, old)]
}

/// What is left of `ours` without the items that both lists start and end with.
fn changed_part<'a>(ours: &'a [Value], theirs: &[Value]) -> &'a [Value] {
    let start = ours.iter().zip(theirs).take_while(|(one, other)| one == other).count();
    let (ours, theirs) = (ours.get(start..).unwrap_or_default(), theirs.get(start..).unwrap_or_default());
    let end = ours.iter().rev().zip(theirs.iter().rev()).take_while(|(one, other)| one == other).count();
    ours.get(..ours.len() - end).unwrap_or_default()
}

fn without_secrets(mut fields: Fields) -> Fields {
    for (key, value) in &mut fields {
        match value {
            Value::Object(members) if SECRETS.contains(&key.as_str()) => {
                members.values_mut().for_each(|value| *value = json!(HIDDEN));
            }
            _ if SECRETS.contains(&key.as_str()) => *value = json!(HIDDEN),
            _ => {}
        }
        if value.to_string().len() > MAX_VALUE {
            *value = json!(HIDDEN);
        }
    }
    fields
}
