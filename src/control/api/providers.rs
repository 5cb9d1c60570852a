//! Stored providers.

use std::sync::Arc;

use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::{Answer, Call, view, write};
use crate::config::model;
use crate::control::problem::Problem;
use crate::control::registration;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Kind, Provider};

pub const SECRETS: [&str; 3] = ["client_secret", "client_key", "cookie_secrets"];

pub const METADATA: &str = "registration_metadata";

/// The file's keys, the name, and the keys for registering a client.
pub struct NewProvider;

impl JsonSchema for NewProvider {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "NewProvider".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = model::Provider::json_schema(generator);
        schema.insert("required".into(), json!(["name"]));
        if let Some(keys) = schema.get_mut("properties").and_then(Value::as_object_mut) {
            let more = [
                ("name", "string", "Sessions are bound to it."),
                (
                    "registration_token",
                    "string",
                    "The initial access token for registering the client. It is not kept.",
                ),
                ("redirect_port", "integer", "The port in a registered client's addresses."),
                (METADATA, "object", "Further members for the client's registration, such as `scope`."),
            ];
            keys.extend(more.map(|(key, kind, description)| {
                (key.into(), json!({"type": kind, "description": description}))
            }));
        }
        schema
    }
}

/// By id or by name.
pub fn find<'a>(draft: &'a Draft, wanted: &str) -> Option<&'a Arc<Provider>> {
    draft.state.get(wanted).or_else(|| draft.state.provider_named(wanted))
}

/// The provider in the call's path.
pub fn addressed<'a>(draft: &'a Draft, call: &Call) -> Answer<&'a Arc<Provider>> {
    let wanted = call.parameter("provider");
    match find(draft, wanted).filter(|provider| call.actor.sees_provider(&provider.name)) {
        Some(provider) => Ok(provider),
        None if call.actor.sees_provider(wanted)
            && draft.snapshot.compiler.providers.contains_key(wanted) =>
        {
            Err(in_file("provider", wanted))
        }
        None => Err(Problem::not_found(Provider::NAME, wanted)),
    }
}

pub fn in_file(field: &str, name: &str) -> Problem {
    Problem::conflict(field, format!("`{name}` is defined in the file, which the API does not change"))
}

pub fn show(provider: &Provider) -> Value {
    let additions = provider.registration.iter().map(|registration| &registration.additions);
    let additions = additions.filter(|members| !members.is_empty()).map(|members| (METADATA, json!(members)));
    let public = provider.fields.iter().filter(|(key, _)| !SECRETS.contains(&key.as_str()));
    view(
        &provider.id,
        provider.created_at,
        [
            json!({"name": provider.name}),
            public.map(|(key, value)| (key.clone(), value.clone())).collect(),
            additions.collect(),
        ],
    )
}

pub fn list(draft: &Draft, call: &Call) -> Answer<Vec<Value>> {
    let visible = draft.state.all::<Provider>().filter(|provider| call.actor.sees_provider(&provider.name));
    Ok(visible.map(|provider| show(provider)).collect())
}

pub fn get(draft: &Draft, call: &Call) -> Answer {
    addressed(draft, call).map(|provider| show(provider))
}

pub fn new_secret() -> Answer<String> {
    Ok(STANDARD.encode(crate::session::random_secret()?))
}

pub fn rotate_cookie_secret(draft: &mut Draft, call: &Call) -> Answer {
    let mut provider = Provider::clone(addressed(draft, call)?);
    let Some(Value::Array(secrets)) = provider.fields.get_mut("cookie_secrets") else {
        return Err(Problem::conflict("provider", "this provider only groups bindings, and has no cookies"));
    };
    secrets.truncate(1);
    secrets.insert(0, new_secret()?.into());
    let answer = show(&provider);
    draft.put(&provider.id.clone(), provider);
    Ok(answer)
}

pub async fn delete(call: Call) -> Answer<Response> {
    let mut deleted = None;
    let cascade = |draft: &mut Draft| {
        let provider = deleted.insert(addressed(draft, &call)?.clone());
        let bindings = draft.state.bindings_of(&provider.id);
        let ids: Vec<String> =
            [&provider.id].into_iter().chain(bindings.map(|binding| &binding.id)).cloned().collect();
        ids.iter().for_each(|id| draft.set(id, None));
        Ok(Value::Null)
    };
    let response = write(&call, cascade).await?;
    if let Some(provider) = deleted.filter(|_| !call.is_dry_run) {
        registration::unregister(&call.leader, &provider).await;
    }
    Ok(response)
}
