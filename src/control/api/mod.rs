//! The admin API. [`routes::ROUTES`] is its one list: the router, the OpenAPI document and `portcullis admin`
//! are all made from it.

mod accounts;
mod bindings;
mod call;
mod export;
mod feed;
mod members;
mod openapi;
mod operation;
mod providers;
mod records;
mod revocations;
pub mod routes;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{RawPathParams, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on};
use axum::{Json, Router};
use http::header::CACHE_CONTROL;
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::control::problem::Problem;
use crate::control::registration::{self, Registrar};
use crate::control::store::draft::Draft;
use call::Call;
use routes::{Handler, ROUTES, Route};

pub const WARNING_HEADER: &str = "x-portcullis-warning";
/// When the store is slow, reads are answered from memory.
const SYNC_TIMEOUT: Duration = Duration::from_secs(2);

type Answer<T = Value> = Result<T, Problem>;

pub(super) fn router(registrar: Arc<Registrar>, closing: CancellationToken) -> Router {
    let mut api = Router::new().route("/openapi.json", get(async || Json(openapi::document())));
    for route in ROUTES {
        let (registrar, closing) = (registrar.clone(), closing.clone());
        let serve = async move |parameters: Result<RawPathParams, _>, request: Request| {
            let parameters = parameters
                .iter()
                .flatten()
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .collect();
            // A task of its own, so that a caller who hangs up cannot cut a write in two.
            let answered = tokio::spawn(async move {
                answer(route.handler, Call::read(route, registrar, closing, parameters, request).await?).await
            })
            .await;
            let mut response = answered
                .unwrap_or_else(|_| Err(Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the call failed")))
                .into_response();
            response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            response
        };
        if let Ok(method) = MethodFilter::try_from(route.method.clone()) {
            api = api.route(&route.path(), on(method, serve));
        }
    }
    let refuse = |status, detail| async move || Problem::new(status, detail);
    Router::new()
        .nest(
            "/api/v1",
            api.method_not_allowed_fallback(refuse(
                StatusCode::METHOD_NOT_ALLOWED,
                "this address does not take that method",
            )),
        )
        .fallback(refuse(StatusCode::NOT_FOUND, "there is no such address; /api/v1/openapi.json lists them"))
}

async fn answer(handler: Handler, call: Call) -> Answer<Response> {
    match handler {
        Handler::Get(read) => Ok(Json(read(&call.view(), &call)?).into_response()),
        Handler::List(list) => {
            let (paging, mut items) = (call.paging()?, list(&call.view(), &call)?);
            items.retain(|item| {
                paging.search.is_empty()
                    || crate::control::store::paging::search_text(item).contains(&paging.search)
            });
            let total = items.len();
            Ok(page(items.into_iter().skip(paging.offset as usize).take(paging.limit as usize), total))
        }
        Handler::Write(change) => write(&call, |draft| change(draft, &call)).await,
        Handler::Stream(serve) | Handler::Custom(serve) | Handler::StoredList(serve) => serve(call).await,
    }
}

async fn write(call: &Call, change: impl FnOnce(&mut Draft) -> Answer) -> Answer<Response> {
    let mut write = call.leader.begin().await?;
    let value = change(&mut write.draft)?;
    let compiled = write.compile();
    let mut warnings = compiled.validate()?;
    let owners = write.draft.changes.iter().filter_map(|change| {
        write.earlier.provider_of(&change.id).or(write.draft.state.provider_of(&change.id))
    });
    let owners: Vec<String> = owners.take(1).map(String::from).collect();
    write.commit(compiled, call.audit_event()).await?;
    warnings.extend(registration::update_clients(&call.registrar, &owners).await);
    let mut response = match call.operation.success() {
        StatusCode::NO_CONTENT => StatusCode::NO_CONTENT.into_response(),
        status => (status, Json(value)).into_response(),
    };
    for text in warnings.iter().filter_map(|text| {
        HeaderValue::try_from(
            crate::reply::clip(text, 500).replace(|letter| !matches!(letter, ' '..='~'), "?"),
        )
        .ok()
    }) {
        response.headers_mut().append(WARNING_HEADER, text);
    }
    Ok(response)
}

fn page(items: impl Iterator<Item = Value>, total: impl Into<Value>) -> Response {
    Json(json!({"items": items.collect::<Value>(), "total": total.into()})).into_response()
}

/// An object as the API shows it: `id`, the fields that have a value, and `created_at`.
fn view(id: &str, created_at: u64, fields: impl IntoIterator<Item = Value>) -> Value {
    let fields = fields
        .into_iter()
        .filter_map(|part| if let Value::Object(members) = part { Some(members) } else { None });
    let fields = fields.flatten().filter(|(_, value)| !value.is_null());
    let (first, last) = (
        ("id".to_owned(), json!(id)),
        ("created_at".to_owned(), json!(crate::control::store::objects::timestamp(created_at))),
    );
    [first].into_iter().chain(fields).chain([last]).collect()
}

impl Route {
    fn is_list(&self) -> bool {
        matches!(self.handler, Handler::List(_) | Handler::StoredList(_))
    }

    pub fn query_parameters(&self) -> impl Iterator<Item = &'static str> {
        let of_lists: &[&str] = if self.is_list() { &["q", "limit", "offset"] } else { &[] };
        self.query.iter().chain(of_lists).copied()
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.handler, Handler::Stream(_))
    }
}
