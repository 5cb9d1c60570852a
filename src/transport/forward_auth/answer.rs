//! From a decision to the HTTP answer that each proxy understands.

use std::borrow::Cow;

use axum::body::Body;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::question::{Mode, Options};
use crate::config::model::Dialect;
use crate::gate::{Decision, Verdict};
use crate::policy::OVERRIDES;
use crate::reply::{HeaderChanges, Response};
use crate::snapshot::VirtualHost;

/// Caddy and nginx cannot copy repeated Set-Cookie lines, so each also gets a numbered header.
pub const COOKIE_HEADER: &str = "x-portcullis-cookie";

pub type Reply = http::Response<Body>;

pub fn encode(decision: Decision<'_>, sent: &HeaderMap, mode: Mode, options: Options) -> Reply {
    match (decision.verdict, decision.vhost) {
        (Verdict::Allow(allowed), Some(vhost)) if mode == Mode::Asked(Dialect::Envoy) => {
            allow_for_envoy(allowed.changes(), vhost)
        }
        (Verdict::Allow(allowed), Some(vhost)) => allow(allowed.changes(), vhost, sent, mode, options),
        (Verdict::Respond(response), _) => respond(response, mode),
        (Verdict::Allow(_), None) => reply(StatusCode::FORBIDDEN, HeaderMap::new(), Body::empty()),
    }
}

fn allow(
    changes: &HeaderChanges<'_>,
    vhost: &VirtualHost,
    sent: &HeaderMap,
    mode: Mode,
    options: Options,
) -> Reply {
    let mut headers = HeaderMap::with_capacity(24);
    let overrides = changes.remove.iter().map(Cow::as_ref).filter(|name| OVERRIDES.contains(name));
    for name in vhost.managed_headers().chain(overrides) {
        let set = changes.set.iter().find(|(set, _)| set == name).map(|(_, value)| value.as_bytes());
        let is_kept = set.is_none() && !changes.remove.iter().any(|removed| removed == name);
        let kept: Vec<&[u8]> =
            sent.get_all(name).iter().filter(|_| is_kept).map(HeaderValue::as_bytes).collect();
        let kept = kept.join(if name == "cookie" { &b"; "[..] } else { b"," });
        let value = set.unwrap_or(&kept);
        if !(value.is_empty() && options.omit_empty) {
            add(&mut headers, name, value);
        }
    }
    add_cookies(&mut headers, changes.cookies.iter().map(String::as_str), mode);
    // Only Traefik takes a fixed cookie from here. The other proxies' files have it themselves.
    for (name, line) in changes.for_client.iter().filter(|(name, _)| name == "set-cookie") {
        add(&mut headers, name, line.as_bytes());
    }
    reply(StatusCode::OK, headers, Body::empty())
}

/// Envoy shows us only the headers that it was told to, so one that stays is left out rather than sent back.
fn allow_for_envoy(changes: &HeaderChanges<'_>, vhost: &VirtualHost) -> Reply {
    let mut headers = HeaderMap::with_capacity(24);
    for (name, value) in changes.lines() {
        add(&mut headers, name, value.as_bytes());
    }
    let unseen = OVERRIDES.into_iter().filter(|name| vhost.binding.headers.is_forged(name));
    let mut removed: Vec<&str> = changes.remove.iter().map(Cow::as_ref).chain(unseen).collect();
    removed.retain(|name| changes.set.iter().all(|(set, _)| set != name));
    removed.sort_unstable();
    removed.dedup();
    // An empty value overwrites the client's in a proxy that does not know Envoy's way to remove a header.
    removed.iter().filter(|name| !OVERRIDES.contains(name)).for_each(|name| add(&mut headers, name, b""));
    add(&mut headers, "x-envoy-auth-headers-to-remove", removed.join(",").as_bytes());
    add_cookies(&mut headers, changes.cookies.iter().map(String::as_str), Mode::Routed);
    reply(StatusCode::OK, headers, Body::empty())
}

fn respond(response: Response, mode: Mode) -> Reply {
    let mut headers = HeaderMap::new();
    let (cookies, others): (Vec<_>, Vec<_>) =
        response.headers.iter().partition(|(name, _)| name == "set-cookie");
    for (name, value) in others {
        add(&mut headers, name, value.as_bytes());
    }
    let is_nginx = mode == Mode::Asked(Dialect::Nginx);
    add_cookies(
        &mut headers,
        cookies.iter().map(|(_, line)| line.as_ref()),
        if is_nginx { mode } else { Mode::Routed },
    );
    if is_nginx {
        // nginx relays next to nothing of a refusal. The generated configuration rebuilds it from these.
        add(&mut headers, "x-portcullis-status", response.status.as_str().as_bytes());
        add(
            &mut headers,
            "x-portcullis-body",
            response.body.replace(|letter: char| letter.is_ascii_control(), " ").as_bytes(),
        );
    }
    let status = match (mode, response.status) {
        (Mode::Routed, status) => status,
        // Envoy allows on 200 alone, and hands any other answer to the client.
        (Mode::Asked(Dialect::Envoy), StatusCode::OK) if response.body.is_empty() => StatusCode::NO_CONTENT,
        (Mode::Asked(Dialect::Envoy), StatusCode::OK) => StatusCode::NON_AUTHORITATIVE_INFORMATION,
        (Mode::Asked(Dialect::Envoy), status) => status,
        (_, status) if status.is_success() || (is_nginx && status.is_redirection()) => {
            StatusCode::UNAUTHORIZED
        }
        (_, status) => status,
    };
    reply(status, headers, response.body.into())
}

fn add_cookies<'a>(headers: &mut HeaderMap, lines: impl Iterator<Item = &'a str>, mode: Mode) {
    for (number, line) in (1..).zip(lines) {
        add(headers, "set-cookie", line.as_bytes());
        if matches!(mode, Mode::Asked(Dialect::Caddy | Dialect::Nginx)) {
            add(headers, &format!("{COOKIE_HEADER}-{number}"), line.as_bytes());
        }
    }
}

fn add(headers: &mut HeaderMap, name: &str, value: &[u8]) {
    if let Ok(name) = HeaderName::try_from(name) {
        // An empty value still overwrites the client's.
        headers.try_append(name, HeaderValue::from_bytes(value).unwrap_or(HeaderValue::from_static(""))).ok();
    }
}

fn reply(status: StatusCode, headers: HeaderMap, body: Body) -> Reply {
    let mut reply = Reply::new(body);
    (*reply.status_mut(), *reply.headers_mut()) = (status, headers);
    reply
}
