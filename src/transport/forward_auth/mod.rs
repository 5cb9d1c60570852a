//! The HTTP listener for Traefik, Caddy and nginx, which ask with a request and allow on 2xx.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use tower::{Service, service_fn};

use super::listener::PeerAddress;
use super::read_body;
use crate::config::model::{Dialect, ForwardAuth};
use crate::gate::{Decision, Gate, LOGOUT_BYTES, LOGOUT_ENDPOINT, Verdict};
use crate::policy::OVERRIDES;
use crate::reply::{Denial, HeaderChanges, PATH, Reason, Response};
use crate::request::{Peers, ProxyLimits, Request, host, lossy_text};
use crate::snapshot::VirtualHost;

/// A further segment names the binding, as Envoy's context extension does.
pub const AUTH_PATH: &str = "/proxy/auth";
/// Caddy and nginx cannot copy repeated Set-Cookie lines, so each also gets a numbered header.
pub const COOKIE_HEADER: &str = "x-portcullis-cookie";

type Reply = http::Response<Body>;

pub fn service(
    gate: Arc<Gate>,
    settings: ForwardAuth,
) -> impl Service<http::Request<Incoming>, Response = Reply, Error = Infallible, Future: Send> + Clone + Send
{
    let shared = Arc::new((gate, settings));
    service_fn(move |call: http::Request<Incoming>| {
        let shared = shared.clone();
        async move {
            let (call, body) = call.into_parts();
            let body = if call.uri.path().ends_with(LOGOUT_ENDPOINT) {
                read_body(body, LOGOUT_BYTES).await.unwrap_or_default()
            } else {
                Bytes::new()
            };
            Ok(answer(&shared.0, &shared.1, call, &body).await)
        }
    })
}

async fn answer(gate: &Gate, at_start: &ForwardAuth, call: Parts, body: &[u8]) -> Reply {
    // Who is trusted follows reloads. If the section is gone, the listener lasts until a restart.
    let snapshot = gate.snapshot();
    let settings = snapshot.server.forward_auth.as_ref().unwrap_or(at_start);
    let named =
        call.uri.path().strip_prefix(AUTH_PATH).filter(|rest| rest.is_empty() || rest.starts_with('/'));
    let binding = named
        .and_then(|rest| rest.strip_prefix('/'))
        .map(|name| percent_decode_str(name).decode_utf8_lossy());
    let mode = if named.is_some() { Mode::Asked(settings.dialect) } else { Mode::Routed };
    let options = Options::of(&call, mode);
    match check_peer(&call, settings).and_then(|()| decode(&call, mode, binding.as_deref())) {
        Ok(request) => {
            let request = Request { body, must_match_host: options.match_host, ..request };
            let adapt = |decision: &mut Decision<'_>| match check_allowed(decision, &request, mode) {
                Err(denial) => decision.overrule(denial, &request),
                Ok(()) if options.renew_by_redirect => redirect_if_renewed(decision, &request),
                Ok(()) => {}
            };
            gate.answer_adapted(&request, adapt, |decision| encode(decision, &call.headers, mode, options))
                .await
        }
        Err(denial) => {
            let mut decision = gate.refuse(denial);
            if call
                .headers
                .get("content-type")
                .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
            {
                decision.add_grpc_status();
            }
            encode(decision, &call.headers, mode, options)
        }
    }
}

/// What a proxy's configuration asks for in the query of its question.
#[derive(Clone, Copy)]
struct Options {
    omit_empty: bool,
    match_host: bool,
    renew_by_redirect: bool,
}

impl Options {
    fn of(call: &Parts, mode: Mode) -> Self {
        let has = |pair: &str| {
            mode != Mode::Routed && call.uri.query().unwrap_or_default().split('&').any(|found| found == pair)
        };
        Self {
            // Caddy adds the client's own query, and some of its versions keep a forged header that we leave out.
            omit_empty: has("omit_empty=true") && mode != Mode::Asked(Dialect::Caddy),
            match_host: has("match_host=true"),
            renew_by_redirect: has("renew=redirect"),
        }
    }
}

