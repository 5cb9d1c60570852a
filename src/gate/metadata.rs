//! The documents from which OAuth clients learn where to get a token, and the CORS that they need.

use std::borrow::Cow;

use http::StatusCode;
use serde_json::Value;

use super::Case;
use crate::identity::Claims;
use crate::reply::{Denial, Reason, Response, clip};
use crate::request::is_token;
use crate::snapshot::{SERVER_METADATA_PATH, VirtualHost};

impl Case<'_> {
    /// The answer to a request for a document, or to a preflight that is ours to answer.
    pub(super) async fn serve_metadata(
        &mut self,
        vhost: &VirtualHost,
        readings: &[Cow<'_, str>],
    ) -> Result<Option<Response>, Denial> {
        let is_at = |address: &str| matches!(readings, [path] if path == address);
        let resource = vhost.binding.resource.as_ref();
        let resource_document =
            resource.filter(|resource| resource.addresses.iter().any(|address| is_at(address)));
        let server_members = vhost.oauth_server.as_ref().filter(|_| is_at(SERVER_METADATA_PATH));
        self.is_under_resource = resource.is_some_and(|resource| resource.covers(readings));

        let is_document = resource_document.is_some() || server_members.is_some();
        if let Some(method) = self.request.preflight_method() {
            let is_ours =
                (is_document || self.is_under_resource) && !self.request.proxy.allows_on_any_success;
            if is_ours && (is_document || !vhost.binding.allow_preflight) {
                return Ok(Some(self.permit_preflight(method)));
            }
        }
        let document = match server_members {
            Some(members) => Some(server_document(vhost, members).await?),
            None => resource_document.and_then(|resource| resource.document.clone()),
        };
        Ok(document.map(|document| with_cors(Response::json(&document))))
    }

    /// Any origin may try, since `*` never lets a browser send its cookies.
    fn permit_preflight(&self, method: &str) -> Response {
        let asked =
            self.request.headers.all("access-control-request-headers").flat_map(|line| line.split(','));
        let names: Vec<&str> =
            asked.map(str::trim).filter(|name| is_token(name) && name.len() <= 100).take(64).collect();
        with_cors(Response::empty(StatusCode::NO_CONTENT))
            .with(
                "access-control-allow-methods",
                if is_token(method) { clip(method, 32).into_owned() } else { "GET".into() },
            )
            .with(
                "access-control-allow-headers",
                if names.is_empty() { "authorization".into() } else { names.join(", ") },
            )
            .with("access-control-max-age", "600")
    }
}

pub fn with_cors(response: Response) -> Response {
    response
        .with("access-control-allow-origin", "*")
        .with("access-control-expose-headers", "WWW-Authenticate")
}

/// RFC 8414. Members that are enough by themselves need no discovery document.
async fn server_document(vhost: &VirtualHost, members: &Claims) -> Result<Value, Denial> {
    let is_complete =
        ["issuer", "authorization_endpoint", "token_endpoint"].iter().all(|name| members.contains_key(*name));
    let mut document = match vhost.binding.trust.issuers().first() {
        Some(issuer) => match issuer.discovery().await {
            Ok(discovered) => discovered.members.clone(),
            Err(_) if is_complete => Claims::new(),
            Err(cause) => return Err(Reason::ProviderUnavailable.because(cause)),
        },
        None => Claims::new(),
    };
    document.extend(members.clone());
    document.retain(|_, value| !value.is_null());
    Ok(document.into())
}
