//! Sessions as requests bring them: opened, cached, and renewed when they are due.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::refresh::{Outcome, Refreshes, Urgency};
use super::{Provider, proto};
use crate::clock::millis;
use crate::identity::{ClaimsRead, Fingerprint, Identity, fingerprint};
use crate::jwt::parse_object;
use crate::reply::{Denial, Reason};
use crate::request::{Origin, Request};

/// The cookie outlives the session, so that an ended session is noticed and cleaned up after.
const COOKIE_AFTERLIFE: Duration = Duration::from_hours(30 * 24);

pub struct Session {
    pub identity: Arc<Identity>,
    pub(super) message: proto::Session,
    provider_id: u64,
    host: String,
}

impl Session {
    /// The same through every refresh.
    pub fn id(&self) -> &str {
        &self.message.id
    }

    /// The claims in `reads` that the user has, or had, and that this session does not hold.
    pub fn lacks<'a>(&'a self, reads: &'a ClaimsRead) -> impl Iterator<Item = &'a String> {
        self.message.omitted_claims.iter().filter(|name| reads.contains(name))
    }
}

pub struct SessionCache {
    opened: Cache<Fingerprint, Arc<Session>, ByMemory>,
    refreshes: Refreshes,
}

impl SessionCache {
    pub fn new(bytes: u64) -> Self {
        // Sized for few: the table grows as needed, and a server without logins pays nothing.
        Self { opened: Cache::with_weighter(1024, bytes, ByMemory), refreshes: Refreshes::default() }
    }
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Fingerprint, Arc<Session>> for ByMemory {
    fn weight(&self, _: &Fingerprint, session: &Arc<Session>) -> u64 {
        (session.identity.weight() + prost::Message::encoded_len(&session.message)) as u64
    }
}

pub enum Resumed {
    /// With the Set-Cookie lines of a refresh, if there was one.
    Live(Arc<Session>, Vec<String>),
    Ended,
    /// The provider refused the refresh, perhaps only because another replica got there first.
    Refused(Denial),
    /// The provider is down. The cookies hold a refresh token that it issued before that.
    Failed(Denial, Vec<String>),
}

impl Provider {
    /// A cookie that does not open counts as absent. This makes no network call.
    pub fn open(&self, request: &Request<'_>, host: &str, cache: &SessionCache) -> Option<Arc<Session>> {
        let sealed = self.jar.read_session(request)?;
        let key = fingerprint(&sealed);
        cache.opened.get(&key).filter(|known| known.provider_id == self.id && known.host == host).or_else(
            || {
                let session = self.session(self.sessions.open(&sealed, host)?, host).ok()?;
                cache.opened.insert(key, session.clone());
                Some(session)
            },
        )
    }

    pub(super) fn session(&self, message: proto::Session, host: &str) -> Result<Arc<Session>, Denial> {
        let claims =
            parse_object(message.claims.as_bytes()).map_err(|fault| Reason::LoginFailed.because(fault))?;
        let mut identity =
            self.identity(claims).map_err(|denial| Reason::LoginFailed.because_publicly(denial.cause))?;
        let end = |start: u64, span: Duration| start.div_ceil(1000).saturating_add(span.as_secs());
        identity.issued_at = message.logged_in_at;
        identity.ends_at =
            end(message.confirmed_at, self.duration).min(end(message.logged_in_at, self.max_age));
        Ok(Arc::new(Session {
            identity: Arc::new(identity),
            message,
            provider_id: self.id,
            host: host.to_owned(),
        }))
    }

    pub fn needs_refresh(&self, session: &Session, now: SystemTime) -> bool {
        let proto::Session { refresh_token_issued_at: start, refresh_token_expires_at: end, .. } =
            session.message;
        // A refresh token can be shorter-lived than `session_duration`, so it is used in the second half of its life.
        let is_running_out =
            || (start.midpoint(end).max(start.saturating_add(1000))..end).contains(&millis(now));
        !self.is_live(session, now) || (end != 0 && is_running_out())
    }

