//! Clients that we register at an identity provider (RFC 7591) and keep up to date (RFC 7592).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use tracing::warn;
use url::Url;

use super::replication::leader::Leader;
use super::store::draft::Draft;
use super::store::objects::{Binding, Fields, Provider, Registration};
use super::store::state::State;
use crate::gate::LOGOUT_ENDPOINT;
use crate::identity::Issuer;
use crate::jwt::parse_object;
use crate::outbound;
use crate::reply::clip;
use crate::session::{DEFAULT_PREFIX, parse_prefix};
use crate::snapshot::Snapshot;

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
    let metadata = wanted(provider, &asked, Vec::new());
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

/// Like [`register`], for a dry run: it only finds out whether the issuer takes registrations.
pub async fn rehearse(provider: &mut Provider, issuer: &Issuer, asked: Registration) -> Result<(), String> {
    issuer.discovery().await?.endpoint("registration_endpoint")?;
    provider.fields.insert("client_id".into(), "dry-run".into());
    provider.registration = Some(asked);
    Ok(())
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

/// Answers of identity providers that the store has not taken yet, by provider, each with what was asked.
///
/// An answer may hold the only copy of a new secret, so it is kept until it is stored.
#[derive(Default)]
struct UnsavedAnswers(BTreeMap<String, (Fields, Fields)>);

pub struct Registrar {
    pub leader: Arc<Leader>,
    /// Held while a client is brought in step with its bindings.
    unsaved: tokio::sync::Mutex<UnsavedAnswers>,
}

impl Registrar {
    pub fn start(leader: Arc<Leader>, interval: Duration) -> Arc<Self> {
        let registrar = Arc::new(Self { leader, unsaved: Default::default() });
        tokio::spawn(keep_clients_updated(registrar.clone(), interval));
        tokio::spawn(keep_saving_answers(registrar.clone()));
        registrar
    }
}

impl UnsavedAnswers {
    async fn save(&mut self, leader: &Leader) -> Result<(), String> {
        while let Some((id, (answer, metadata))) = self.0.first_key_value() {
            let record = |draft: &mut Draft| {
                let same_client = |latest: &&Arc<Provider>| {
                    answer.get("client_id").is_none_or(|id| latest.fields.get("client_id") == Some(id))
                };
                if let Some(latest) = draft.state.get::<Provider>(id).filter(same_client) {
                    let mut latest = Provider::clone(latest);
                    record_answer(&mut latest, answer, metadata.clone());
                    draft.put(id, latest);
                }
            };
            leader
                .write("update a registered client", record)
                .await
                .map_err(|problem| problem.to_string())?;
            self.0.pop_first();
        }
        Ok(())
    }
}

/// Brings the clients of these providers in step with their bindings. Returns a warning for each one that
/// could not be updated, which the next round tries again.
pub async fn update_clients(registrar: &Registrar, ids: &[String]) -> Vec<String> {
    let leader = &registrar.leader;
    let registered = |id: &str| {
        let (state, _) = leader.replica.current();
        let provider = state.get::<Provider>(id).filter(|provider| provider.registration.is_some())?.clone();
        Some((provider, state))
    };
    let mut warnings = Vec::new();
    for id in ids.iter().filter(|id| registered(id).is_some()) {
        let mut unsaved = registrar.unsaved.lock().await;
        let update = async {
            // Until it is stored, the token that the last answer brought is not the one that would be sent.
            unsaved.save(leader).await?;
            let Some((provider, state)) = registered(id) else { return Ok(()) };
            unsaved.0.extend(update(leader, &provider, &state).await?.map(|answer| (id.clone(), answer)));
            unsaved.save(leader).await
        };
        if let (Err(cause), Some((provider, _))) = (update.await, registered(id)) {
            let name = &provider.name;
            warnings.push(format!(
                "the client of `{name}` could not be updated at its identity provider: {cause}"
            ));
        }
    }
    warnings
}

async fn keep_clients_updated(registrar: Arc<Registrar>, interval: Duration) {
    let leader = &registrar.leader;
    loop {
        tokio::time::sleep(interval).await;
        let ids: Vec<String> =
            leader.replica.current().0.all::<Provider>().map(|provider| provider.id.clone()).collect();
        update_clients(&registrar, &ids).await.iter().for_each(|warning| warn!("{warning}"));
    }
}

/// Logins fail while a rotated secret is not stored, so this does not wait for the next poll.
async fn keep_saving_answers(registrar: Arc<Registrar>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        registrar.unsaved.lock().await.save(&registrar.leader).await.ok();
    }
}

