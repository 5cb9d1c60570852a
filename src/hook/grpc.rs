//! The call to a hook that is another ext_authz server.

use std::collections::HashMap;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tonic::Code;
use tonic::transport::Channel;
use url::Url;

use super::{Failure, HookCall, Limits, is_refusal};
use crate::outbound::ClientTls;
use crate::wire::check_response::HttpResponse;
use crate::wire::{self, Address, CheckResponse, HeaderOption, HttpRequest, Peer, SocketAddress};

/// A message must be decoded whole before its status shows, so this is far above the limits on an answer.
const MAX_MESSAGE: usize = 4 << 20;

pub fn channel(url: &Url, tls: &ClientTls, connect_timeout: Duration) -> Result<Channel, String> {
    let mut endpoint = Channel::from_shared(url.to_string()).map_err(|error| error.to_string())?;
    if url.scheme() == "https" {
        endpoint = tls.for_grpc(endpoint)?;
    }
    // Without pings, one connection that died silently would fail every call.
    Ok(endpoint
        .connect_timeout(connect_timeout)
        .http2_keep_alive_interval(Duration::from_secs(10))
        .connect_lazy())
}

pub async fn check(
    channel: Channel,
    question: &HookCall<'_>,
    limits: Limits,
) -> Result<(StatusCode, HeaderMap), Failure> {
    let most = usize::try_from(limits.body_bytes).unwrap_or(usize::MAX).saturating_add(MAX_MESSAGE);
    let source = question.client_address.as_deref().map(peer);
    let error = match wire::check(channel, http_request(question), source, most).await {
        Ok(response) => return Ok(read(response)?),
        Err(error) => error,
    };
    // The error's message stays out of the log, as an answer's body does.
    match (refusal_for(error.code()), error.code()) {
        (Some(status), _) => Ok((status, error.metadata().clone().into_headers())),
        (None, Code::OutOfRange) => {
            Err(Failure::Unreadable("the answer is larger than the limit of 4 MiB".into()))
        }
        (None, code) => Err(format!("the call failed with {code:?}").into()),
    }
}

/// Servers refuse with these codes, both inside an answer and in place of one.
fn refusal_for(code: Code) -> Option<StatusCode> {
    match code {
        Code::Unauthenticated => Some(StatusCode::UNAUTHORIZED),
        Code::PermissionDenied => Some(StatusCode::FORBIDDEN),
        Code::ResourceExhausted => Some(StatusCode::TOO_MANY_REQUESTS),
        _ => None,
    }
}

fn http_request(question: &HookCall<'_>) -> HttpRequest {
    let mut headers: HashMap<String, String> = HashMap::new();
    for (name, value) in question.all_headers() {
        let separator = if name == "cookie" { "; " } else { "," };
        headers
            .entry(name.into())
            .and_modify(|joined| joined.extend([separator, value]))
            .or_insert_with(|| value.into());
    }
    let body = question.body.clone().unwrap_or_default();
    HttpRequest {
        method: question.method.to_owned().into(),
        scheme: question.scheme.to_owned().into(),
        host: question.authority.to_owned().into(),
        path: question.target.to_owned().into(),
        headers: headers.into_iter().map(Into::into).collect(),
        body: String::from_utf8(body.clone()).unwrap_or_default().into(),
        raw_body: body.into(),
        ..HttpRequest::default()
    }
}

fn peer(address: &str) -> Peer {
    let socket_address = Some(SocketAddress { address: address.to_owned().into() });
    Peer { address: Some(Address { socket_address }), ..Peer::default() }
}

/// Stricter than Envoy, which allows on a missing status, and on OK beside a denial.
fn read(response: CheckResponse) -> Result<(StatusCode, HeaderMap), String> {
    let code = Code::from(response.status.ok_or("the answer has no status")?.code);
    match (code, response.http_response) {
        (Code::Ok, None) => Ok((StatusCode::OK, HeaderMap::new())),
        (Code::Ok, Some(HttpResponse::Ok(allowed))) => Ok((StatusCode::OK, header_map(allowed.headers)?)),
        (_, Some(HttpResponse::Denied(denied))) => {
            let named =
                denied.status.and_then(|status| StatusCode::from_u16(status.code.try_into().ok()?).ok());
            let status = named
                .filter(|status| !status.is_success())
                .or(refusal_for(code))
                .unwrap_or(StatusCode::FORBIDDEN);
            let headers = if is_refusal(status) {
                header_map(denied.headers).unwrap_or_default()
            } else {
                HeaderMap::new()
            };
            Ok((status, headers))
        }
        _ => refusal_for(code)
            .map(|status| (status, HeaderMap::new()))
            .ok_or_else(|| format!("it answered {code:?} without a denial")),
    }
}

fn header_map(options: Vec<HeaderOption>) -> Result<HeaderMap, String> {
    let mut headers = HeaderMap::new();
    for header in
        options.into_iter().filter_map(|option| option.header).filter(|header| !header.key.starts_with(':'))
    {
        let value = if header.raw_value.is_empty() { header.value.as_bytes() } else { &header.raw_value };
        let pair = HeaderName::try_from(&header.key).ok().zip(HeaderValue::from_bytes(value).ok());
        pair.and_then(|(name, value)| headers.try_append(name, value).ok())
            .ok_or("the answer has a malformed header")?;
    }
    Ok(headers)
}
