//! The names of our cookies, and how a long value is spread over several.

use std::borrow::Cow;
use std::time::Duration;

use crate::config::model::SameSite;
use crate::counted::CountedSet;
use crate::request::Request;

pub const MAX_PARTS: usize = 6;
/// Browsers drop a cookie past 4,096 bytes, and some count its name and attributes in that.
const PART_LENGTH: usize = 3900;
pub const MAX_NAME_LENGTH: usize = 64;

pub struct CookieJar {
    /// The names of the session's parts, in order.
    pub parts: Vec<String>,
    /// The cookie that says when the session was last used.
    pub activity: String,
    login_prefix: String,
    attributes: String,
}

impl CookieJar {
    /// With a `domain`, its cookies go to every host under that.
    pub fn new(name: &str, domain: Option<&str>, is_secure: bool, same_site: SameSite) -> Self {
        let name = match (is_secure, domain) {
            (false, _) => name.to_owned(),
            // With `__Host-`, a neighbouring subdomain cannot plant a cookie of this name.
            (true, None) => format!("__Host-{name}"),
            (true, Some(_)) => format!("__Secure-{name}"),
        };
        let attributes = [
            Some(if same_site == SameSite::None {
                "; SameSite=None".into()
            } else {
                "; SameSite=Lax".into()
            }),
            is_secure.then(|| "; Secure".into()),
            domain.map(|domain| format!("; Domain={domain}")),
        ];
        let further = (2..=MAX_PARTS).map(|part| format!("{name}-{part}"));
        Self {
            parts: [name.clone()].into_iter().chain(further).collect(),
            login_prefix: format!("{name}-login-"),
            activity: format!("{name}-active"),
            attributes: attributes.into_iter().flatten().collect(),
        }
    }

    pub fn owns(&self, name: &str) -> bool {
        self.is_login(name) || self.activity == name || self.parts.iter().any(|part| part == name)
    }

    pub fn is_login(&self, name: &str) -> bool {
        name.starts_with(&self.login_prefix)
    }

    pub fn login_name(&self, state: &str) -> String {
        self.login_prefix.chars().chain(state.chars().take(8)).collect()
    }

    /// A login from a long link takes a second cookie, with this after the first one's name.
    pub const LOGIN_REST: &str = ".2";

    pub fn write_login(&self, state: &str, sealed: &str, lifetime: Duration) -> Vec<String> {
        let name = self.login_name(state);
        let names = [name.clone(), name + Self::LOGIN_REST];
        names.iter().zip(pieces(sealed)).map(|(name, piece)| self.set(name, &piece, lifetime)).collect()
    }

    pub fn read_login(request: &Request<'_>, name: &str) -> Option<String> {
        let value =
            |name: &str| request.cookies().find(|cookie| cookie.name == name).map(|cookie| cookie.value);
        Some([value(name)?, value(&format!("{name}{}", Self::LOGIN_REST)).unwrap_or_default()].concat())
    }

    pub fn expire_login(&self, request: &Request<'_>, name: &str) -> Vec<String> {
        let rest = format!("{name}{}", Self::LOGIN_REST);
        let has_rest = request.cookies().any(|cookie| cookie.name == rest);
        [name].into_iter().chain(has_rest.then_some(&*rest)).map(|name| self.expire(name)).collect()
    }

    /// The first part says how many there are, so a leftover from a longer session does no harm.
    pub fn read_session<'a>(&self, request: &'a Request<'_>) -> Option<Cow<'a, str>> {
        let value =
            |name: &String| request.cookies().find(|cookie| cookie.name == name).map(|cookie| cookie.value);
        let (count, start) = value(self.parts.first()?)?.split_once('.')?;
        let further = self.parts.get(1..count.parse().ok()?)?;
        further.iter().try_fold(Cow::from(start), |sealed, name| Some(sealed + value(name)?))
    }

    /// Set-Cookie lines for the session and against its leftovers; `None` if it does not fit.
    pub fn write_session(
        &self,
        sealed: &str,
        lifetime: Duration,
        request: &Request<'_>,
    ) -> Option<Vec<String>> {
        let count = (sealed.len() + "6.".len()).div_ceil(PART_LENGTH);
        let (used, unused) = self.parts.split_at_checked(count)?;
        let text = format!("{count}.{sealed}");
        let lines = used.iter().zip(pieces(&text)).map(|(name, piece)| self.set(name, &piece, lifetime));
        let leftovers = unused.iter().filter(|name| request.cookies().any(|cookie| cookie.name == *name));
        Some(lines.chain(leftovers.map(|name| self.expire(name))).collect())
    }

    pub fn set(&self, name: &str, value: &str, lifetime: Duration) -> String {
        format!("{name}={value}; Path=/; Max-Age={}; HttpOnly{}", lifetime.as_secs(), self.attributes)
    }

    pub fn expire(&self, name: &str) -> String {
        self.set(name, "", Duration::ZERO)
    }
}

/// Whether a cookie is part of a session whose first cookie has one of these names.
pub fn is_part_of(names: &CountedSet, cookie: &str) -> bool {
    names.contains(cookie) || cookie.rsplit_once('-').is_some_and(|(first, _)| names.contains(first))
}

fn pieces(text: &str) -> impl Iterator<Item = Cow<'_, str>> {
    text.as_bytes().chunks(PART_LENGTH).map(String::from_utf8_lossy)
}
