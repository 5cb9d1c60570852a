//! Stored providers.

use std::sync::Arc;

use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::StatusCode;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::call::{check_name, merge, parse};
use super::{Answer, Call, view, write};
use crate::config::{Severity, model};
use crate::control::problem::Problem;
use crate::control::registration;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Fields, Kind, Provider, Registration};

const SECRETS: [&str; 2] = ["client_secret", "cookie_secrets"];

const METADATA: &str = "registration_metadata";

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

/// The provider in the call's path, by id or by name.
pub fn addressed<'a>(draft: &'a Draft, call: &Call) -> Answer<&'a Arc<Provider>> {
    let wanted = call.parameter("provider");
    match draft.state.get(wanted).or_else(|| draft.state.provider_named(wanted)) {
        Some(provider) => Ok(provider),
        None if draft.snapshot.compiler.providers.contains_key(wanted) => Err(in_file("provider", wanted)),
        None => Err(Problem::not_found(Provider::NAME, wanted)),
    }
}

pub fn in_file(field: &str, name: &str) -> Problem {
    Problem::conflict(field, format!("`{name}` is defined in the file, which the API does not change"))
}

fn show(provider: &Provider) -> Value {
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

pub fn list(draft: &Draft, _: &Call) -> Answer<Vec<Value>> {
    Ok(draft.state.all::<Provider>().map(|provider| show(provider)).collect())
}

pub fn get(draft: &Draft, call: &Call) -> Answer {
    addressed(draft, call).map(|provider| show(provider))
}

pub async fn create(call: Call) -> Answer<Response> {
    let (current, mut fields) = (call.view(), call.body.clone());
    let token: Option<String> = fields
        .shift_remove("registration_token")
        .map(|value| parse(&value, "registration_token"))
        .transpose()?;
    let port: Option<u16> =
        fields.shift_remove("redirect_port").map(|value| parse(&value, "redirect_port")).transpose()?;
    let additions = take_additions(&mut fields)?;
    let mut provider = Provider {
        id: String::new(),
        created_at: current.now,
        name: String::new(),
        fields,
        registration: None,
    };
    complete(&mut provider, &current)?;
    let issuer = provider.fields.get("issuer").and_then(|name| current.snapshot.issuers.get(name.as_str()?));
    if let Some(issuer) = issuer.filter(|_| !provider.fields.contains_key("client_id")) {
        check_before_registering(&provider, &current)?;
        let asked = Registration { port, additions, ..Registration::default() };
        if let Err(cause) = registration::register(&mut provider, issuer, token.as_deref(), asked).await {
            registration::unregister(&call.leader, &provider).await;
            let detail = format!("cannot register a client at the issuer: {cause}");
            return Err(Problem::new(StatusCode::BAD_GATEWAY, detail));
        }
    } else if !additions.is_empty() {
        return Err(not_registered());
    }
    let store = |draft: &mut Draft| {
        let provider = Provider { id: draft.new_id(Provider::PREFIX)?, ..provider.clone() };
        check_name_is_free(&provider, draft)?;
        let answer = json!({"provider": show(&provider), "client_id": provider.fields.get("client_id"), "client_secret": provider.fields.get("client_secret")});
        draft.put(&provider.id.clone(), provider);
        Ok(answer)
    };
    let answer = write(&call, store).await;
    if answer.is_err() {
        registration::unregister(&call.leader, &provider).await;
    }
    answer
}

fn take_additions(fields: &mut Fields) -> Answer<Fields> {
    let additions = fields.shift_remove(METADATA).map(|value| parse(&value, METADATA)).transpose()?;
    let additions: Fields = additions.unwrap_or_default();
    registration::check_additions(&additions).map_err(|cause| Problem::invalid(METADATA, cause))?;
    Ok(additions)
}

fn not_registered() -> Problem {
    Problem::invalid(
        METADATA,
        "Portcullis registers a client only for a provider with an `issuer` and no `client_id`",
    )
}

/// Takes the name out of the fields, and makes a cookie secret if one is needed.
fn complete(provider: &mut Provider, draft: &Draft) -> Answer<()> {
    if let Some(name) = provider.fields.shift_remove("name") {
        provider.name = parse(&name, "name")?;
    }
    check_name("name", &provider.name)?;
    check_name_is_free(provider, draft)?;
    if !provider.fields.is_empty() && !provider.fields.contains_key("cookie_secrets") {
        provider.fields.insert("cookie_secrets".into(), json!([new_secret()?]));
    }
    Ok(())
}

fn check_name_is_free(provider: &Provider, draft: &Draft) -> Answer<()> {
    if draft.snapshot.compiler.providers.contains_key(&provider.name) {
        return Err(in_file("name", &provider.name));
    }
    match draft.state.provider_named(&provider.name).is_some_and(|other| other.id != provider.id) {
        true => Err(Problem::conflict("name", format!("another provider is called `{}`", provider.name))),
        false => Ok(()),
    }
}

/// So that a faulty request leaves no client behind at the identity provider.
fn check_before_registering(provider: &Provider, draft: &Draft) -> Answer<()> {
    let settings: Fields =
        provider.fields.clone().into_iter().chain([("client_id".into(), json!("pending"))]).collect();
    let (compiler, faults) = draft.snapshot.compiler.with_provider(&provider.name, &settings.into(), None);
    let errors = faults
        .into_iter()
        .filter(|fault| fault.severity == Severity::Error)
        .map(|fault| (fault.key, fault.message));
    compiler.map(drop).ok_or_else(|| Problem::in_fields(StatusCode::BAD_REQUEST, errors))
}

fn new_secret() -> Answer<String> {
    Ok(STANDARD.encode(crate::session::random_secret()?))
}

pub fn update(draft: &mut Draft, call: &Call) -> Answer {
    let earlier = addressed(draft, call)?.clone();
    let mut provider = Provider::clone(&earlier);
    let additions = earlier.registration.iter().map(|registration| json!(registration.additions));
    provider.fields.extend(additions.map(|members| (METADATA.into(), members)));
    merge(&mut provider.fields, &call.body);
    let additions = take_additions(&mut provider.fields)?;
    complete(&mut provider, draft)?;
    let is_changed = |key: &str| provider.fields.get(key) != earlier.fields.get(key);
    if is_changed("client_id") {
        provider.registration = None;
    } else if is_changed("issuer") && provider.registration.is_some() {
        return Err(Problem::invalid(
            "client_id",
            "the client is registered at the old issuer; give the new one's",
        ));
    }
    match &mut provider.registration {
        Some(registration) => registration.additions = additions,
        None if call.body.get(METADATA).is_some_and(|value| !value.is_null()) => return Err(not_registered()),
        None => {}
    }
    let answer = show(&provider);
    draft.put(&earlier.id, provider);
    Ok(answer)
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
