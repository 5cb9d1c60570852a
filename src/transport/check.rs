//! Envoy's `CheckRequest` and `CheckResponse`, to and from our own types.

use std::borrow::Cow;

use http::StatusCode;
use tonic::Code;

use crate::gate::{Decision, Verdict};
use crate::reply::{CDN_CACHE_HEADERS, Header};
use crate::request::{Certificate, Headers, Peers, Request, header_line};
use crate::wire::check_response::HttpResponse;
use crate::wire::header_option::Action;
use crate::wire::{self, CheckRequest, CheckResponse};

/// `None` if what must be text is not.
pub fn decode(message: &CheckRequest) -> Option<Request<'_>> {
    let Some(attributes) = &message.attributes else {
        return Some(Request { is_bare_connection: true, ..Request::default() });
    };
    let socket = attributes.source.as_ref().and_then(|peer| peer.address.as_ref()?.socket_address.as_ref());
    let peers = Peers {
        address: socket.map_or(Some(""), |socket| text(&socket.address))?,
        server_name: attributes.tls_session.as_ref().map_or(Some(""), |session| text(&session.sni))?,
        source: principal(attributes.source.as_ref())?,
        destination: principal(attributes.destination.as_ref())?,
        certificate: match attributes.source.as_ref().filter(|peer| !peer.certificate.is_empty()) {
            Some(peer) => Some(Certificate::Pem(text(&peer.certificate)?)),
            None => None,
        },
    };
    let Some(http) = attributes.request.as_ref().and_then(|request| request.http.as_ref()) else {
        return Some(Request { peers, is_bare_connection: true, ..Request::default() });
    };
    let extension = |name: &str| {
        let entry = attributes.context_extensions.iter().rfind(|entry| entry.key == name);
        entry.map_or(Some(None), |entry| text(&entry.value).map(Some))
    };
    // `http.id` is Envoy's own number for the stream; its access log shows `x-request-id`.
    let request_id =
        header_lines(http).find(|(name, _)| *name == b"x-request-id").and_then(|(_, id)| text(id));
    Some(Request {
        id: request_id.or_else(|| text(&http.id))?,
        method: text(&http.method)?,
        scheme: text(&http.scheme)?,
        authority: text(&http.host)?,
        target: text(&http.path)?,
        headers: headers(http),
        body: if http.raw_body.is_empty() { &http.body } else { &http.raw_body },
        peers,
        named_binding: extension("binding")?,
        must_match_host: extension("match_host")? == Some("true"),
        routed_audience: extension("audience")?,
        routed_upstream: extension("upstream")?.filter(|name| !name.is_empty()),
        ..Request::default()
    })
}

fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok()
}

fn principal(peer: Option<&wire::Peer>) -> Option<Option<&str>> {
    peer.filter(|peer| !peer.principal.is_empty()).map_or(Some(None), |peer| text(&peer.principal).map(Some))
}

fn header_lines(http: &wire::HttpRequest) -> impl Iterator<Item = (&[u8], &[u8])> {
    let raw = http.header_map.as_ref().map_or(&[][..], |map| &map.headers).iter();
    let raw = raw.map(|header| {
        (&header.key[..], if header.raw_value.is_empty() { &header.value[..] } else { &header.raw_value })
    });
    http.headers.iter().map(|entry| (&entry.key[..], &entry.value[..])).chain(raw)
}

fn headers(http: &wire::HttpRequest) -> Headers<'_> {
    header_lines(http).map(|(name, value)| header_line(name, value)).collect()
}

/// Envoy goes by `status` alone, so one match sets it together with the HTTP answer.
pub fn encode(decision: Decision<'_>) -> CheckResponse {
    let dynamic_metadata = Some(metadata(&decision));
    let (code, http_response) = match decision.verdict {
        Verdict::Allow(allowed) => {
            let changes = allowed.into_changes();
            let response = wire::OkResponse {
                headers: header_options(changes.set),
                headers_to_remove: changes.remove.into_iter().map(Cow::into_owned).collect(),
                response_headers_to_add: response_headers(changes.for_client, changes.cookies),
            };
            (Code::Ok, HttpResponse::Ok(response))
        }
        Verdict::Respond(response) => {
            let code = match response.status {
                StatusCode::UNAUTHORIZED => Code::Unauthenticated,
                StatusCode::SERVICE_UNAVAILABLE => Code::Unavailable,
                _ => Code::PermissionDenied,
            };
            let status = Some(wire::Status { code: response.status.as_u16().into() });
            let headers = header_options(response.headers);
            (code, HttpResponse::Denied(wire::DeniedResponse { status, headers, body: response.body }))
        }
    };
    CheckResponse {
        status: Some(wire::Status { code: code.into() }),
        dynamic_metadata,
        http_response: Some(http_response),
    }
}

fn header_options(headers: Vec<(Cow<'_, str>, impl Into<String>)>) -> Vec<wire::HeaderOption> {
    headers.into_iter().map(|header| header_option(header, Action::Append)).collect()
}

fn response_headers(fixed: Vec<Header<'_>>, cookies: Vec<String>) -> Vec<wire::HeaderOption> {
    let fixed = fixed.into_iter().map(|header| {
        let action = if header.0 == "set-cookie" { Action::Append } else { Action::OverwriteOrAdd };
        header_option(header, action)
    });
    let for_cdns = if cookies.is_empty() { &[][..] } else { &CDN_CACHE_HEADERS };
    let for_cdns =
        for_cdns.iter().map(|&name| header_option((name.into(), "no-store"), Action::OverwriteIfPresent));
    let cookies = cookies.into_iter().map(|line| header_option(("set-cookie".into(), line), Action::Append));
    fixed.chain(for_cdns).chain(cookies).collect()
}

fn header_option((name, value): (Cow<'_, str>, impl Into<String>), action: Action) -> wire::HeaderOption {
    let header = wire::Header { key: name.into_owned(), value: value.into(), ..wire::Header::default() };
    wire::HeaderOption { header: Some(header), append_action: action.into() }
}

fn metadata(decision: &Decision<'_>) -> wire::Metadata {
    let field = |(name, text): (&'static str, &str)| wire::Field {
        key: name.into(),
        value: Some(wire::Text { string_value: Some(text.to_owned()) }),
    };
    wire::Metadata { fields: decision.metadata().map(field).collect() }
}
