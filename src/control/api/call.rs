//! One call to the admin API, authenticated and read.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::Request;
use http::{HeaderMap, Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::actor::Actor;
use super::operation::Operation;
use super::{Answer, BACKUP_TIMEOUT, SYNC_TIMEOUT};
use crate::authorization::bearer_token;
use crate::config::{self, Checker};
use crate::control::problem::Problem;
use crate::control::registration::Registrar;
use crate::control::replication::leader::Leader;
use crate::control::store::audit_event::AuditEvent;
use crate::control::store::backup::MAX_BACKUP;
use crate::control::store::draft::Draft;
use crate::control::store::objects::Fields;
use crate::control::store::paging::Paging;
use crate::transport::{read_body, read_body_within};

const MAX_BODY: usize = 1 << 20;
/// What reads add to an object. A write may send them back, and they are ignored.
const READ_ONLY: [&str; 2] = ["id", "created_at"];
pub struct Call {
    pub operation: &'static Operation,
    pub leader: Arc<Leader>,
    pub registrar: Arc<Registrar>,
    pub closing: CancellationToken,
    pub actor: Actor,
    /// Whether the store answered just now.
    pub is_current: bool,
    pub parameters: BTreeMap<String, String>,
    pub query: BTreeMap<String, String>,
    pub headers: HeaderMap,
    pub body: Fields,
    /// The body of a call that takes a file.
    pub upload: Bytes,
    pub is_dry_run: bool,
    pub path: String,
}

impl Call {
    pub async fn read(
        operation: &'static Operation,
        registrar: Arc<Registrar>,
        closing: CancellationToken,
        parameters: BTreeMap<String, String>,
        request: Request,
    ) -> Answer<Self> {
        let ((head, body), leader) = (request.into_parts(), registrar.leader.clone());
        let token = bearer_token(&head.headers);
        // Only the console, inside this process, can put an actor there.
        let from_console = head.extensions.get::<Actor>().cloned();
        // A stranger is refused before the store is asked for anything.
        if token.is_none() && from_console.is_none() {
            return Err(Problem::unauthenticated());
        }
        let is_current = catch_up(&leader).await;
        let actor = match token {
            Some(token) => Actor::authenticate(token, &leader.replica.view())?,
            None => from_console.ok_or_else(Problem::unauthenticated)?,
        };
        actor.check_may_call(operation)?;
        let query = read_query(operation, head.uri.query().unwrap_or_default())?;
        let is_dry_run = operation.is_write() && flag(&query, "dry_run")?;
        let (body, upload) = if operation.takes_upload() {
            let unreadable = |status| {
                Problem::new(status, "the backup must arrive within the limits of 512 MiB and 30 minutes")
            };
            (Fields::new(), read_body_within(body, MAX_BACKUP, BACKUP_TIMEOUT).await.map_err(unreadable)?)
        } else {
            let unreadable =
                |status| Problem::new(status, "the body must arrive within the limits of 1 MiB and 10 s");
            (read_fields(operation, &read_body(body, MAX_BODY).await.map_err(unreadable)?)?, Bytes::new())
        };
        Ok(Self {
            upload,
            is_dry_run,
            operation,
            leader,
            registrar,
            closing,
            actor,
            is_current,
            parameters,
            query,
            body,
            path: head.uri.path().into(),
            headers: head.headers,
        })
    }

    /// The current state, for calls that only read.
    pub fn view(&self) -> Draft {
        self.leader.replica.view()
    }

    /// For answers that must not come from memory, where a withdrawn token or an old state may linger.
    pub fn require_current(&self) -> Answer<()> {
        let detail = "this node cannot reach the store, so what it knows may be out of date";
        if self.is_current { Ok(()) } else { Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)) }
    }

    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", String::as_str)
    }

    pub fn parsed<T: DeserializeOwned>(&self) -> Answer<T> {
        parse(&json!(self.body), "")
    }

    pub fn flag(&self, name: &str) -> Answer<bool> {
        flag(&self.query, name)
    }

    pub fn is_forced(&self) -> bool {
        self.query.get("force").is_some_and(|flag| flag == "true")
    }

    pub fn paging(&self) -> Answer<Paging> {
        let number = |name, default| {
            self.query.get(name).map_or(Ok(default), |text| {
                text.parse().map_err(|_| Problem::invalid(name, "expected a whole number"))
            })
        };
        let search = self.query.get("q").map(|text| text.to_lowercase()).unwrap_or_default();
        Ok(Paging { search, limit: number("limit", 100_u32)?.min(1000), offset: number("offset", 0)? })
    }

    pub fn audit_event(&self) -> AuditEvent {
        AuditEvent {
            actor: self.actor.name.clone(),
            token_id: self.actor.token_id.clone(),
            action: self.operation.command.into(),
            path: self.path.clone(),
            request: Some(self.body.clone()),
        }
    }
}

