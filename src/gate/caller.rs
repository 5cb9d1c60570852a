//! Who is asking, and how they proved it.

use std::sync::Arc;

use crate::identity::Identity;
use crate::session::Session;

/// An identity whose credential is valid here and has not been revoked.
#[derive(Clone)]
pub struct Caller<'a> {
    pub identity: Arc<Identity>,
    pub credential: Credential<'a>,
}

#[derive(Clone)]
pub enum Credential<'a> {
    Token(&'a str),
    /// With the header that held it.
    ApiKey(&'static str),
    Session(Arc<Session>),
    /// The claims that a dry run was given.
    Assumed,
}

impl<'a> Caller<'a> {
    pub fn of_session(session: Arc<Session>) -> Self {
        Self { identity: session.identity.clone(), credential: Credential::Session(session) }
    }

    pub fn token(&self) -> Option<&'a str> {
        if let Credential::Token(token) = self.credential { Some(token) } else { None }
    }

    pub fn session(&self) -> Option<&Session> {
        if let Credential::Session(session) = &self.credential { Some(session) } else { None }
    }

    /// How our pages name the person.
    pub fn display_name(&self) -> String {
        let Identity { name, email, user, .. } = &*self.identity;
        let id = email.as_ref().unwrap_or(user);
        name.as_ref().map_or_else(|| id.to_string(), |name| format!("{name} ({id})"))
    }
}