    pub fn is_live(&self, session: &Session, now: SystemTime) -> bool {
        self.is_within(session.message.confirmed_at, self.duration, now) && self.is_young(session, now)
    }

    fn is_young(&self, session: &Session, now: SystemTime) -> bool {
        self.is_within(session.message.logged_in_at, self.max_age, now)
    }

    pub(super) fn is_within(&self, start: u64, span: Duration, now: SystemTime) -> bool {
        Duration::from_millis(millis(now).saturating_sub(start)) < span
    }

    /// For a session that `needs_refresh`.
    pub async fn renew(
        self: &Arc<Self>,
        mut session: Arc<Session>,
        reads: &Arc<ClaimsRead>,
        request: &Request<'_>,
        cache: &SessionCache,
        now: SystemTime,
    ) -> Resumed {
        let mut cookies = Vec::new();
        // A shared result can itself be due already. Each round is later than the last, so this ends.
        while self.needs_refresh(&session, now) {
            let is_live = self.is_live(&session, now);
            if session.message.refresh_token.is_empty() || !self.is_young(&session, now) {
                return if is_live { Resumed::Live(session, cookies) } else { Resumed::Ended };
            }
            let urgency = if is_live { Urgency::EARLY } else { Urgency::NEEDED };
            let seal = |message| {
                let renewed = self.session(message, &session.host)?;
                Ok((self.cookies_for(&renewed, request)?, renewed))
            };
            match cache.refreshes.join(self, (&session.message, reads), urgency, now).await {
                Outcome::Renewed(message) => match seal(message) {
                    Ok(renewed) => (cookies, session) = renewed,
                    Err(denial) => return Resumed::Refused(denial),
                },
                Outcome::Refused(denial) => return Resumed::Refused(denial),
                Outcome::Outage(denial, rotated) => {
                    let cookies =
                        rotated.and_then(|message| seal(message).ok()).map_or(cookies, |(lines, _)| lines);
                    return if is_live {
                        Resumed::Live(session, cookies)
                    } else {
                        Resumed::Failed(denial, cookies)
                    };
                }
            }
        }
        Resumed::Live(session, cookies)
    }

    pub(super) fn cookies_for(
        &self,
        session: &Session,
        request: &Request<'_>,
    ) -> Result<Vec<String>, Denial> {
        let sealed = self.sessions.seal(&session.message, &session.host)?;
        let too_large =
            || Reason::SessionTooLarge.because_publicly("it needs more than the limit of 6 cookies");
        self.jar.write_session(&sealed, self.max_age + COOKIE_AFTERLIFE, request).ok_or_else(too_large)
    }

    /// Set-Cookie lines that end the session in this browser, and where the provider ends its own.
    pub async fn sign_out(
        &self,
        session: Option<&Session>,
        origin: &Origin<'_>,
        back_to: Option<&str>,
    ) -> (Vec<String>, Option<String>) {
        let cookies = self.jar.parts.iter().map(|name| self.jar.expire(name)).collect();
        let super::provider::Kind::Oidc(oidc) = &self.kind else { return (cookies, None) };
        let hint = session.map(|session| session.message.id_token.as_str()).filter(|token| !token.is_empty());
        // A provider that needs the hint would show an error without it, as after a second click.
        if self.keeps_id_token && hint.is_none() {
            return (cookies, None);
        }
        // OpenID Connect RP-Initiated Logout 1.0. The provider returns only to an address that it knows.
        let address = oidc.endpoint("end_session_endpoint").await.ok().map(|mut url| {
            url.query_pairs_mut()
                .append_pair("client_id", &self.client.id)
                .append_pair("post_logout_redirect_uri", &origin.url("/__proxy/signed-out"))
                .extend_pairs(hint.map(|token| ("id_token_hint", token)))
                .extend_pairs(back_to.map(|path| ("state", path)));
            url.into()
        });
        (cookies, address)
    }
}
