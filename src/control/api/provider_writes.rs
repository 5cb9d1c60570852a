//! Creating, replacing and changing a stored provider, and its client at the issuer.

use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::call::{check_name, merge, parse};
use super::providers::{self, METADATA, addressed, in_file, new_secret, show};
use super::{Answer, Call, write};
use crate::config::Severity;
use crate::control::problem::Problem;
use crate::control::registration;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Fields, Kind, Provider, Registration};
use crate::session::{parse_callback_host, parse_cookie_domain};

const SECRET: &str = "client_secret";
/// What the client proves itself with.
const CREDENTIALS: [&str; 2] = [SECRET, "client_key"];

pub async fn create(call: Call) -> Answer<Response> {
    let answer = |provider: &Provider| {
        let field = |key: &str| provider.fields.get(key);
        json!({"provider": show(provider), "client_id": field("client_id"), "client_secret": field(SECRET)})
    };
    store_whole(call, answer).await
}

pub async fn replace(call: Call) -> Answer<Response> {
    store_whole(call, show).await
}

/// The provider that a `POST` or a `PUT` describes.
struct Described {
    provider: Provider,
    earlier: Option<Arc<Provider>>,
    /// What to ask the issuer for, if the provider has no client yet.
    to_register: Option<Registration>,
    initial_token: Option<String>,
}

async fn store_whole(call: Call, answer: fn(&Provider) -> Value) -> Answer<Response> {
    let registered = register_if_needed(&call).await?;
    let attempt = async move |call: &Call, registered: Option<&Provider>| {
        let mut replaced = None;
        let store = |draft: &mut Draft| {
            let Described { mut provider, earlier, to_register, .. } = describe(draft, call)?;
            match registered {
                Some(registered) => {
                    (provider.fields, provider.registration) =
                        (registered.fields.clone(), registered.registration.clone())
                }
                None if to_register.is_some()
                    && provider.registration.is_none()
                    && has_known_issuer(draft, &provider) =>
                {
                    return Err(Problem::conflict(
                        "provider",
                        "the provider was changed meanwhile; try again",
                    ));
                }
                None => {}
            }
            replaced =
                earlier.filter(|earlier| earlier.fields.get("client_id") != provider.fields.get("client_id"));
            let answer = answer(&provider);
            draft.put(&provider.id.clone(), provider);
            Ok(answer)
        };
        let response = write(call, store).await?;
        if let Some(replaced) = replaced.filter(|_| registered.is_some() && !call.is_dry_run) {
            registration::unregister(&call.leader, &replaced).await;
        }
        Answer::Ok(response)
    };
    let outcome = attempt(&call, registered.as_ref()).await;
    let is_in_doubt = outcome.as_ref().is_err_and(Problem::is_store_failure);
    if let Some(registered) = registered.filter(|_| outcome.is_err() && !call.is_dry_run) {
        if !is_in_doubt {
            registration::unregister(&call.leader, &registered).await;
            return outcome;
        }
        // The write may have gone through. The client stays until the store has said whether it did.
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let mut outcome = call.leader.sync().await.map_err(Problem::from);
                if outcome.is_ok() && !is_stored(&call, &registered) {
                    outcome = attempt(&call, Some(&registered)).await.map(drop);
                }
                match outcome {
                    Err(problem) if problem.is_store_failure() => {}
                    Err(_) if !is_stored(&call, &registered) => {
                        return registration::unregister(&call.leader, &registered).await;
                    }
                    _ => return,
                }
            }
        });
    }
    outcome
}

fn is_stored(call: &Call, registered: &Provider) -> bool {
    let is_same =
        |provider: &Arc<Provider>| provider.fields.get("client_id") == registered.fields.get("client_id");
    call.view().state.all::<Provider>().any(is_same)
}

fn has_known_issuer(draft: &Draft, provider: &Provider) -> bool {
    provider
        .fields
        .get("issuer")
        .and_then(Value::as_str)
        .is_some_and(|name| draft.snapshot.issuers.contains_key(name))
}

