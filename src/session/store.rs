//! Sessions as requests bring them: opened, cached, and renewed when they are due.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::needs::{Keeping, Needs};
use super::refresh::{Outcome, Refreshes, Urgency};
use super::{Provider, proto};
use crate::clock::millis;
use crate::config::model::ForwardToken;
use crate::identity::{ClaimsRead, Fingerprint, Identity, fingerprint};
use crate::jwt::parse_object;
use crate::reply::{Denial, Reason};
use crate::request::Request;

/// The cookie outlives the session, so that an ended session is noticed and cleaned up after.
const COOKIE_AFTERLIFE: Duration = Duration::from_hours(30 * 24);

pub struct Session {
    pub identity: Arc<Identity>,
    pub(super) message: proto::Session,
    provider_id: u64,
    /// The host that it is sealed for or, after a dot, the domain.
    pub(super) scope: String,
}

impl Session {
    /// The same through every refresh.
    pub fn id(&self) -> &str {
        &self.message.id
    }

    /// The claims in `reads` that the user has, or had, and that this session does not hold.
    pub(super) fn lacks<'a>(&'a self, reads: &'a ClaimsRead) -> impl Iterator<Item = &'a String> {
        self.message.omitted_claims.iter().filter(|name| reads.contains(name))
    }

    /// Fails if a rule here reads something that only a new login can bring.
    pub fn check_holds(&self, needs: &Needs) -> Result<(), Denial> {
        Err(Reason::TokenExpired.because(match self.lacks(&needs.claims).next() {
            Some(name) => {
                format!("the claim `{name}` is read here, but the session left it out for its size or lost it at a refresh")
            }
            None if self.message.lacks_groups(needs) => {
                "the session holds only some of the user's groups, and another has been named since".into()
            }
            None => return Ok(()),
        }))
    }

    pub fn token(&self, kind: ForwardToken, now: SystemTime) -> Option<&str> {
        self.message.unexpired_token(kind, now)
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
        let (jar, scope) = self.jar_for(host);
        let sealed = jar.read_session(request)?;
        let key = fingerprint(&sealed);
        cache.opened.get(&key).filter(|known| known.provider_id == self.id && known.scope == scope).or_else(
            || {
                let session = self.session(self.sessions.open(&sealed, scope)?, scope).ok()?;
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
        if let Some(partial) = &message.partial_groups {
            (identity.groups, identity.has_partial_groups) =
                (Some(partial.held.iter().map(Into::into).collect()), true);
        }
        identity.issued_at = message.logged_in_at;
        identity.ends_at =
            end(message.confirmed_at, self.duration).min(end(message.logged_in_at, self.max_age));
        Ok(Arc::new(Session {
            identity: Arc::new(identity),
            message,
            provider_id: self.id,
            scope: self.jar_for(host).1.to_owned(),
        }))
    }

    /// Whether it can be used as it is, without even trying to renew it.
    pub fn is_fresh(&self, session: &Session, needs: &Needs, now: SystemTime) -> bool {
        !self.needs_refresh(session, needs, now)
            && needs.token.is_none_or(|kind| session.token(kind, now).is_some())
    }

    fn needs_refresh(&self, session: &Session, needs: &Needs, now: SystemTime) -> bool {
        let proto::Session { refresh_token_issued_at: start, refresh_token_expires_at: end, .. } =
            session.message;
        // A refresh token can be shorter-lived than `session_duration`, so it is used in the second half of its life.
        let is_running_out =
            || (start.midpoint(end).max(start.saturating_add(1000))..end).contains(&millis(now));
        !self.is_confirmed(session, now)
            || (end != 0 && is_running_out())
            || needs.token.is_some_and(|kind| session.message.token_is_due(kind, now))
    }

    pub fn is_live(&self, session: &Session, needs: &Needs, now: SystemTime) -> bool {
        self.is_confirmed(session, now) && needs.token.is_none_or(|kind| session.token(kind, now).is_some())
    }

    fn is_confirmed(&self, session: &Session, now: SystemTime) -> bool {
        self.is_within(session.message.confirmed_at, self.duration, now) && self.is_young(session, now)
    }

    fn is_young(&self, session: &Session, now: SystemTime) -> bool {
        self.is_within(session.message.logged_in_at, self.max_age, now)
    }

    pub(super) fn is_within(&self, start: u64, span: Duration, now: SystemTime) -> bool {
        Duration::from_millis(millis(now).saturating_sub(start)) < span
    }

    /// For a session that is not fresh.
    pub async fn renew(
        self: &Arc<Self>,
        mut session: Arc<Session>,
        keeping: &Keeping,
        request: &Request<'_>,
        cache: &SessionCache,
        now: SystemTime,
    ) -> Resumed {
        let (mut cookies, needs) = (Vec::new(), &*keeping.needs);
        // A shared result can itself be due already. Each round is later than the last, so this ends.
        while self.needs_refresh(&session, needs, now) {
            let is_live = self.is_live(&session, needs, now);
            if session.message.refresh_token.is_empty() || !self.is_young(&session, now) {
                return if is_live { Resumed::Live(session, cookies) } else { Resumed::Ended };
            }
            let urgency = if is_live { Urgency::EARLY } else { Urgency::NEEDED };
            let seal = |message| {
                let renewed = self.session(message, &session.scope)?;
                Ok((self.cookies_for(&renewed, request)?, renewed))
            };
            match cache.refreshes.join(self, (&session.message, keeping), urgency, now).await {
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
        // A refresh need not bring an ID token, and then only a login gives one to forward.
        if self.is_live(&session, needs, now) { Resumed::Live(session, cookies) } else { Resumed::Ended }
    }

    pub(super) fn cookies_for(
        &self,
        session: &Session,
        request: &Request<'_>,
    ) -> Result<Vec<String>, Denial> {
        let (jar, scope) = self.jar_for(&session.scope);
        let sealed = self.sessions.seal(&session.message, scope)?;
        let too_large =
            || Reason::SessionTooLarge.because_publicly("it needs more than the limit of 6 cookies");
        jar.write_session(&sealed, self.max_age + COOKIE_AFTERLIFE, request).ok_or_else(too_large)
    }
}
