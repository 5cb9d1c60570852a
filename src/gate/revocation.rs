//! A decision's dealings with the control plane. It reads the snapshot, and writes only to bounded queues.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::StatusCode;

use super::Case;
use crate::identity::Identity;
use crate::reply::{Denial, Reason, Response};
use crate::session::{Provider, Session};
use crate::snapshot::VirtualHost;

/// Providers give a logout call a few seconds.
const LOGOUT_TIMEOUT: Duration = Duration::from_secs(2);

impl Case<'_> {
    pub(super) fn require_state(&self) -> Result<(), Denial> {
        match &self.snapshot.link {
            Some(link) if !link.has_state => Err(Reason::ControlUnavailable
                .because("the control plane has not answered yet, and there is no cache")),
            _ => Ok(()),
        }
    }

    pub(super) fn check_revocation(
        &self,
        vhost: &VirtualHost,
        identity: &Arc<Identity>,
        session: Option<&Session>,
    ) -> Result<(), Denial> {
        if let Some(link) = &self.snapshot.link
            && !identity.is_reported.load(Ordering::Relaxed)
        {
            identity.is_reported.store(link.seen.try_send(identity.clone()).is_ok(), Ordering::Relaxed);
        }
        self.snapshot.revocations.check(identity, session.map(Session::id), &vhost.binding)
    }

    pub(super) fn revoke_session(&self, provider: &Provider, session: &Session) {
        if let Some(link) =
            self.snapshot.link.as_ref().filter(|_| !self.snapshot.revocations.has_session(session.id()))
        {
            link.revoke(provider.revocation_of(session, self.now));
        }
    }

    /// Answers 200 only once the revocation is stored, so that the provider can tell.
    pub(super) async fn take_logout(&self, provider: &Provider) -> Result<Response, Denial> {
        let link = self
            .snapshot
            .link
            .as_ref()
            .ok_or_else(|| Reason::NotFound.because("back-channel logout needs the control plane"))?;
        let stored = link.revoke(provider.read_logout(self.request.body, self.now).await?);
        match tokio::time::timeout(LOGOUT_TIMEOUT, stored).await {
            Ok(Ok(())) => Ok(Response::empty(StatusCode::OK).with("cache-control", "no-store")),
            // Section 2.8 asks for 400 for any failure.
            _ => Err(Reason::ControlUnavailable
                .because("the logout is not stored yet")
                .with_status(StatusCode::BAD_REQUEST)),
        }
    }
}