/// Another node may have just made or withdrawn a token, or what a call is about. Returns whether the store answered.
pub async fn catch_up(leader: &Leader) -> bool {
    matches!(tokio::time::timeout(SYNC_TIMEOUT, leader.sync()).await, Ok(Ok(())))
}

/// A write is refused for any parameter that it does not understand, so that a misspelt `dry_run` changes nothing.
fn read_query(operation: &Operation, text: &str) -> Answer<BTreeMap<String, String>> {
    let mut query = BTreeMap::new();
    for (name, value) in url::form_urlencoded::parse(text.as_bytes()).into_owned() {
        if operation.is_write() && operation.own_parameters().all(|known| known != name) {
            let mend = config::closest(&name, operation.own_parameters());
            return Err(Problem::invalid(&name, format!("this call takes no such parameter; {mend}")));
        }
        if query.insert(name.clone(), value).is_some() && operation.is_write() {
            return Err(Problem::invalid(&name, "the parameter is repeated; give it once"));
        }
    }
    Ok(query)
}

fn flag(query: &BTreeMap<String, String>, name: &str) -> Answer<bool> {
    let parse = |text: &String| text.parse().map_err(|_| Problem::invalid(name, "expected true or false"));
    query.get(name).map_or(Ok(false), parse)
}

fn read_fields(operation: &Operation, bytes: &[u8]) -> Answer<Fields> {
    match (!bytes.is_empty()).then(|| config::parse_json(bytes)) {
        Some(Ok(Value::Object(members))) if operation.is_write() && members.contains_key("dry_run") => {
            Err(Problem::invalid(
                "dry_run",
                "this is not a field of the body; write ?dry_run=true in the address, or --dry-run",
            ))
        }
        _ if operation.method == Method::DELETE => Ok(Fields::new()),
        None => Ok(Fields::new()),
        Some(Ok(Value::Object(members))) => Ok(without_read_only(members)),
        Some(Ok(_)) => Err(Problem::invalid("", "the body must be a JSON object")),
        Some(Err(fault)) => Err(Problem::invalid("", format!("the body cannot be read: {fault}"))),
    }
}

pub fn without_read_only(mut fields: Fields) -> Fields {
    fields.retain(|key, _| !READ_ONLY.contains(&key.as_str()));
    fields
}

/// Reads a value as the file's would be read. `field` is where it stands in the body.
pub fn parse<T: DeserializeOwned>(value: &Value, field: &str) -> Answer<T> {
    let mut checker = Checker::for_stored("".as_ref());
    let parsed = config::read_value(value, &mut checker);
    let (report, _) = checker.finish();
    let errors = report.faults.iter().map(|fault| (format!("{field}{}", fault.key), fault.message.clone()));
    parsed.filter(|_| !report.has_errors()).ok_or_else(|| Problem::in_fields(StatusCode::BAD_REQUEST, errors))
}

/// A name that people will read in logs and tables.
pub fn check_name(field: &str, name: &str) -> Answer<()> {
    let is_good = !name.trim().is_empty() && name.len() <= 512 && !name.contains(char::is_control);
    if is_good {
        Ok(())
    } else {
        Err(Problem::invalid(field, "expected one line of text, of at most 512 bytes"))
    }
}

/// RFC 7396.
pub fn merge(target: &mut Fields, patch: &Fields) {
    for (key, value) in patch {
        match (value, target.get_mut(key)) {
            (Value::Null, _) => drop(target.shift_remove(key)),
            (Value::Object(patch), Some(Value::Object(inner))) => merge(inner, patch),
            (Value::Object(patch), _) => {
                let mut inner = Fields::new();
                merge(&mut inner, patch);
                target.insert(key.clone(), inner.into());
            }
            _ => drop(target.insert(key.clone(), value.clone())),
        }
    }
}
