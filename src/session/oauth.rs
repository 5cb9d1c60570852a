//! The token endpoint of OAuth 2.0 (RFC 6749, section 4.1.3 and section 6).
//!
//! A failure with the reason `ProviderUnavailable` is an outage, which a session outlives. After any other,
//! the same call would only fail again.

use http::StatusCode;
use reqwest::RequestBuilder;
use reqwest::header::{ACCEPT, HeaderMap};
use serde::Deserialize;
use serde_json::Value;
use url::Url;
use url::form_urlencoded::byte_serialize;

use super::client::{Client, Credentials};
use crate::jwt::{Claims, scalar_text};
use crate::outbound::{self, HttpClient};
use crate::reply::{Denial, Reason, clip};

const MAX_ANSWER: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub enum Grant<'a> {
    Code { code: &'a str, verifier: &'a str, redirect_uri: &'a str, nonce: &'a str },
    Refresh { token: &'a str, earlier: &'a Claims },
}

#[derive(Default, Deserialize)]
pub struct Tokens {
    pub access_token: Option<String>,
    pub id_token: Option<String>,
    pub refresh_token: Option<String>,
    expires_in: Option<Value>,
    /// Keycloak's name for the refresh token's lifetime, and then GitHub's and Entra ID's.
    refresh_expires_in: Option<Value>,
    refresh_token_expires_in: Option<Value>,
    error: Option<String>,
}

impl Tokens {
    pub fn access_token_seconds(&self) -> Option<u64> {
        scalar_text(self.expires_in.as_ref()?)?.parse().ok()
    }

    /// Keycloak says 0 for a token that does not expire.
    pub fn refresh_token_seconds(&self) -> Option<u64> {
        let seconds = self.refresh_expires_in.as_ref().or(self.refresh_token_expires_in.as_ref())?;
        scalar_text(seconds)?.parse().ok().filter(|&seconds| seconds > 0)
    }
}

impl Client {
    pub async fn exchange(
        &self,
        http: &HttpClient,
        endpoint: &Url,
        grant: Grant<'_>,
        credentials: Credentials<'_>,
    ) -> Result<Tokens, Denial> {
        let mut form = match grant {
            Grant::Code { code, verifier, redirect_uri, .. } => {
                vec![
                    ("grant_type", "authorization_code"),
                    ("code", code),
                    ("code_verifier", verifier),
                    ("redirect_uri", redirect_uri),
                ]
            }
            Grant::Refresh { token, .. } => vec![("grant_type", "refresh_token"), ("refresh_token", token)],
        };
        let mut request = http
            .client(endpoint)
            .map_err(unreachable)?
            .post(endpoint.clone())
            .header(ACCEPT, "application/json");
        match &credentials {
            Credentials::Basic(secret) => {
                // Section 2.3.1: both are form-encoded before they are joined.
                let encode = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
                request = request.basic_auth(encode(&self.id), Some(encode(secret)));
            }
            Credentials::Assertion(assertion) => form.extend([
                ("client_id", self.id.as_str()),
                ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
                ("client_assertion", assertion),
            ]),
            Credentials::Post(secret) => {
                form.extend([("client_id", self.id.as_str()), ("client_secret", secret)])
            }
            Credentials::Public => form.push(("client_id", &self.id)),
        }
        let (status, _, body) = call(request.form(&form)).await?;
        read_answer(status, serde_json::from_slice(&body).unwrap_or_default())
    }
}

/// GitHub's errors come with status 200, and have names of their own.
fn read_answer(status: StatusCode, tokens: Tokens) -> Result<Tokens, Denial> {
    let error = tokens.error.as_deref();
    let said = error.map_or(status.to_string(), |error| format!("`{}`", clip(error, 64)));
    let answered = format!("its token endpoint answered {said}");
    Err(match error {
        _ if outbound::is_outage(status) => Reason::ProviderUnavailable.because_publicly(answered),
        Some("temporarily_unavailable" | "server_error") => {
            Reason::ProviderUnavailable.because_publicly(answered)
        }
        Some(
            "invalid_grant"
            | "bad_verification_code"
            | "bad_refresh_token"
            | "unverified_user_email"
            | "access_denied",
        ) => Reason::LoginFailed.because_publicly(format!("the provider refused it with {said}")),
        Some("invalid_client" | "unauthorized_client" | "incorrect_client_credentials") => {
            refused_client(&said)
        }
        _ if status == StatusCode::UNAUTHORIZED => refused_client(&said),
        None if status.is_success() && (tokens.access_token.is_some() || tokens.id_token.is_some()) => {
            return Ok(tokens);
        }
        None => Reason::ProviderError.because_publicly(format!("{answered} without a token")),
        Some(_) => Reason::ProviderError.because_publicly(answered),
    })
}

fn refused_client(said: &str) -> Denial {
    Reason::ClientRefused.because_publicly(format!(
        "the provider refused our client with {said}, so an administrator must check `client_id` and `client_secret` or `client_key`"
    ))
}

pub async fn call(request: RequestBuilder) -> Result<(StatusCode, HeaderMap, Vec<u8>), Denial> {
    let response = request.send().await.map_err(outbound::describe).map_err(unreachable)?;
    let (status, headers) = (response.status(), response.headers().clone());
    match outbound::read_body(response, MAX_ANSWER).await {
        Err(cause) if status.is_success() => Err(unreachable(cause)),
        // A refusal is still one if its error page is too long.
        body => Ok((status, headers, body.unwrap_or_default())),
    }
}

pub fn unreachable(cause: String) -> Denial {
    Reason::ProviderUnavailable.because(cause)
}