/// Returns the answer and what was asked for, or `None` if the client is up to date.
async fn update(
    leader: &Leader,
    provider: &Provider,
    state: &State,
) -> Result<Option<(Fields, Fields)>, String> {
    let Some(registration) = &provider.registration else { return Ok(None) };
    let metadata = wanted(provider, registration, places(provider, state, &leader.replica.gate.snapshot()));
    if metadata == registration.metadata {
        return Ok(None);
    }
    // An update replaces the whole client (RFC 7592, section 2.2), so what was assigned is sent back. The
    // exception is `scope`: Keycloak before 26.8 drops a client's default scopes when it is given one.
    let mut body = registration.assigned.clone();
    body.retain(|name, _| name != "scope" && !registration.metadata.contains_key(name));
    body.extend(metadata.clone());
    body.extend(provider.fields.get("client_id").map(|id| ("client_id".into(), id.clone())));
    Ok(Some((manage(leader, provider, Method::PUT, Some(&body)).await?, metadata)))
}

/// Each exact hostname of the provider's bindings, with the prefix of our addresses there.
fn places<'a>(provider: &'a Provider, state: &'a State, snapshot: &Snapshot) -> Vec<(&'a str, String)> {
    let exact = state.bindings_of(&provider.id).filter(|binding| !binding.hostname().starts_with('*'));
    let place = |binding: &'a Arc<Binding>| {
        let compiled = snapshot
            .bindings
            .stored(&binding.id)
            .and_then(|vhost| Some(vhost.browser.as_ref()?.prefix.clone()));
        let written = || parse_prefix(binding.fields.get("proxy_prefix")?.as_str()?).ok();
        (binding.hostname(), compiled.or_else(written).unwrap_or(DEFAULT_PREFIX.into()))
    };
    exact.map(place).collect()
}

fn wanted(provider: &Provider, registration: &Registration, mut places: Vec<(&str, String)>) -> Fields {
    let is_plain = provider.fields.get("insecure_http").is_some_and(|flag| flag == true);
    let (scheme, default_port) = if is_plain { ("http", 80) } else { ("https", 443) };
    let port = registration.port.filter(|&port| port != default_port);
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    if places.is_empty() {
        places.push((NO_HOST, DEFAULT_PREFIX.into()));
    }
    let on_each_host = |name: &str| {
        places
            .iter()
            .map(|(host, prefix)| format!("{scheme}://{host}{port}{prefix}{name}"))
            .collect::<Vec<_>>()
    };
    let addresses = |name: &str| match provider.fields.get("callback_host").and_then(Value::as_str) {
        Some(authority) => {
            vec![crate::request::Origin::new(scheme, authority, "").url(&format!("{DEFAULT_PREFIX}{name}"))]
        }
        None => on_each_host(name),
    };
    let method = provider.fields.get("client_auth").and_then(Value::as_str);
    let method = method.map(|name| ("token_endpoint_auth_method", json!(format!("client_secret_{name}"))));
    let members = [
        ("client_name", json!(provider.name)),
        ("grant_types", json!(["authorization_code", "refresh_token"])),
        ("response_types", json!(["code"])),
        ("redirect_uris", json!(addresses("callback"))),
        ("post_logout_redirect_uris", json!(addresses("signed-out"))),
        ("backchannel_logout_uri", json!(on_each_host(LOGOUT_ENDPOINT).first())),
        ("backchannel_logout_session_required", json!(true)),
    ];
    members
        .into_iter()
        .chain(method)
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
