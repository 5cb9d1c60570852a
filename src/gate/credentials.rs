//! Finding the request's credential, and keeping credentials from the backend.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Case;
use crate::identity::{FoundTokens, Identity, TokenLocation};
use crate::reply::{Denial, HeaderChanges, Reason};
use crate::request::cookies;
use crate::session::{Provider, Resumed, Session};
use crate::snapshot::{Snapshot, VirtualHost};

/// Why there is no identity, where a login would bring one.
#[derive(Clone, Copy, PartialEq)]
pub enum LoginCause {
    NoCredentials,
    SessionEnded,
    /// Another replica may just have renewed this session, so no cookie may be cleared yet.
    RefreshRefused,
}

impl<'a> Case<'a> {
    /// Sets the identity. The first credential present decides, and there is no second try.
    pub(super) async fn identify(&mut self, vhost: &'a VirtualHost) -> Result<(), Denial> {
        let found = match self.assumed_claims {
            Some(claims) => vhost
                .assume(claims, &self.snapshot.bindings.resources, self.now)
                .and_then(|identity| self.check_revocation(vhost, &identity, None).map(|()| identity)),
            None => self.first_credential(vhost).await,
        };
        self.trace.note("identity", || match &found {
            Ok(identity) => format!("`{}`, from the issuer `{}`", identity.user, identity.issuer),
            Err(denial) => format!("none: {}", denial.cause),
        });
        self.identity = Some(found?);
        Ok(())
    }

