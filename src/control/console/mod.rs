//! The web console. It reads this node's state under the API's scopes, and makes every change through the API.

mod client;
mod directory;
mod edit;
mod form;
mod page;
mod pages;
mod session;
mod sign_in;
mod text;
mod visit;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::{self, CONTENT_TYPE};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use tower::ServiceExt;

use super::problem::Problem;
use super::{Leader, api};
use page::Page;
use session::Session;
use visit::{Arrival, Console, Visit};

const ROOT: &str = "/console/";

const HEADERS: [(HeaderName, &str); 5] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    ),
    (header::X_FRAME_OPTIONS, "DENY"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

type Answer<T = Response> = Result<T, Problem>;

/// Whether the console is on is asked for each request, since a reload may change it.
pub fn in_front_of(api: Router, leader: Arc<Leader>) -> Router {
    leader.replica.gate.recent.get_or_init(Box::default);
    let console = Arc::new(Console { api, leader, directory: Default::default() });
    Router::new().fallback(async move |request: Request| {
        let is_on = console.leader.replica.gate.snapshot().console().is_some();
        match request.uri().path() {
            "/" | "/console" if is_on && request.method() == Method::GET => {
                Redirect::to(ROOT).into_response()
            }
            path if is_on && path.starts_with(ROOT) => {
                let mut response = serve(console, request)
                    .await
                    .unwrap_or_else(|problem| Page::of_problem(&problem).show(None));
                for (name, value) in HEADERS {
                    response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
                }
                response
            }
            _ => console.api.clone().oneshot(request).await.into_response(),
        }
    })
}

async fn serve(console: Arc<Console>, request: Request) -> Answer {
    if !matches!(*request.method(), Method::GET | Method::HEAD | Method::POST) {
        return Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the console takes only GET and POST"));
    }
    let file = |kind, text: &'static str| Ok(([(CONTENT_TYPE, kind)], text).into_response());
    let (head, body) = request.into_parts();
    let mut arrival = Arrival::new(console, head);
    let session = Session::of(&arrival).filter(|session| session.is_open(&arrival));
    // A stranger must not be able to fill memory with forms.
    if session.is_some() || arrival.page() == "sign-in" {
        arrival.read_form(body, if session.is_some() { 1024 } else { 8 }).await?;
    }
    match arrival.page() {
        "style.css" => {
            return file("text/css; charset=utf-8", include_str!("../../../templates/console/style.css"));
        }
        "icon.svg" => return file("image/svg+xml", include_str!("../../../templates/console/icon.svg")),
        "sign-in" => return sign_in::with_token(&arrival).await,
        "login" => return sign_in::begin_login(&arrival).await,
        "callback" => return sign_in::complete_login(&arrival).await,
        _ => {}
    }
    let Some(session) = session else { return Ok(sign_in::ask_for(&arrival)) };
    let is_current = api::catch_up(&arrival.console.leader).await;
    let current = arrival.console.leader.replica.view();
    let Ok(actor) = session.actor(&arrival, &current) else { return Ok(sign_in::ask_for(&arrival)) };
    let visit = Visit { arrival, anti_forgery: session.anti_forgery.clone(), actor, current, is_current };
    let answer = async {
        visit.check_not_forged(&visit.anti_forgery)?;
        match visit.page() {
            "sign-out" if visit.is_post() => Ok(sign_in::sign_out(&visit, &session).await),
            _ => pages::answer(&visit).await,
        }
    };
    Ok(answer.await.unwrap_or_else(|problem| Page::of_problem(&problem).show(Some(&visit))))
}