/// Returns the provider with its new client. Whatever can refuse the call is checked first, so that a faulty
/// request leaves no client behind at the issuer.
async fn register_if_needed(call: &Call) -> Answer<Option<Provider>> {
    let current = call.view();
    let Described { mut provider, to_register, initial_token, .. } = describe(&current, call)?;
    let issuer = provider.fields.get("issuer").and_then(|name| current.snapshot.issuers.get(name.as_str()?));
    let Some((issuer, asked)) = issuer.zip(to_register) else { return Ok(None) };
    call.require_current()?;
    super::versions::check(&current, call)?;
    let mut settings = provider.fields.clone();
    if settings.contains_key("client_key") {
        return Err(Problem::invalid(
            "client_id",
            "Portcullis registers only clients with a secret; register this one yourself, and give its id",
        ));
    }
    settings.extend(["client_id", SECRET].map(|key| (key.into(), json!("pending"))));
    if let (None, faults) = current.snapshot.compiler.with_provider(&provider.name, &settings.into(), None) {
        let errors = faults.into_iter().filter(|fault| fault.severity == Severity::Error);
        return Err(Problem::in_fields(
            StatusCode::BAD_REQUEST,
            errors.map(|fault| (fault.key, fault.message)),
        ));
    }
    let outcome = match call.is_dry_run {
        true => registration::rehearse(&mut provider, issuer, asked).await,
        false => registration::register(&mut provider, issuer, initial_token.as_deref(), asked).await,
    };
    if let Err(cause) = outcome {
        registration::unregister(&call.leader, &provider).await;
        return Err(Problem::new(
            StatusCode::BAD_GATEWAY,
            format!("cannot register a client at the issuer: {cause}"),
        ));
    }
    Ok(Some(provider))
}

fn describe(draft: &Draft, call: &Call) -> Answer<Described> {
    let (in_path, mut fields) = (call.parameters.get("provider"), call.body.clone());
    let earlier = in_path
        .and_then(|wanted| providers::find(draft, wanted))
        .map(|_| addressed(draft, call).cloned())
        .transpose()?;
    let (initial_token, port) =
        (take(&mut fields, "registration_token")?, take(&mut fields, "redirect_port")?);
    let additions = take_additions(&mut fields)?;
    let mut provider = match (&earlier, in_path) {
        (Some(earlier), _) => Provider { fields, registration: None, ..Provider::clone(earlier) },
        (None, Some(id)) if id.starts_with(Provider::PREFIX) => {
            return Err(Problem::not_found(Provider::NAME, id));
        }
        (None, name) => Provider {
            id: draft.new_id(Provider::PREFIX)?,
            created_at: draft.now,
            name: name.cloned().unwrap_or_default(),
            fields,
            registration: None,
        },
    };
    take_name(&mut provider, draft, call)?;
    if in_path.is_some_and(|wanted| *wanted != provider.id && *wanted != provider.name) {
        return Err(Problem::invalid(
            "name",
            "it differs from the name in the address; use the provider's id to rename it",
        ));
    }
    if let Some(earlier) = &earlier {
        carry_over(&mut provider, earlier)?;
    }
    add_cookie_secret(&mut provider)?;
    let mut to_register = None;
    match &mut provider.registration {
        Some(kept) => (kept.additions, kept.port) = (additions, port.or(kept.port)),
        None if provider.fields.contains_key("issuer") && !provider.fields.contains_key("client_id") => {
            to_register = Some(Registration { port, additions, ..Registration::default() });
        }
        None if additions.is_empty() => {}
        None => return Err(not_registered()),
    }
    Ok(Described { provider, earlier, to_register, initial_token })
}

/// No read shows the secrets or the registration, so a `PUT` keeps them for as long as they still apply.
fn carry_over(provider: &mut Provider, earlier: &Provider) -> Answer<()> {
    let Provider { fields, registration, .. } = provider;
    // A call that brings one of them means to use no other.
    let speaks_of_credentials = CREDENTIALS.iter().any(|key| fields.contains_key(*key));
    fields.retain(|key, value| !(value.is_null() && CREDENTIALS.contains(&key.as_str())));
    if fields.is_empty() {
        return Ok(());
    }
    let is_same_client = address(fields) == address(&earlier.fields)
        && match fields.get("client_id") {
            None => earlier.registration.is_some(),
            given => given == earlier.fields.get("client_id"),
        };
    if fields.contains_key("client_id") && !speaks_of_credentials {
        CREDENTIALS.iter().try_for_each(|key| check_stays_put(key, fields, earlier))?;
    }
    let credentials = CREDENTIALS.map(|key| (key, is_same_client && !speaks_of_credentials));
    let kept = [[("cookie_secrets", true), ("client_id", is_same_client)], credentials].concat();
    for (key, value) in
        kept.iter().filter(|(_, applies)| *applies).filter_map(|(key, _)| earlier.fields.get_key_value(*key))
    {
        fields.entry(key).or_insert(value.clone());
    }
    *registration = earlier.registration.clone().filter(|_| is_same_client);
    Ok(())
}

/// The keys that decide where the client's secret is sent.
fn address(fields: &Fields) -> [Option<&Value>; 2] {
    ["issuer", "github"].map(|key| fields.get(key))
}

