//! Clients that we register at an identity provider (RFC 7591) and keep up to date (RFC 7592).

use std::sync::Arc;
use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use tracing::warn;
use url::Url;

use super::replication::leader::{AuditEvent, Leader};
use super::store::draft::Draft;
use super::store::objects::{Fields, Provider, Registration};
use super::store::state::State;
use crate::gate::LOGOUT_PATH;
use crate::identity::Issuer;
use crate::jwt::parse_object;
use crate::outbound;
use crate::reply::clip;

/// Providers refuse a client without an address, and this one leads nowhere (RFC 6761).
const NO_HOST: &str = "portcullis.invalid";

/// The members that follow from the provider and its bindings, or that only the identity provider may set.
const OUR_MEMBERS: [&str; 3] = ["redirect_uris", "post_logout_redirect_uris", "client_id"];
const ITS_MEMBERS: [&str; 5] = [
    "client_secret",
    "client_secret_expires_at",
    "client_id_issued_at",
    "registration_access_token",
    "registration_client_uri",
];
const METHODS: [&str; 3] = ["client_secret_basic", "client_secret_post", "none"];

/// Gives the provider its `client_id`, its `client_secret` and its registration. After an error it may hold a
/// client all the same, which the caller must unregister.
pub async fn register(
    provider: &mut Provider,
    issuer: &Issuer,
    token: Option<&str>,
    asked: Registration,
) -> Result<(), String> {
    let endpoint = issuer.discovery().await?.endpoint("registration_endpoint")?;
    let metadata = wanted(provider, &asked, &State::default());
    let answer = call(issuer, Method::POST, endpoint, token, Some(&metadata)).await?;
    answer.get("client_id").filter(|id| id.is_string()).ok_or("its answer has no `client_id`")?;
    provider.registration = Some(asked);
    record_answer(provider, &answer, metadata);
    match provider.assigned_method().filter(|method| !METHODS.contains(method)) {
        None => Ok(()),
        Some(method) => Err(format!(
            "it assigned the `token_endpoint_auth_method` `{}`; ask for one of {} in `registration_metadata`",
            clip(method, 64),
            METHODS.join(", ")
        )),
    }
}

pub fn check_additions(additions: &Fields) -> Result<(), String> {
    if let Some(name) = OUR_MEMBERS.iter().chain(&ITS_MEMBERS).find(|&&name| additions.contains_key(name)) {
        return Err(format!("`{name}` is set by Portcullis or by the identity provider, so leave it out"));
    }
    match additions.get("token_endpoint_auth_method") {
        Some(method) if !METHODS.iter().any(|known| method == known) => {
            Err(format!("`token_endpoint_auth_method` must be one of {}", METHODS.join(", ")))
        }
        _ => Ok(()),
    }
}

pub async fn unregister(leader: &Leader, provider: &Provider) {
    if provider.registration.is_some()
        && let Err(cause) = manage(leader, provider, Method::DELETE, None).await
    {
        warn!("the client of `{}` is still registered at its identity provider: {cause}", provider.name);
    }
}

/// Returns a warning for each client that could not be updated. The next round tries again.
pub async fn update_clients(leader: &Leader, only: Option<&str>) -> Vec<String> {
    let is_due = |provider: &&Arc<Provider>| {
        provider.registration.is_some() && only.is_none_or(|id| id == provider.id || id == provider.name)
    };
    let mut warnings = Vec::new();
    if !leader.replica.current().0.all::<Provider>().any(|provider| is_due(&provider)) {
        return warnings;
    }
    let (_alone, (state, _)) = (leader.registering.lock().await, leader.replica.current());
    let providers: Vec<Arc<Provider>> = state.all::<Provider>().filter(is_due).cloned().collect();
    for provider in providers {
        if let Err(cause) = update(leader, &provider, &state).await {
            warnings.push(format!(
                "the client of `{}` could not be updated at its identity provider: {cause}",
                provider.name
            ));
        }
    }
    warnings
}

pub async fn keep_clients_updated(leader: Arc<Leader>, interval: Duration) {
    loop {
        tokio::time::sleep(interval).await;
        update_clients(&leader, None).await.iter().for_each(|warning| warn!("{warning}"));
    }
}

