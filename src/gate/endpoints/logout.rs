//! Signing out, whether the user or the identity provider asks for it.

use std::time::Duration;

use http::StatusCode;

use super::Endpoint;
use crate::gate::log_entry::LogEntry;
use crate::reply::{Denial, Notice, Reason, Response};
use crate::session::Provider;

/// The one endpoint that needs the request's body, and how much of it.
pub const LOGOUT_ENDPOINT: &str = "backchannel-logout";
pub const LOGOUT_BYTES: usize = 40 << 10;
/// Providers give a logout call a few seconds.
const LOGOUT_TIMEOUT: Duration = Duration::from_secs(2);

impl Endpoint<'_, '_> {
    pub(super) async fn sign_out(&self, provider: &Provider, log: &mut LogEntry<'_>) -> Response {
        let Self { target, browser, origin } = self;
        let (session, back_to) = (target.open_session(), self.local_parameter("rd"));
        log.identity = session.as_ref().map(|session| session.identity.clone());
        if let (Some(session), Some(link)) = (&session, &target.snapshot.link)
            && !target.snapshot.revocations.has_session(session.id())
        {
            link.revoke(provider.revocation_of(session, target.now));
        }
        let (cookies, at_provider) =
            provider.sign_out(session.as_deref(), (origin, &browser.prefix), back_to.as_deref()).await;
        let response = match (at_provider, back_to) {
            (Some(address), _) => Response::redirect(address),
            (None, Some(path)) => self.clear_storage_then_go(origin.url(&path)),
            (None, None) => Response::redirect(origin.url(&browser.endpoint("signed-out"))),
        };
        response.with_cookies([cookies, browser.expire_downstream(target.request)].concat())
    }

    pub(super) fn signed_out(&self) -> Response {
        let Self { target, browser, origin } = self;
        // Never tell someone who still has a session that they have none.
        if target.open_session().is_some() {
            return Response::redirect(origin.url(browser.home()));
        }
        if let Some(path) = self.local_parameter("state") {
            return self.clear_storage_then_go(origin.url(&path));
        }
        let notice = Notice {
            title: "Signed out",
            message: format!("You have signed out of {}.", origin.host),
            actions: vec![("Sign in again", browser.endpoint("sign-in"))],
            storage_keys: browser.cleanup.storage_keys.clone(),
            ..Notice::default()
        };
        target.snapshot.branding.notice(StatusCode::OK, &notice)
    }

    /// Answers 200 only once the revocation is stored, so that the provider can tell.
    pub(super) async fn back_channel_logout(&self, provider: &Provider) -> Result<Response, Denial> {
        let target = self.target;
        let link = target.snapshot.link.as_ref();
        let link = link.ok_or_else(|| {
            Reason::NotFound
                .because("back-channel logout needs the control plane; add a `control` section to the file")
        })?;
        let stored = link.revoke(provider.read_logout(target.request.body, target.now).await?);
        match tokio::time::timeout(LOGOUT_TIMEOUT, stored).await {
            Ok(Ok(())) => Ok(Response::empty(StatusCode::OK).with("cache-control", "no-store")),
            // OpenID Connect Back-Channel Logout 1.0, section 2.8, asks for 400 for any failure.
            _ => Err(Reason::ControlUnavailable
                .because("the logout is not stored yet")
                .with_status(StatusCode::BAD_REQUEST)),
        }
    }
}
