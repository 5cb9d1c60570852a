//! The addresses under `/__proxy/`, which we answer ourselves on a binding where people log in.

use std::borrow::Cow;

use http::StatusCode;
use serde_json::json;

use super::Case;
use crate::reply::{CleanupReport, Denial, Notice, Reason, Response};
use crate::request::{Origin, is_local_path};
use crate::session::{Browser, LoginStart, Provider, Restart};
use crate::snapshot::{PREFIX, VirtualHost};

/// The one page of ours that needs the request's body, and the most of it.
pub const LOGOUT_PATH: &str = "/__proxy/backchannel-logout";
pub const LOGOUT_BYTES: usize = 40 << 10;

/// The page's name, if any reading of the path is under the prefix. A disguised one has none.
pub fn page_name<'p>(readings: &'p [Cow<'_, str>]) -> Option<&'p str> {
    match readings {
        [path] => path.strip_prefix(PREFIX),
        several => several.iter().any(|path| path.starts_with(PREFIX)).then_some(""),
    }
}

impl<'a> Case<'a> {
    pub(super) async fn serve_page(
        &mut self,
        vhost: &'a VirtualHost,
        browser: &Browser,
        name: &str,
    ) -> Result<Response, Denial> {
        let host = self
            .host
            .clone()
            .ok_or_else(|| Reason::InvalidRequest.because_publicly("the Host header is malformed"))?;
        let origin = browser.origin(self.request, &host);
        match (name, browser.provider()) {
            ("callback", Some(provider)) => self.finish_login(vhost, browser, provider, &origin).await,
            ("sign-in", _) => {
                let return_to = self.local_parameter("rd").filter(|path| !path.starts_with("/__proxy/sign-"));
                let is_forced = self.open_session(vhost).is_some();
                let start = LoginStart {
                    return_to: return_to.as_deref().unwrap_or("/"),
                    is_forced,
                    needed_claims: Vec::new(),
                };
                browser.redirect_to_login(self.request, &origin, start, self.now).await
            }
            ("sign-out", Some(provider)) => Ok(self.sign_out(vhost, browser, provider, &origin).await),
            ("signed-out", Some(_)) => Ok(self.signed_out(vhost, browser, &origin)),
            ("backchannel-logout", Some(provider)) => self.take_logout(provider).await,
            ("apps", _) => self.identify(vhost).await.map(|()| self.portal(&origin)),
            ("userinfo", _) => self.require_user(vhost).await.map(|()| self.userinfo(vhost)),
            ("cleanup", _) => self.require_user(vhost).await.and_then(|()| self.cleanup(browser, &host)),
            _ => Err(Reason::NotFound.because("there is no such page under /__proxy/")),
        }
    }

    fn local_parameter(&self, name: &str) -> Option<Cow<'a, str>> {
        self.request.query(name).filter(|path| is_local_path(path))
    }

    async fn require_user(&mut self, vhost: &'a VirtualHost) -> Result<(), Denial> {
        self.identify(vhost).await?;
        self.with_subject(&vhost.binding, |subject, trace| vhost.binding.check_access_groups(subject, trace))
    }

    async fn finish_login(
        &mut self,
        vhost: &'a VirtualHost,
        browser: &Browser,
        provider: &Provider,
        origin: &Origin<'_>,
    ) -> Result<Response, Denial> {
        let mut restart = Restart::default();
        let completed =
            provider.complete(self.request, origin, &browser.claims_read, &mut restart, self.now).await;
        // The Back button asks for a callback that is long finished.
        if restart.return_to.is_none() && self.identify(vhost).await.is_ok() && self.session.is_some() {
            return Ok(Response::redirect(origin.url("/")));
        }
        self.login_cause = None;
        self.cookies.extend(restart.cookies);
        self.retry_from = Some(restart.return_to.unwrap_or("/".into()));
        let completed = completed?;
        self.identity = Some(completed.session.identity.clone());
        vhost.binding.check_login(&completed.session.identity)?;
        // A session that is revoked from its start would send the browser round for ever. Its cookie opens
        // nothing, but lets the user sign out at the provider, which would otherwise reuse the session's id.
        let revocation = self.check_revocation(vhost, &completed.session.identity, Some(&completed.session));
        if revocation.as_ref().err().is_none_or(|denial| denial.reason == Reason::Revoked) {
            self.cookies.extend(completed.cookies);
        }
        revocation?;
        if !completed.is_forced {
            return Ok(Response::redirect(origin.url(&completed.return_to)));
        }
        // Again here, since the way out clears nothing if it might have lost a race.
        self.cookies.extend(browser.expire_downstream(self.request));
        Ok(self.clear_storage_then_go(browser, browser.cleanup.destination(origin, &completed.return_to)))
    }

    fn clear_storage_then_go(&self, browser: &Browser, destination: String) -> Response {
        if browser.cleanup.storage_keys.is_empty() {
            return Response::redirect(destination);
        }
        let notice = Notice {
            title: "One moment",
            message: "You will be taken on automatically.".into(),
            actions: vec![("Continue", destination)],
            storage_keys: browser.cleanup.storage_keys.clone(),
            continues: true,
            ..Notice::default()
        };
        self.snapshot.branding.notice(StatusCode::OK, &notice)
    }

    async fn sign_out(
        &mut self,
        vhost: &VirtualHost,
        browser: &Browser,
        provider: &Provider,
        origin: &Origin<'_>,
    ) -> Response {
        let (session, back_to) = (self.open_session(vhost), self.local_parameter("rd"));
        self.identity = session.as_ref().map(|session| session.identity.clone());
        if let Some(session) = &session {
            self.revoke_session(provider, session);
        }
        let (cookies, at_provider) = provider.sign_out(session.as_deref(), origin, back_to.as_deref()).await;
        self.cookies = [cookies, browser.expire_downstream(self.request)].concat();
        match (at_provider, back_to) {
            (Some(address), _) => Response::redirect(address),
            (None, Some(path)) => self.clear_storage_then_go(browser, origin.url(&path)),
            (None, None) => Response::redirect(origin.url("/__proxy/signed-out")),
        }
    }

    fn signed_out(&self, vhost: &VirtualHost, browser: &Browser, origin: &Origin<'_>) -> Response {
        // Never tell someone who still has a session that they have none.
        if self.open_session(vhost).is_some() {
            return Response::redirect(origin.url("/"));
        }
        if let Some(path) = self.local_parameter("state") {
            return self.clear_storage_then_go(browser, origin.url(&path));
        }
        let notice = Notice {
            title: "Signed out",
            message: format!("You have signed out of {}.", origin.host),
            actions: vec![("Sign in again", "/__proxy/sign-in".into())],
            storage_keys: browser.cleanup.storage_keys.clone(),
            ..Notice::default()
        };
        self.snapshot.branding.notice(StatusCode::OK, &notice)
    }

    fn userinfo(&self, vhost: &VirtualHost) -> Response {
        let body = self.identity.as_deref().map(|identity| {
            json!({
                "user": identity.user,
                "email": identity.email,
                "name": identity.name,
                "groups": identity.groups,
                "roles": identity.roles,
                "domain_roles": vhost.binding.domain_roles(Some(identity)),
                "scopes": identity.scopes,
                "attributes": identity.attributes,
                "issuer": *identity.issuer,
                "session_id": self.session.as_ref().map(|session| session.id()),
            })
        });
        Response::json(&json!(body))
    }

    fn cleanup(&mut self, browser: &Browser, host: &str) -> Result<Response, Denial> {
        let is_done = self.request.query("test").is_some_and(|value| value == "1");
        if is_done {
            if !self.request.is_same_origin(host) {
                return Err(Reason::CrossOrigin.because("only the cleanup page's own button may clear"));
            }
            self.cookies.extend(browser.expire_downstream(self.request));
        }
        let patterns = browser.downstream_cookies(self.request);
        Ok(self.snapshot.branding.cleanup(&CleanupReport {
            patterns,
            storage_keys: &browser.cleanup.storage_keys,
            is_done,
        }))
    }
}