async fn update(leader: &Leader, provider: &Provider, state: &State) -> Result<(), String> {
    let Some(registration) = &provider.registration else { return Ok(()) };
    let metadata = wanted(provider, registration, state);
    if metadata == registration.metadata {
        return Ok(());
    }
    // An update replaces the whole client (RFC 7592, section 2.2), so what was assigned is sent back. The
    // exception is `scope`: Keycloak before 26.8 drops a client's default scopes when it is given one.
    let mut body = registration.assigned.clone();
    body.retain(|name, _| name != "scope" && !registration.metadata.contains_key(name));
    body.extend(metadata.clone());
    body.extend(provider.fields.get("client_id").map(|id| ("client_id".into(), id.clone())));
    let answer = manage(leader, provider, Method::PUT, Some(&body)).await?;
    let record = |draft: &mut Draft| {
        let mut latest = Provider::clone(draft.find(&provider.id)?);
        if latest.registration.is_some() {
            record_answer(&mut latest, &answer, metadata);
            draft.put(&provider.id, latest);
        }
        Ok(())
    };
    leader
        .write(AuditEvent::of_node("update a registered client"), record)
        .await
        .map(drop)
        .map_err(|problem| problem.to_string())
}

fn wanted(provider: &Provider, registration: &Registration, state: &State) -> Fields {
    let is_plain = provider.fields.get("insecure_http").is_some_and(|flag| flag == true);
    let (scheme, default_port) = if is_plain { ("http", 80) } else { ("https", 443) };
    let port = registration.port.filter(|&port| port != default_port);
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let own = state.bindings_of(&provider.id);
    let mut hosts: Vec<&str> =
        own.map(|binding| binding.hostname()).filter(|host| !host.starts_with('*')).collect();
    if hosts.is_empty() {
        hosts.push(NO_HOST);
    }
    let addresses =
        |path: &str| hosts.iter().map(|host| format!("{scheme}://{host}{port}{path}")).collect::<Vec<_>>();
    let members = [
        ("client_name", json!(provider.name)),
        ("grant_types", json!(["authorization_code", "refresh_token"])),
        ("response_types", json!(["code"])),
        ("redirect_uris", json!(addresses("/__proxy/callback"))),
        ("post_logout_redirect_uris", json!(addresses("/__proxy/signed-out"))),
        ("backchannel_logout_uri", json!(addresses(LOGOUT_PATH).first())),
        ("backchannel_logout_session_required", json!(true)),
    ];
    members
        .into_iter()
        .map(|(name, value)| (name.into(), value))
        .chain(registration.additions.clone())
        .collect()
}

/// Any answer may rotate the secret and the token.
fn record_answer(provider: &mut Provider, answer: &Fields, metadata: Fields) {
    let Some(registration) = &mut provider.registration else { return };
    let text = |name: &str| answer.get(name).and_then(Value::as_str).map(String::from);
    provider.fields.extend(
        ["client_id", "client_secret"].into_iter().filter_map(|name| Some((name.into(), text(name)?.into()))),
    );
    registration.address = text("registration_client_uri").or(registration.address.take());
    registration.token = text("registration_access_token").or(registration.token.take());
    registration.metadata = metadata;
    if answer.contains_key("client_id") {
        registration.assigned = answer.clone();
        registration.assigned.retain(|name, value| !ITS_MEMBERS.contains(&name.as_str()) && !value.is_null());
    }
}

async fn manage(
    leader: &Leader,
    provider: &Provider,
    method: Method,
    body: Option<&Fields>,
) -> Result<Fields, String> {
    let snapshot = leader.replica.gate.snapshot();
    let issuer = provider
        .fields
        .get("issuer")
        .and_then(|name| snapshot.issuers.get(name.as_str()?))
        .ok_or("its issuer is not in the file")?;
    let Some(Registration { address: Some(address), token, .. }) = &provider.registration else {
        return Err("the identity provider lets no client be changed (RFC 7592)".into());
    };
    let address = outbound::parse_url(address)?;
    if issuer.url().starts_with("https:") && address.scheme() != "https" {
        return Err("an https issuer gave a plain http `registration_client_uri`".into());
    }
    call(issuer, method, address, token.as_deref(), body).await
}

async fn call(
    issuer: &Issuer,
    method: Method,
    url: Url,
    token: Option<&str>,
    body: Option<&Fields>,
) -> Result<Fields, String> {
    let mut request = issuer.http.client(&url)?.request(method, url);
    if let Some(token) = token {
        request = request.bearer_auth(token);
    }
    if let Some(body) = body {
        request = request.json(body);
    }
    let response = request.send().await.map_err(outbound::describe)?;
    let status = response.status();
    let answer = parse_object(&outbound::read_body(response, 1 << 20).await?).unwrap_or_default();
    let reason = ["error_description", "error"].iter().find_map(|name| answer.get(*name)?.as_str());
    if status.is_success() {
        Ok(answer)
    } else {
        Err(format!("it answered {status} {}", clip(reason.unwrap_or_default(), 300)))
    }
}
