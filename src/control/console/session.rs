//! The console's cookie. It is sealed under the store's key, so it works on every node of the control plane.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Answer;
use super::visit::Arrival;
use crate::clock;
use crate::config::ConsoleLogin;
use crate::control::api::Actor;
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::Scope;
use crate::identity::{Identity, Sketch};
use crate::jwt::Claims;
use crate::reply::clip;
use crate::session::{Provider, random_text};

pub const COOKIE: &str = "portcullis_console";
const LABEL: &str = "console session";

#[derive(Deserialize, Serialize)]
pub struct Session {
    pub id: String,
    pub anti_forgery: String,
    /// Milliseconds since 1970.
    pub ends_at: u64,
    holder: Holder,
}

#[derive(Deserialize, Serialize)]
pub enum Holder {
    Token(String),
    Person(Person),
}

/// As much of an identity as its revocation can depend on.
#[derive(Deserialize, Serialize)]
pub struct Person {
    provider: String,
    user: String,
    email: Option<String>,
    /// Only those that `control.console` names.
    groups: Vec<String>,
    /// `iss`, `sub` and `tid`.
    claims: Claims,
    session_id: Option<String>,
    issued_at: u64,
}

impl Person {
    pub fn of(identity: &Identity, login: &ConsoleLogin) -> Self {
        let is_named =
            |group: &String| login.admin_groups.contains(group) || login.viewer_groups.contains(group);
        let claim = |name: &str| Some((name.to_owned(), identity.claims().get(name)?.clone()));
        Self {
            provider: login.provider.clone(),
            user: identity.user.to_string(),
            email: identity.email.as_deref().map(String::from),
            groups: identity.groups.iter().flatten().map(ToString::to_string).filter(is_named).collect(),
            claims: ["iss", "sub", "tid"].into_iter().filter_map(claim).collect(),
            session_id: identity.session_id.clone(),
            issued_at: identity.issued_at,
        }
    }

    fn actor(&self, arrival: &Arrival) -> Answer<Actor> {
        let snapshot = arrival.console.leader.replica.gate.snapshot();
        let (login, provider) = login_of(arrival)?;
        let name = format!("{} via {}", clip(self.email.as_ref().unwrap_or(&self.user), 200), self.provider);
        let is_in = |groups: &[String]| {
            self.provider == login.provider && self.groups.iter().any(|own| groups.contains(own))
        };
        if !is_in(&login.admin_groups) && !is_in(&login.viewer_groups) {
            let message =
                format!("you signed in as {name}, who is in none of the groups that `control.console` names");
            return Err(Problem::forbidden("", message));
        }
        let refused = |denial: crate::reply::Denial| Problem::forbidden("", denial.cause);
        let mut claims = provider.mapping().claims_for(&Sketch::default());
        claims.extend(self.claims.clone());
        let mut identity = provider.assume(claims).map_err(refused)?;
        (identity.user, identity.email) = (self.user.as_str().into(), self.email.as_deref().map(Into::into));
        (identity.session_id, identity.issued_at) = (self.session_id.clone(), self.issued_at);
        snapshot.revocations.check(&identity, None, None).map_err(refused)?;
        Ok(Actor::person(name, is_in(&login.admin_groups)))
    }
}

pub fn login_of(arrival: &Arrival) -> Answer<(&ConsoleLogin, &Provider)> {
    let login = arrival.snapshot.console().and_then(|console| console.login.as_ref());
    let found = login.and_then(|login| {
        Some((login, &**arrival.snapshot.compiler.providers.get(&login.provider)?.as_ref()?))
    });
    found.ok_or_else(|| {
        Problem::forbidden("", "this console has no provider to sign in through, so use a token")
    })
}

impl Session {
    pub fn new(holder: Holder, lifetime: Duration) -> Answer<Self> {
        let ends_at = clock::millis(clock::now() + lifetime);
        Ok(Self { id: random_text()?, anti_forgery: random_text()?, ends_at, holder })
    }

    pub fn of(arrival: &Arrival) -> Option<Self> {
        arrival.console.leader.store.cipher.open(LABEL, arrival.cookie(COOKIE)?).ok()
    }

    pub fn cookie(&self, arrival: &Arrival) -> Answer<(http::HeaderName, String)> {
        let sealed = arrival.console.leader.store.cipher.first.seal(LABEL, self)?;
        Ok(arrival.set_cookie(
            COOKIE,
            &sealed,
            self.ends_at.saturating_sub(clock::millis(clock::now())) / 1000,
        ))
    }

    /// Whether it has neither run out nor been signed out.
    pub fn is_open(&self, arrival: &Arrival) -> bool {
        clock::millis(clock::now()) < self.ends_at
            && !arrival.console.leader.replica.gate.snapshot().revocations.has_session(&self.id)
    }

    /// This is asked for each request, so a session ends as soon as its token or its user does.
    pub fn actor(&self, arrival: &Arrival, current: &Draft) -> Answer<Actor> {
        if !self.is_open(arrival) {
            return Err(Problem::unauthenticated());
        }
        let actor = match &self.holder {
            Holder::Token(token) => Actor::authenticate(token, current)?,
            Holder::Person(person) => person.actor(arrival)?,
        };
        match actor.holds(Scope::Read) {
            true => Ok(actor),
            false => Err(Problem::forbidden(
                "",
                "the console needs a token with the scope `proxy_providers.read` or `proxy_providers.manage`",
            )),
        }
    }
}
