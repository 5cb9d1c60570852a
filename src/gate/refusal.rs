//! From a denial to what the client gets: a way to log in, a page, or a problem document.

use http::StatusCode;

use super::Case;
use super::credentials::LoginCause;
use crate::reply::{Denial, Notice, Reason, Response, clip};
use crate::request::{encode_component, is_local_path};
use crate::session::LoginStart;

impl Case<'_> {
    /// If the way to the login is closed, that becomes the denial.
    pub(super) async fn refuse(&mut self, denial: Denial) -> (Response, Denial) {
        let (response, denial) = match self.redirect_to_login(&denial).await {
            Some(Ok(redirect)) => (redirect, denial),
            Some(Err(failure)) => (self.refusal(&failure), failure),
            None => (self.refusal(&denial), denial),
        };
        (
            response.with_fixed_headers(self.vhost.map_or(&[], |vhost| vhost.binding.headers.for_client())),
            denial,
        )
    }

    async fn redirect_to_login(&mut self, denial: &Denial) -> Option<Result<Response, Denial>> {
        let wants_login = denial.status == StatusCode::UNAUTHORIZED
            && self.request.is_navigation()
            && !self.is_under_resource;
        let cause = self.login_cause.filter(|_| wants_login)?;
        let browser = self.vhost?.browser.as_ref()?;
        let host = self.host.as_deref()?;
        let (origin, return_to) = (browser.origin(self.request, host), self.request.way_back(host));
        let needed_claims = self
            .open_session(self.vhost?)
            .map(|session| session.lacks(&browser.claims_read).cloned().collect());
        let start = LoginStart {
            return_to: &return_to,
            is_forced: cause != LoginCause::NoCredentials,
            needed_claims: needed_claims.unwrap_or_default(),
        };
        let redirect = browser.redirect_to_login(self.request, &origin, start, self.now).await;
        if cause == LoginCause::SessionEnded {
            self.cookies.extend(browser.expire_downstream(self.request));
        }
        Some(redirect)
    }

    fn refusal(&self, denial: &Denial) -> Response {
        let status = denial.status;
        let mut response = match self.request.is_navigation() || self.retry_from.is_some() {
            true => self.snapshot.branding.notice(status, &self.notice(denial)),
            false if self.request.is_grpc() => denial.one_line(),
            false => denial.problem(),
        };
        for (name, value) in &denial.headers {
            response = response.with(name.clone(), value.clone());
        }
        if let Some(challenge) = self.challenge(denial) {
            response = response.with("www-authenticate", challenge);
        }
        if self.is_under_resource {
            response = super::metadata::with_cors(response);
        }
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response = response.with("retry-after", "5");
        }
        response
    }

    /// A hook's own challenge stands alone, unless clients must also learn of the resource (RFC 9728, 5.1).
    fn challenge(&self, denial: &Denial) -> Option<String> {
        let binding = &self.vhost?.binding;
        let Some(resource) = binding.resource.as_ref().filter(|_| self.is_under_resource) else {
            return denial
                .challenge(&binding.name)
                .filter(|_| denial.headers.iter().all(|(name, _)| name != "www-authenticate"));
        };
        Some(format!("{}, resource_metadata=\"{}\"", denial.challenge(&binding.name)?, resource.metadata_url))
    }

    pub(super) fn signed_in_as(&self) -> Option<String> {
        self.identity.as_ref().map(|identity| {
            match (&identity.name, identity.email.as_ref().unwrap_or(&identity.user)) {
                (Some(name), id) => format!("{name} ({id})"),
                (None, id) => id.clone(),
            }
        })
    }

    /// What a person can do next. There is always something.
    fn actions(&self, denial: &Denial) -> Vec<(&'static str, String)> {
        let sign_in = |path: &str| format!("/__proxy/sign-in?rd={}", encode_component(path));
        let way_back = self.request.way_back(self.host.as_deref().unwrap_or_default());
        // nginx gets the page in a header, so a link in it must be of modest length.
        let way_back = if is_local_path(&way_back) && way_back.len() <= 4096 { &way_back } else { "/" };
        let has_provider = self.vhost.is_some_and(|vhost| vhost.provider().is_some());
        let may_pass = denial.status.is_server_error() || denial.status == StatusCode::TOO_MANY_REQUESTS;
        let mut actions = Vec::new();
        match &self.retry_from {
            Some(path) => actions.push(("Try again", sign_in(path))),
            None if may_pass => actions.push(("Try again", way_back.into())),
            None => {}
        }
        if has_provider && denial.reason == Reason::ProviderUnavailable {
            actions.push(("Sign in again", sign_in(way_back)));
        }
        if has_provider
            && self.token.is_none()
            && (self.identity.is_some() || denial.reason == Reason::UserDisabled)
        {
            actions.push(("Sign out", "/__proxy/sign-out".into()));
        }
        if actions.is_empty() {
            actions.push((if way_back == "/" { "Try again" } else { "Go to the start page" }, "/".into()));
        }
        actions
    }

    fn notice(&self, denial: &Denial) -> Notice {
        let facts = [
            ("Reason", denial.reason.name().into()),
            ("Request ID", clip(self.request.id, 128).into_owned()),
        ];
        Notice {
            title: title(denial),
            message: denial.detail().into(),
            quote: denial.quote.clone(),
            signed_in_as: self.signed_in_as(),
            actions: self.actions(denial),
            facts: facts.into_iter().filter(|(_, value)| !value.is_empty()).collect(),
            ..Notice::default()
        }
    }
}

fn title(denial: &Denial) -> &'static str {
    match (denial.reason, denial.status) {
        (Reason::LoginFailed | Reason::ProviderError | Reason::SessionTooLarge, _) => "Sign-in failed",
        (_, StatusCode::UNAUTHORIZED) => "Sign-in required",
        (_, StatusCode::FORBIDDEN) => "Access denied",
        (_, StatusCode::NOT_FOUND) => "Not found",
        (_, StatusCode::TOO_MANY_REQUESTS) => "Too many requests",
        (_, status) if status.is_client_error() => "Bad request",
        _ => "Temporarily unavailable",
    }
}
