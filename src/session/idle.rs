//! Ends sessions that are not used.

use std::time::SystemTime;

use super::{Provider, Session, proto};
use crate::clock::millis;
use crate::reply::{Denial, Reason};
use crate::request::Request;

/// How often in one `idle_timeout` the time of the last use is written down.
const RENEWALS: u32 = 5;

impl Provider {
    /// Fails for a session that has been idle too long. Otherwise it returns a Set-Cookie line, if one is due.
    pub fn note_use(
        &self,
        session: &Session,
        request: &Request<'_>,
        now: SystemTime,
    ) -> Result<Option<String>, Denial> {
        let Some(timeout) = self.idle_timeout else { return Ok(None) };
        let (jar, scope) = self.jar_for(&session.scope);
        let cookie = request.cookies().find(|cookie| cookie.name == jar.activity);
        let activity = cookie.and_then(|cookie| self.activities.open::<proto::Activity>(cookie.value, scope));
        let noted =
            activity.filter(|activity| activity.session_id == session.id()).map(|activity| activity.used_at);
        let used_at = session.message.confirmed_at.max(noted.unwrap_or(0));
        if !self.is_within(used_at, timeout, now) {
            return Err(Reason::TokenExpired.because("the session has not been used within `idle_timeout`"));
        }
        if self.is_within(used_at, timeout / RENEWALS, now) {
            return Ok(None);
        }
        let activity = proto::Activity { session_id: session.id().into(), used_at: millis(now) };
        Ok(Some(jar.set(&jar.activity, &self.activities.seal(&activity, scope)?, self.max_age)))
    }
}