    /// Headers, then our session, then other cookies.
    async fn first_credential(&mut self, vhost: &'a VirtualHost) -> Result<Arc<Identity>, Denial> {
        let (trust, provider) = (&vhost.binding.trust, vhost.provider());
        let is_cookie =
            |presented: &FoundTokens<'_>| matches!(presented.location, TokenLocation::Cookie { .. });
        // Behind a login, applications often send a bearer token of their own.
        let is_ours = |presented: &FoundTokens<'_>| {
            provider.is_none()
                || is_cookie(presented)
                || presented.tokens.iter().any(|token| trust.is_named_by(token, &self.snapshot.tokens))
        };
        let presented = trust.presented(self.request).find(is_ours);
        if let Some(presented) = presented.as_ref().filter(|presented| !is_cookie(presented)) {
            return self
                .verify_token(vhost, presented)
                .await
                .map_err(|denial| self.with_advice(vhost, denial));
        }
        if let Some((provider, session)) = provider.zip(self.open_session(vhost)) {
            self.check_websocket_origin()?;
            return self.resume(vhost, provider, session).await;
        }
        let Some(presented) = presented else {
            self.login_cause = Some(LoginCause::NoCredentials);
            return Err(Reason::NoCredentials.because("the request has no credentials"));
        };
        self.check_websocket_origin()?;
        let found = self.verify_token(vhost, &presented).await;
        if found.as_ref().is_err_and(|denial| matches!(denial.reason, Reason::TokenExpired | Reason::Revoked))
        {
            self.login_cause = Some(LoginCause::SessionEnded);
        }
        found
    }

    /// A page that sends a token of its own beside our session is refused for that token, which surprises people.
    fn with_advice(&self, vhost: &VirtualHost, mut denial: Denial) -> Denial {
        const ADVICE: &str = "`issuers: []`";
        if denial.reason == Reason::InvalidToken
            && !denial.cause.contains(ADVICE)
            && self.open_session(vhost).is_some()
        {
            let cause = &denial.cause;
            denial.cause = format!(
                "{cause}. The request also has a session; if the token is the application's own, set {ADVICE} on the binding"
            )
            .into();
        }
        denial
    }

    async fn verify_token(
        &mut self,
        vhost: &VirtualHost,
        presented: &FoundTokens<'a>,
    ) -> Result<Arc<Identity>, Denial> {
        self.trace.note("identity", || format!("a token is in {}", presented.location));
        let Snapshot { tokens, bindings, .. } = self.snapshot;
        let identity = vhost.binding.trust.identify(presented, tokens, &bindings.resources, self.now).await?;
        self.check_revocation(vhost, &identity, None)?;
        self.token = presented.tokens.first().copied();
        Ok(identity)
    }

    pub(super) fn open_session(&self, vhost: &VirtualHost) -> Option<Arc<Session>> {
        vhost.provider()?.open(self.request, self.host.as_deref()?, &self.snapshot.sessions)
    }

    fn accept_session(
        &mut self,
        vhost: &VirtualHost,
        session: Arc<Session>,
    ) -> Result<Arc<Identity>, Denial> {
        let revocation = self.check_revocation(vhost, &session.identity, Some(&session));
        let lacking = vhost.browser.as_ref().and_then(|browser| session.lacks(&browser.claims_read).next());
        let is_whole = lacking.map_or(Ok(()), |name| {
            Err(Reason::TokenExpired.because(format!(
                "the claim `{name}` is read here, but the session left it out for its size or lost it at a refresh"
            )))
        });
        revocation.and(is_whole).inspect_err(|_| self.login_cause = Some(LoginCause::SessionEnded))?;
        Ok(self.session.insert(session).identity.clone())
    }

    async fn resume(
        &mut self,
        vhost: &VirtualHost,
        provider: &Arc<Provider>,
        session: Arc<Session>,
    ) -> Result<Arc<Identity>, Denial> {
        self.trace.note("identity", || "the request has a session".into());
        // Before a refresh too, which would drop a revoked group and spend the refresh token.
        let identity = self.accept_session(vhost, session.clone())?;
        // A rehearsal must not use up the browser's refresh token.
        let is_dry_run = self.trace.is_on();
        if !provider.needs_refresh(&session, self.now) || (is_dry_run && provider.is_live(&session, self.now))
        {
            return Ok(identity);
        }
        self.session = None;
        let resumed = match vhost.browser.as_ref().filter(|_| !is_dry_run) {
            None => Resumed::Ended,
            Some(browser) => {
                Box::pin(provider.renew(
                    session,
                    &browser.claims_read,
                    self.request,
                    &self.snapshot.sessions,
                    self.now,
                ))
                .await
            }
        };
        let (login_cause, cause) = match resumed {
            Resumed::Live(session, cookies) => {
                self.cookies = cookies;
                return self.accept_session(vhost, session);
            }
            Resumed::Failed(denial, cookies) => {
                self.cookies = cookies;
                return Err(denial);
            }
            Resumed::Ended => (LoginCause::SessionEnded, "the session has ended".into()),
            Resumed::Refused(denial) => {
                (LoginCause::RefreshRefused, format!("the session was not renewed: {}", denial.cause))
            }
        };
        self.login_cause = Some(login_cause);
        Err(Reason::TokenExpired.because(cause))
    }

    /// Browsers send cookies with any site's WebSocket, and apply no CORS to it.
    fn check_websocket_origin(&self) -> Result<(), Denial> {
        if self.request.is_websocket()
            && !self.host.as_ref().is_some_and(|host| self.request.header_is_on("origin", host))
        {
            return Err(
                Reason::CrossOrigin.because("a WebSocket with a cookie needs an Origin on the same host")
            );
        }
        Ok(())
    }

    /// Takes off our cookies, the verified token, and any other that the backend could take for verified.
    pub(super) fn take_off_credentials(&self, vhost: &'a VirtualHost, changes: &mut HeaderChanges<'a>) {
        let binding = &vhost.binding;
        // A backend with tokens of its own never sees a client's, whoever issued it.
        let has_audience = self.route.is_some_and(|route| route.audience.is_some());
        if has_audience {
            changes.strip("authorization");
        }
        let must_go = |token: &&str| match self.token {
            _ if has_audience => true,
            Some(verified) if verified == *token => !binding.forward_credentials,
            _ => binding.trust.is_named_by(token, &self.snapshot.tokens),
        };
        let mut doomed_cookies = SmallVec::<[&str; 2]>::new();
        for presented in binding.trust.presented(self.request) {
            let is_verified = !presented.is_ambiguous && presented.tokens.first() == self.token.as_ref();
            match (presented.location, presented.tokens.iter().any(must_go)) {
                (TokenLocation::Header { name, .. }, true) => changes.strip(name),
                (TokenLocation::Cookie { name }, true) => doomed_cookies.push(name),
                // A forwarded token may sit in a header with the identity prefix, such as X-Auth-Token.
                (TokenLocation::Header { name, .. }, false) if is_verified => {
                    changes.remove.retain(|removed| !removed.eq_ignore_ascii_case(name));
                }
                (_, false) => {}
            }
        }
        let is_doomed = |cookie: &cookies::Cookie<'_>| {
            doomed_cookies.contains(&cookie.name)
                || vhost.provider().is_some_and(|provider| provider.owns_cookie(cookie.name))
        };
        let may_have_some = !doomed_cookies.is_empty() || vhost.provider().is_some();
        if may_have_some && self.request.cookies().any(|cookie| is_doomed(&cookie)) {
            match cookies::without(self.request.cookies(), is_doomed) {
                rest if rest.is_empty() => changes.strip("cookie"),
                rest => changes.set.push(("cookie".into(), rest.into())),
            }
        }
    }
}
