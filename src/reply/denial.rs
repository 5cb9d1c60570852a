//! Why a request is refused, in words for two readers: the client and the operator.

use std::borrow::Cow;

use http::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::json;

use super::{Header, Response, StepUp};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    InvalidPath,
    InvalidRequest,
    NoCredentials,
    InvalidToken,
    TokenExpired,
    UnknownHost,
    DeniedByPolicy,
    NotInAccessGroups,
    ConditionFailed,
    GroupsUnknown,
    ScriptError,
    InsufficientScope,
    InsufficientUserAuthentication,
    InvalidDpopProof,
    ToolDenied,
    InvalidMessage,
    HeaderMismatch,
    RateLimited,
    KeysUnavailable,
    NoRoute,
    NoPermissions,
    HookDenied,
    HookUnavailable,
    BodyTooLarge,
    UnsupportedBody,
    Revoked,
    UserDisabled,
    ControlUnavailable,
    LoginFailed,
    SessionTooLarge,
    ProviderError,
    ClientRefused,
    ProviderUnavailable,
    CrossOrigin,
    UntrustedProxy,
    NotFound,
    InternalError,
}

impl Reason {
    pub fn name(self) -> &'static str {
        self.facts().0
    }

    /// A fixed sentence that gives away nothing of the configuration.
    pub fn phrase(self) -> &'static str {
        self.facts().2
    }

    fn facts(self) -> (&'static str, StatusCode, &'static str) {
        let (bad, unknown, forbidden, down) = (
            StatusCode::BAD_REQUEST,
            StatusCode::UNAUTHORIZED,
            StatusCode::FORBIDDEN,
            StatusCode::SERVICE_UNAVAILABLE,
        );
        match self {
            Self::InvalidPath => ("invalid_path", bad, "The address is not valid."),
            Self::InvalidRequest => ("invalid_request", bad, "The request is not valid."),
            Self::NoCredentials => ("no_credentials", unknown, "You need to sign in to use this."),
            Self::InvalidToken => ("invalid_token", unknown, "Your credentials were not accepted."),
            Self::TokenExpired => ("token_expired", unknown, "Your credentials have expired."),
            Self::UnknownHost => ("unknown_host", forbidden, "This host is not served here."),
            Self::DeniedByPolicy => ("denied_by_policy", forbidden, "This address is closed to everyone."),
            Self::NotInAccessGroups => {
                ("not_in_access_groups", forbidden, "You are not in a group that may use this application.")
            }
            Self::ConditionFailed => {
                ("condition_failed", forbidden, "You do not have access to this address.")
            }
            Self::GroupsUnknown => {
                ("groups_unknown", forbidden, "Your identity provider did not say which groups you are in.")
            }
            Self::ScriptError => ("script_error", forbidden, "An access rule could not be evaluated."),
            Self::InsufficientScope => {
                ("insufficient_scope", forbidden, "Your token lacks a required scope.")
            }
            Self::InsufficientUserAuthentication => (
                "insufficient_user_authentication",
                unknown,
                "This needs a stronger or a more recent sign-in.",
            ),
            Self::InvalidDpopProof => ("invalid_dpop_proof", unknown, "The DPoP proof was not accepted."),
            Self::ToolDenied => ("tool_denied", forbidden, "You may not call this tool."),
            Self::InvalidMessage => ("invalid_message", bad, "The JSON-RPC message cannot be checked."),
            Self::HeaderMismatch => ("header_mismatch", bad, "A header disagrees with the JSON-RPC message."),
            Self::RateLimited => (
                "rate_limited",
                StatusCode::TOO_MANY_REQUESTS,
                "You have made too many requests. Try again shortly.",
            ),
            Self::NoRoute => ("no_route", forbidden, "Nothing is served at this address."),
            Self::NoPermissions => ("no_permissions", forbidden, "You have no permissions for this service."),
            Self::HookDenied => ("hook_denied", forbidden, "This request was not approved."),
            Self::HookUnavailable => {
                ("hook_unavailable", down, "The request could not be checked. Try again shortly.")
            }
            Self::BodyTooLarge => {
                ("body_too_large", StatusCode::PAYLOAD_TOO_LARGE, "The request's body cannot be checked.")
            }
            Self::UnsupportedBody => (
                "unsupported_body",
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "The request's body cannot be checked.",
            ),
            Self::Revoked => ("revoked", unknown, "Your credentials have been revoked."),
            Self::UserDisabled => ("user_disabled", forbidden, "This account may not be used here."),
            Self::ControlUnavailable => {
                ("control_unavailable", down, "The request could not be checked. Try again shortly.")
            }
            Self::LoginFailed => ("login_failed", bad, "The sign-in could not be completed."),
            Self::SessionTooLarge => (
                "session_too_large",
                forbidden,
                "Your account has too many groups or other details to fit in a session.",
            ),
            Self::ProviderError => (
                "provider_error",
                StatusCode::BAD_GATEWAY,
                "The identity provider is down or did not answer properly.",
            ),
            Self::ClientRefused => (
                "provider_error",
                StatusCode::BAD_GATEWAY,
                "The identity provider refused this site's client.",
            ),
            Self::ProviderUnavailable => {
                ("provider_unavailable", down, "The identity provider is down or did not answer properly.")
            }
            Self::CrossOrigin => ("cross_origin", forbidden, "Another site may not make this request."),
            Self::UntrustedProxy => {
                ("untrusted_proxy", forbidden, "This listener answers only its own proxies.")
            }
            Self::NotFound => ("not_found", StatusCode::NOT_FOUND, "There is no such page."),
            Self::InternalError => {
                ("internal_error", down, "The request could not be checked. Try again shortly.")
            }
            Self::KeysUnavailable => {
                ("keys_unavailable", down, "Credentials cannot be checked right now. Try again shortly.")
            }
        }
    }

    #[cold]
    pub fn because(self, cause: impl Into<Cow<'static, str>>) -> Denial {
        Denial {
            reason: self,
            status: self.facts().1,
            headers: Box::default(),
            cause: cause.into(),
            cause_is_public: false,
            quote: None,
            scopes: Box::default(),
            step_up: None,
            message_id: None,
            needs_bound_token: false,
        }
    }

    /// For a cause that is wholly about what the client sent, such as a limit that it passed.
    pub fn because_publicly(self, cause: impl Into<Cow<'static, str>>) -> Denial {
        Denial { cause_is_public: true, ..self.because(cause) }
    }
}

