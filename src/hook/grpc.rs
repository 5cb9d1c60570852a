//! The call to a hook that is another ext_authz server.

use std::collections::HashMap;
use std::time::Duration;

use envoy_types::pb::envoy::config::core::v3::{Address, HeaderValueOption, SocketAddress, address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest, CheckResponse};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tonic::Code;
use tonic::transport::Channel;
use url::Url;

use super::{Failure, HookCall, Limits, is_refusal};
use crate::outbound::ClientTls;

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
    let mut client = AuthorizationClient::new(channel).max_decoding_message_size(most);
    let error = match client.check(message(question)).await {
        Ok(response) => return Ok(read(response.into_inner())?),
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

fn message(question: &HookCall<'_>) -> CheckRequest {
    let mut headers: HashMap<String, String> = HashMap::new();
    for (name, value) in question.all_headers() {
        let separator = if name == "cookie" { "; " } else { "," };
        headers
            .entry(name.into())
            .and_modify(|joined| joined.extend([separator, value]))
            .or_insert_with(|| value.into());
    }
    let body = question.body.clone().unwrap_or_default();
    let http = HttpRequest {
        method: question.method.into(),
        scheme: question.scheme.into(),
        host: question.authority.into(),
        path: question.target.into(),
        headers,
        body: String::from_utf8(body.clone()).unwrap_or_default(),
        raw_body: body,
        ..HttpRequest::default()
    };
    let source = question.client_address.as_deref().map(|address| {
        let socket = SocketAddress { address: address.into(), ..SocketAddress::default() };
        Peer {
            address: Some(Address { address: Some(address::Address::SocketAddress(socket)) }),
            ..Peer::default()
        }
    });
    let request = Some(Request { http: Some(http), time: None });
    CheckRequest { attributes: Some(AttributeContext { source, request, ..AttributeContext::default() }) }
}

/// Stricter than Envoy, which allows on a missing status, and on OK beside a denial.
fn read(response: CheckResponse) -> Result<(StatusCode, HeaderMap), String> {
    let code = Code::from(response.status.ok_or("the answer has no status")?.code);
    match (code, response.http_response) {
        (Code::Ok, None) => Ok((StatusCode::OK, HeaderMap::new())),
        (Code::Ok, Some(HttpResponse::OkResponse(allowed))) => {
            Ok((StatusCode::OK, header_map(allowed.headers)?))
        }
        (_, Some(HttpResponse::DeniedResponse(denied))) => {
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

fn header_map(options: Vec<HeaderValueOption>) -> Result<HeaderMap, String> {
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