/// For a call that says nothing of the secret. Otherwise anyone who may change a provider could read it.
fn check_stays_put(key: &str, fields: &Fields, earlier: &Provider) -> Answer<()> {
    let message = "the stored secret is not sent to another address; give the secret for the new `issuer` or `github`, \
                   or null if there is none";
    match earlier.fields.contains_key(key) && address(fields) != address(&earlier.fields) {
        true => Err(Problem::invalid(key, message)),
        false => Ok(()),
    }
}

pub fn update(draft: &mut Draft, call: &Call) -> Answer {
    let earlier = addressed(draft, call)?.clone();
    let mut provider = Provider::clone(&earlier);
    let additions = earlier.registration.iter().map(|registration| json!(registration.additions));
    provider.fields.extend(additions.map(|members| (METADATA.into(), members)));
    merge(&mut provider.fields, &call.body);
    let additions = take_additions(&mut provider.fields)?;
    take_name(&mut provider, draft, call)?;
    add_cookie_secret(&mut provider)?;
    let is_changed = |key: &str| provider.fields.get(key) != earlier.fields.get(key);
    if is_changed("client_id") {
        provider.registration = None;
    } else if is_changed("issuer") && provider.registration.is_some() {
        return Err(Problem::invalid(
            "client_id",
            "the client is registered at the old issuer; give the new one's",
        ));
    }
    for key in CREDENTIALS.iter().filter(|key| !call.body.contains_key(**key)) {
        check_stays_put(key, &provider.fields, &earlier)?;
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

fn take<T: DeserializeOwned>(fields: &mut Fields, key: &str) -> Answer<Option<T>> {
    fields.shift_remove(key).map(|value| parse(&value, key)).transpose()
}

fn take_additions(fields: &mut Fields) -> Answer<Fields> {
    let additions: Fields = take(fields, METADATA)?.unwrap_or_default();
    registration::check_additions(&additions).map_err(|cause| Problem::invalid(METADATA, cause))?;
    Ok(additions)
}

fn not_registered() -> Problem {
    Problem::invalid(
        METADATA,
        "Portcullis registers a client only for a provider with an `issuer` and no `client_id`",
    )
}

fn take_name(provider: &mut Provider, draft: &Draft, call: &Call) -> Answer<()> {
    if let Some(name) = take(&mut provider.fields, "name")? {
        provider.name = name;
    }
    check_name("name", &provider.name)?;
    check_limits(provider, draft, call)?;
    if draft.snapshot.compiler.providers.contains_key(&provider.name) {
        return Err(in_file("name", &provider.name));
    }
    match draft.state.provider_named(&provider.name).is_some_and(|other| other.id != provider.id) {
        true => Err(Problem::conflict("name", format!("another provider is called `{}`", provider.name))),
        false => Ok(()),
    }
}

fn check_limits(provider: &Provider, draft: &Draft, call: &Call) -> Answer<()> {
    let Some(limits) = &call.actor.limits else { return Ok(()) };
    if !limits.has_provider(&provider.name) {
        return Err(Problem::forbidden(
            "name",
            format!("this token is limited to the providers {}", limits.providers.join(", ")),
        ));
    }
    let earlier = draft.state.get::<Provider>(&provider.id);
    let newly_set = |key: &str| {
        provider
            .fields
            .get(key)
            .filter(|value| earlier.and_then(|earlier| earlier.fields.get(key)) != Some(value))
    };
    // Whoever chooses these servers chooses the users' names and groups, on which global policies rely.
    for key in ["github", "microsoft_graph"] {
        if newly_set(key).and_then(Value::as_object).is_some_and(|addresses| !addresses.is_empty()) {
            return Err(Problem::forbidden(
                key,
                "a token that is limited to some providers cannot choose this server's address",
            ));
        }
    }
    let text = |key: &str| newly_set(key).map(|value| value.as_str().map_or(value.to_string(), String::from));
    let hosts = [
        ("callback_host", text("callback_host").map(|text| parse_callback_host(&text))),
        (
            "cookie_domain",
            text("cookie_domain").map(|text| parse_cookie_domain(&text).map(|domain| format!("*.{domain}"))),
        ),
    ];
    for (key, host) in hosts.into_iter().filter_map(|(key, host)| Some((key, host?))) {
        let host = host.map_err(|cause| Problem::invalid(key, cause))?;
        if !limits.has_host(&host) {
            return Err(Problem::forbidden(key, limits.host_refusal(&host)));
        }
    }
    Ok(())
}

fn add_cookie_secret(provider: &mut Provider) -> Answer<()> {
    if !provider.fields.is_empty() && !provider.fields.contains_key("cookie_secrets") {
        provider.fields.insert("cookie_secrets".into(), json!([new_secret()?]));
    }
    Ok(())
}