/// Traefik cannot keep a backend's Cache-Control off the answer that carries a new session cookie. So the cookie
/// goes out on a redirect to the same address, which a WebSocket could not follow.
fn redirect_if_renewed(decision: &mut Decision<'_>, request: &Request<'_>) {
    if decision.changes().is_some_and(|changes| !changes.cookies.is_empty())
        && !request.is_websocket()
        && let Some(vhost) = decision.vhost
        && let Some((browser, host)) = vhost.browser.as_ref().zip(host::normalize(request.authority))
    {
        let again = Response::redirect(browser.origin(request, &host).url(request.target));
        let again = Response { status: StatusCode::TEMPORARY_REDIRECT, ..again };
        decision.respond_instead(again.with_fixed_headers(vhost.binding.headers.for_client()));
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// The proxy asks about a request.
    Asked(Dialect),
    /// The proxy routes a request for one of our own pages here, since a 2xx to a question means "allow".
    Routed,
}

fn check_peer(call: &Parts, settings: &ForwardAuth) -> Result<(), Denial> {
    match call.extensions.get::<PeerAddress>() {
        Some(PeerAddress(Some(peer)))
            if !settings.trusted_proxies.iter().any(|network| network.0.contains(&peer.to_canonical())) =>
        {
            Err(Reason::UntrustedProxy.because(format!("{peer} is not in `trusted_proxies`")))
        }
        _ => Ok(()),
    }
}

fn decode<'a>(call: &'a Parts, mode: Mode, named_binding: Option<&'a str>) -> Result<Request<'a>, Denial> {
    let only = |name: &str| {
        let mut values = call.headers.get_all(name).iter();
        let value = values
            .next()
            .filter(|_| values.next().is_none())
            .and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let value = value.filter(|value| !value.is_empty() && !value.contains([' ', '\t']));
        value.ok_or_else(|| {
            Reason::InvalidRequest
                .because_publicly(format!("the proxy must send one well-formed {name} header"))
        })
    };
    let (method, authority, target) = match mode {
        Mode::Asked(_) => (only("X-Forwarded-Method")?, only("X-Forwarded-Host")?, only("X-Forwarded-Uri")?),
        Mode::Routed => (
            call.method.as_str(),
            only("Host")?,
            call.uri.path_and_query().map_or("", |target| target.as_str()),
        ),
    };
    let last = |name| {
        call.headers
            .get_all(name)
            .iter()
            .next_back()
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    };
    Ok(Request {
        id: last("x-request-id"),
        method,
        authority,
        target,
        headers: call
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), lossy_text(value.as_bytes())))
            .collect(),
        // The last entry is the one that the trusted proxy added.
        peers: Peers {
            address: last("x-forwarded-for").rsplit(',').next().unwrap_or_default().trim(),
            ..Peers::default()
        },
        named_binding,
        scheme: last("x-forwarded-proto"),
        proxy: ProxyLimits {
            withholds_body: mode != Mode::Routed,
            allows_on_any_success: mode != Mode::Routed,
        },
        ..Request::default()
    })
}

/// These proxies overwrite only the headers that their configuration lists.
fn check_allowed(decision: &Decision<'_>, request: &Request<'_>, mode: Mode) -> Result<(), Denial> {
    let (Some(changes), Some(vhost)) = (decision.changes(), decision.vhost) else { return Ok(()) };
    if mode == Mode::Routed {
        return Err(Reason::NotFound
            .because(format!("only our own pages are served here; proxies ask at {AUTH_PATH}")));
    }
    if changes.set.iter().any(|(name, _)| name == PATH) {
        return Err(Reason::InvalidRequest.because(
            "this proxy cannot take a token off the query; set `forward_credentials` on the binding if its backend may see it",
        ));
    }
    let is_managed = |name: &str| vhost.managed_headers().any(|managed| managed.eq_ignore_ascii_case(name));
    let is_stuck = |name: &&Cow<'_, str>| !is_managed(name) && !OVERRIDES.contains(&name.as_ref());
    // A proxy drops the headers that Connection names, even those that we have just set.
    let named_as_hop = request
        .headers
        .all("connection")
        .flat_map(|line| line.split(','))
        .map(str::trim)
        .find(|name| is_managed(name));
    match changes.remove.iter().find(is_stuck).map(Cow::as_ref).or(named_as_hop) {
        Some(name) => Err(Reason::InvalidRequest
            .because_publicly(format!("clients may not set `{}`", crate::reply::clip(name, 100)))),
        None => Ok(()),
    }
}

fn encode(decision: Decision<'_>, sent: &HeaderMap, mode: Mode, options: Options) -> Reply {
    match (decision.verdict, decision.vhost) {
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
    let would_allow = response.status.is_success() && mode != Mode::Routed;
    let status = if would_allow || (is_nginx && response.status.is_redirection()) {
        StatusCode::UNAUTHORIZED
    } else {
        response.status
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
