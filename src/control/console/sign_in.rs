//! Signing in with a token or through a provider, and signing out.

use std::sync::Arc;
use std::time::Duration;

use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use http::StatusCode;
use http::header::SET_COOKIE;

use super::form::{Field, Form, Input, Kind};
use super::page::{Body, Card, Link, Page};
use super::session::{COOKIE, Holder, Person, Session, login_of};
use super::visit::{Arrival, address, with_query};
use super::{Answer, ROOT};
use crate::clock;
use crate::config::ConsoleLogin;
use crate::control::api;
use crate::control::problem::Problem;
use crate::policy::Revocation;
use crate::reply::Denial;
use crate::request::{Origin, Request, is_local_path};
use crate::session::{LoginStart, Needs, Provider, Restart, random_text};

/// It holds the anti-forgery token of the form, since there is no session yet that could.
const FORM_COOKIE: &str = "portcullis_console_form";
const TOKEN_SESSION: Duration = Duration::from_hours(12);
const TOKEN: Input = Input::new("token", "API token", Kind::Secret)
    .hint("The `admin_token` from the configuration file, or a token of a service account.");

/// Sends someone without a session to sign in, and then back here.
pub fn ask_for(arrival: &Arrival) -> Response {
    Redirect::to(&with_query(address(&["sign-in"]), &[("next", arrival.target())])).into_response()
}

fn destination(wanted: &str) -> &str {
    let is_ours =
        wanted.starts_with(ROOT) && is_local_path(wanted) && wanted.is_ascii() && !wanted.contains("/..");
    if is_ours { wanted } else { ROOT }
}

pub async fn with_token(arrival: &Arrival) -> Answer {
    let fresh = random_text()?;
    let known = arrival.cookie(FORM_COOKIE).filter(|text| text.len() == fresh.len());
    let anti_forgery = known.map_or(fresh, String::from);
    let (mut field, mut page) = (Field::new(TOKEN, String::new()), Page::new("", "Sign in to the console"));
    if arrival.is_post() {
        arrival.check_not_forged(&anti_forgery)?;
        let token = arrival.posted(TOKEN.key).unwrap_or_default().trim();
        match open(arrival, Holder::Token(token.into()), TOKEN_SESSION, arrival.query("next")).await {
            Ok(response) => return Ok(response),
            Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
                field.fail("this token is not known here, has expired or was withdrawn");
            }
            Err(problem) => field.fail(&problem.detail),
        }
        page.status = StatusCode::FORBIDDEN;
    }
    if let Ok((login, _)) = login_of(arrival) {
        let start = with_query(origin(login).url(&address(&["login"])), &[("next", arrival.query("next"))]);
        page.actions.push(Link::new(format!("Sign in with {}", login.provider), start).primary());
    }
    let form = Form::new(arrival.target(), &anti_forgery, vec![field], "Sign in");
    page.cards.push(Card::untitled(Body::Form(form)));
    Ok(([arrival.set_cookie(FORM_COOKIE, &anti_forgery, TOKEN_SESSION.as_secs())], page.show(None))
        .into_response())
}

async fn open(arrival: &Arrival, holder: Holder, lifetime: Duration, next: &str) -> Answer {
    let (session, leader) = (Session::new(holder, lifetime)?, &arrival.console.leader);
    api::catch_up(leader).await;
    session.actor(arrival, &leader.replica.view())?;
    Ok(([session.cookie(arrival)?], Redirect::to(destination(next))).into_response())
}

fn origin(login: &ConsoleLogin) -> Origin<'_> {
    Origin::new(if login.is_https { "https" } else { "http" }, &login.authority, &login.host)
}

fn request(arrival: &Arrival) -> Request<'_> {
    let headers =
        arrival.head.headers.iter().filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
    Request { method: "GET", target: arrival.target(), headers: headers.collect(), ..Request::default() }
}

fn needs(login: &ConsoleLogin, provider: &Provider) -> Arc<Needs> {
    Needs::of_groups(provider, login.admin_groups.iter().chain(&login.viewer_groups)).into()
}

fn failed(denial: Denial) -> Problem {
    tracing::warn!("a sign-in to the console failed: {}", denial.cause);
    Problem::new(denial.status, denial.detail())
}

pub async fn begin_login(arrival: &Arrival) -> Answer {
    let ((login, provider), request) = (login_of(arrival)?, request(arrival));
    let start = LoginStart {
        return_to: destination(arrival.query("next")),
        is_forced: false,
        earlier: None,
        step_up: None,
    };
    let (origin, needs) = (origin(login), needs(login, provider));
    let redirect =
        provider.begin(&request, (&origin, ROOT), &needs, start, clock::now()).await.map_err(failed)?;
    let headers = redirect.headers.into_iter().map(|(name, value)| (name.into_owned(), value.into_owned()));
    Ok((redirect.status, AppendHeaders(headers)).into_response())
}

pub async fn complete_login(arrival: &Arrival) -> Answer {
    let ((login, provider), request, mut restart) =
        (login_of(arrival)?, request(arrival), Restart::default());
    let (origin, keeping) = (origin(login), needs(login, provider).keeping([].into_iter()));
    let completed = provider
        .complete(&request, (&origin, ROOT), &keeping, &mut restart, clock::now())
        .await
        .map_err(failed)?;
    let person = Holder::Person(Person::of(&completed.session.identity, login));
    // Nothing renews this session, so the provider is asked again about groups as often as for any other.
    let response = open(arrival, person, provider.written.session_duration.0, &completed.return_to).await?;
    Ok((AppendHeaders(restart.cookies.into_iter().map(|line| (SET_COOKIE, line))), response).into_response())
}

/// The session is revoked too, so that a copy of its cookie is worth nothing.
pub async fn sign_out(arrival: &Arrival, session: &Session) -> Response {
    let ending = Revocation {
        session_id: Some(session.id.clone()),
        revoked_at: clock::millis(clock::now()),
        expires_at: Some(session.ends_at),
        ..Revocation::default()
    };
    if let Some(link) = &arrival.snapshot.link {
        tokio::time::timeout(Duration::from_secs(2), link.revoke(ending)).await.ok();
    }
    ([arrival.set_cookie(COOKIE, "", 0)], Redirect::to(&address(&["sign-in"]))).into_response()
}