#[derive(Clone, Debug)]
pub struct Denial {
    pub reason: Reason,
    /// The reason's own, unless a hook or its settings chose another.
    pub status: StatusCode,
    /// What a hook or a rate limit wants the client to see.
    pub headers: Box<[(String, String)]>,
    /// Which check failed, for the log. It never holds a token, a cookie or a query.
    pub cause: Cow<'static, str>,
    cause_is_public: bool,
    /// The provider's own words, for the page alone.
    pub quote: Option<Box<str>>,
    /// The scopes that the client should ask its provider for.
    pub scopes: Box<[String]>,
    /// What the next login must be like.
    pub step_up: Option<Box<StepUp>>,
    /// Where this is set, the answer is a JSON-RPC error for the message with this id.
    pub message_id: Option<Box<serde_json::Value>>,
    pub needs_bound_token: bool,
}

impl From<aws_lc_rs::error::Unspecified> for Denial {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Reason::InternalError.because("a cryptographic operation failed")
    }
}

impl Denial {
    pub fn renamed(self, reason: Reason) -> Self {
        Self { reason, status: reason.facts().1, ..self }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn retry_after(self, wait: std::time::Duration) -> Self {
        let seconds = (wait.as_secs() + u64::from(wait.subsec_nanos() > 0)).max(1);
        Self { headers: [("retry-after".into(), seconds.to_string())].into(), ..self }
    }

    pub fn answering(self, message_id: &serde_json::Value) -> Self {
        Self { message_id: Some(message_id.clone().into()), ..self }
    }

    pub fn quoting(self, quote: Option<String>) -> Self {
        Self { quote: quote.map(Into::into), ..self }
    }

    /// What the client is told.
    pub fn detail(&self) -> Cow<'static, str> {
        match self.reason.phrase() {
            phrase if self.cause_is_public => {
                format!("{}: {}.", phrase.trim_end_matches('.'), self.cause).into()
            }
            phrase => phrase.into(),
        }
    }

    /// RFC 9457.
    pub fn problem(&self) -> Response {
        self.problem_for("")
    }

    /// With the id by which the decision log's line is found, if there is one.
    pub fn problem_for(&self, request_id: &str) -> Response {
        let status = self.status;
        let mut body = json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "reason": self.reason.name(),
            "detail": self.detail(),
        });
        if let Some(members) = body.as_object_mut().filter(|_| !request_id.is_empty()) {
            members.insert("request_id".into(), super::clip(request_id, 128).into());
        }
        Response::new(status, "application/problem+json", body.to_string())
    }

    /// For gRPC clients, to whom Envoy gives the body as `grpc-message`.
    pub fn one_line(&self) -> Response {
        Response::new(self.status, "text/plain", format!("{}: {}", self.reason.name(), self.detail()))
    }

    /// Only Envoy turns a refusal into a gRPC status by itself, and only for plain gRPC. These are its codes.
    pub fn grpc_headers(&self) -> [Header<'static>; 2] {
        let code = match self.status.as_u16() {
            400 => "13",
            401 => "16",
            403 => "7",
            404 => "12",
            429 | 502..=504 => "14",
            _ => "2",
        };
        const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
        let message = utf8_percent_encode(&self.one_line().body, ESCAPED).to_string();
        [("grpc-status".into(), code.into()), ("grpc-message".into(), message.into())]
    }

    /// The error that answers the JSON-RPC message with this `id`.
    pub fn json_rpc(&self, id: &serde_json::Value, request_id: &str) -> Response {
        let code = match (self.reason, self.status) {
            (Reason::HeaderMismatch, _) => -32020,
            (_, StatusCode::BAD_REQUEST) => -32600,
            _ => -32000,
        };
        let data = json!({"reason": self.reason.name(), "request_id": super::clip(request_id, 128)});
        let body = json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": self.detail(), "data": data}});
        Response::new(self.status, "application/json", body.to_string())
    }
}
