//! The kinds of caller that two versions of a binding can tell apart, and what is left to ask of each.

use std::net::IpAddr;

use super::demand::Terms;
use crate::identity::{self, AcceptedKeys, ApiKey, Identity, Issuer, Mapping};
use crate::policy::{Clause, List, Single, Text, has_value};
use crate::session::Provider;

/// What one version of a binding takes a credential for.
#[derive(Clone, Copy)]
pub enum Standing<'a> {
    /// Also for a credential that it does not accept.
    Anonymous,
    Token(&'a Issuer),
    Session(&'a Provider),
    Key(&'a ApiKey),
}

/// Everyone who brings one kind of credential.
#[derive(Clone)]
pub struct Caller<'a> {
    /// Under the old version and the new.
    pub standings: [Standing<'a>; 2],
    /// What an example has to say, so that it is taken for this kind.
    pub iss: Option<&'a str>,
    pub audiences: Vec<&'a str>,
    /// Such callers may not exist. They serve to find examples, where trust has changed in a way that cannot be judged.
    pub is_guess: bool,
}

impl<'a> Caller<'a> {
    pub fn new(standings: [Standing<'a>; 2]) -> Self {
        Self { standings, iss: None, audiences: Vec::new(), is_guess: false }
    }

    /// Whether scripts and hooks see the same identity under both.
    pub fn looks_the_same(&self) -> bool {
        match self.standings {
            [Standing::Key(old), Standing::Key(new)] => {
                let claims =
                    |key: &'a ApiKey| key.identity.claims().iter().filter(|(name, _)| *name != "exp");
                claims(old).eq(claims(new))
            }
            [old, new] => {
                let scopes =
                    |standing: Standing<'a>| standing.mapping().map(|mapping| &mapping.implied_scopes);
                let ignores_binding = |standing| matches!(standing, Standing::Token(issuer) if issuer.written.ignore_token_binding);
                (old.issuer(), scopes(old), ignores_binding(old))
                    == (new.issuer(), scopes(new), ignores_binding(new))
            }
        }
    }
}

impl<'a> Standing<'a> {
    pub fn mapping(self) -> Option<&'a Mapping> {
        match self {
            Self::Token(issuer) => Some(&issuer.mapping),
            Self::Session(provider) => Some(provider.mapping()),
            Self::Anonymous | Self::Key(_) => None,
        }
    }

    fn issuer(self) -> Option<&'a str> {
        match self {
            Self::Key(key) => Some(&key.identity.issuer),
            other => other.mapping().map(|mapping| &*mapping.issuer),
        }
    }

    /// The clauses that such a caller may or may not meet. `None` if none of them is let through.
    pub fn open_clauses(
        self,
        terms: &Terms<'a>,
        address: Option<IpAddr>,
        has_keys: bool,
    ) -> Option<Vec<Clause<'a>>> {
        match self {
            Self::Anonymous => open_clauses_of(None, terms, address),
            Self::Key(key) => open_clauses_of(Some(&key.identity), terms, address),
            Self::Token(_) | Self::Session(_) => {
                let mut open = Vec::new();
                for clause in terms.if_identified.iter().chain(&terms.clauses) {
                    match clause {
                        Clause::From(networks) => {
                            address.filter(|address| networks.contains(*address)).map(drop)?
                        }
                        Clause::Is(Single::Issuer, names) => {
                            names.iter().find(|name| Some(name.as_str()) == self.issuer()).map(drop)?
                        }
                        Clause::Is(Single::User, users) if has_keys => {
                            let people = users.iter().filter(|user| !AcceptedKeys::is_reserved(user));
                            open.push(Clause::Is(Single::User, people.cloned().collect()));
                        }
                        Clause::Holds(List::Scopes, wanted) => {
                            let implied =
                                self.mapping().into_iter().flat_map(|mapping| &mapping.implied_scopes);
                            let wider =
                                implied.filter(|(_, all)| all.iter().any(|scope| wanted.contains(scope)));
                            open.push(Clause::Holds(
                                List::Scopes,
                                wanted.iter().chain(wider.map(|(scope, _)| scope)).cloned().collect(),
                            ));
                        }
                        Clause::BoundToken => match self {
                            Self::Token(issuer) if issuer.written.ignore_token_binding => return None,
                            Self::Token(_) => open.push(Clause::BoundToken),
                            _ => {}
                        },
                        other => open.push(other.clone()),
                    }
                }
                Some(open)
            }
        }
    }
}

/// For one caller who is known in full, only the certificate, scripts and hooks are left open.
pub fn open_clauses_of<'a>(
    identity: Option<&Identity>,
    terms: &Terms<'a>,
    address: Option<IpAddr>,
) -> Option<Vec<Clause<'a>>> {
    if terms.needs_identity && identity.is_none() {
        return None;
    }
    let mut open = Vec::new();
    for clause in terms.if_identified.iter().filter(|_| identity.is_some()).chain(&terms.clauses) {
        match meets(identity, address, clause) {
            Some(true) => {}
            Some(false) => return None,
            None => open.push(clause.clone()),
        }
    }
    Some(open)
}

fn meets(identity: Option<&Identity>, address: Option<IpAddr>, clause: &Clause<'_>) -> Option<bool> {
    let any = |wanted: &[String], test: &dyn Fn(&Identity, &String) -> bool| {
        Some(identity.is_some_and(|identity| wanted.iter().any(|value| test(identity, value))))
    };
    match clause {
        Clause::Matches(Text::Principal | Text::ToolName, _)
        | Clause::Script(..)
        | Clause::Hook(..)
        | Clause::RateLimit(_) => None,
        Clause::BoundToken => Some(identity.is_some_and(|identity| !identity.is_bearer())),
        Clause::MaxAuthAge(seconds) => {
            Some(identity.is_some_and(|identity| identity.login.is_within(*seconds, crate::clock::now())))
        }
        Clause::From(networks) => Some(address.is_some_and(|address| networks.contains(address))),
        Clause::Holds(list, wanted) => any(wanted, &|identity, value| match list {
            List::Groups => identity.groups.as_ref().is_some_and(|groups| identity::holds(groups, value)),
            List::Roles => identity::holds(&identity.roles, value),
            List::Scopes => identity::holds(&identity.scopes, value),
            List::Attribute(name) => {
                identity.attributes.get(*name).is_some_and(|held| has_value(held, value))
            }
            List::Amr => identity::holds(&identity.login.amr, value),
            List::Permissions => !identity.permissions_for(value).is_empty(),
        }),
        Clause::Is(single, wanted) => any(wanted, &|identity, value| match single {
            Single::User => identity.user == *value,
            Single::Acr => identity.login.acr.as_ref() == Some(value),
            Single::Issuer => *identity.issuer == **value,
            Single::Tenant => identity.tenant.as_ref().is_some_and(|tenant| has_value(tenant, value)),
        }),
        Clause::Matches(Text::Email, globs) => any(globs, &|identity, text| {
            let glob = crate::policy::glob(text, Text::Email).ok().zip(identity.email.as_ref());
            glob.is_some_and(|(glob, email)| glob.compile_matcher().is_match(email))
        }),
        Clause::MinAuthzVersion(least) => Some(identity.and_then(Identity::authz_number) >= Some(*least)),
    }
}
