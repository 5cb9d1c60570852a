//! The `require_*` conditions and scripts of a binding or a policy.

use std::borrow::Cow;

use foldhash::HashSet;
use globset::{Glob, GlobBuilder, GlobSet};
use serde_json::Value;

use super::script::Script;
use super::{Binding, Clause, List, Single, Subject, Text, Trace, evidence, exactly};
use crate::config::{Checker, KeyPath, closest, model};
use crate::identity::{self, ClaimsRead};
use crate::jwt::scalar_text;
use crate::reply::{Denial, Reason, StepUp};
use crate::request::Networks;

/// All of them must hold.
#[derive(Default)]
pub struct Conditions(Box<[Condition]>);

struct Condition {
    key: &'static str,
    /// The values as written, for messages.
    wanted: Box<[String]>,
    test: Test,
}

/// What is large is boxed, since a file may have a hundred thousand of these.
enum Test {
    AnyGroup(LongList),
    AllGroups,
    AnyRole,
    AnyDomainRole,
    Attributes(Box<[(String, String)]>),
    AnyUser(LongList),
    Email(Box<GlobSet>),
    AnyIssuer,
    AllScopes,
    AnyScope,
    AnyTenant,
    MinAuthzVersion(i64),
    Principal(Box<GlobSet>),
    Network(Box<Networks>),
    Script(Box<Script>),
    BoundToken,
    Acr,
    Amr,
    /// In seconds.
    MaxAuthAge(u64),
}

/// The wanted names again, where they are too many to scan.
type LongList = Option<Box<HashSet<String>>>;

impl Conditions {
    pub fn compile(
        written: &model::Requirements<'_>,
        issuers: &[&str],
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Self {
        let mut conditions = Vec::new();
        let networks = written.require_networks.map(|list| {
            let texts: Vec<String> = list.iter().map(|network| network.0.to_string()).collect();
            (texts, checker.networks(&at.key("require_networks"), list))
        });
        let mut add =
            |key, wanted: Option<&Vec<String>>, test: &dyn Fn(&[String]) -> Result<Test, String>| {
                if let Some(wanted) = wanted {
                    checker.names(&at.key(key), wanted);
                    let test = checker.accept(&at.key(key), test(wanted));
                    conditions.extend(test.map(|test| Condition { key, wanted: wanted[..].into(), test }));
                }
            };
        let attributes = written.require_attributes;
        let pairs =
            attributes.map(|pairs| pairs.iter().map(|(name, value)| format!("{name}={value}")).collect());
        if let Some((texts, networks)) = &networks {
            add("require_networks", Some(texts), &|_| Ok(Test::Network(networks.clone().into())));
        }
        add("require_any_group", written.require_any_group, &|names| Ok(Test::AnyGroup(set(names))));
        add("require_all_groups", written.require_all_groups, &|_| Ok(Test::AllGroups));
        add("require_roles", written.require_roles, &|_| Ok(Test::AnyRole));
        add("require_app_mapping", written.require_app_mapping, &|_| Ok(Test::AnyDomainRole));
        add("require_attributes", pairs.as_ref(), &|_| {
            Ok(Test::Attributes(attributes.cloned().into_iter().flatten().collect()))
        });
        add("require_users", written.require_users, &|names| Ok(Test::AnyUser(set(names))));
        add("require_emails", written.require_emails, &|patterns| {
            globs(patterns, Text::Email).map(Test::Email)
        });
        add("require_issuers", written.require_issuers, &|names| {
            known(names, issuers).map(|()| Test::AnyIssuer)
        });
        add("require_tenant", written.require_tenant, &|_| Ok(Test::AnyTenant));
        if let Some(&least) = written.min_authz_version {
            add("min_authz_version", Some(&vec![least.to_string()]), &|_| Ok(Test::MinAuthzVersion(least)));
        }
        add("require_scopes", written.require_scopes, &|names| words(names).map(|()| Test::AllScopes));
        add("require_any_scope", written.require_any_scope, &|names| words(names).map(|()| Test::AnyScope));
        add("require_principals", written.require_principals, &|patterns| {
            globs(patterns, Text::Principal).map(Test::Principal)
        });
        // These come last, so that nobody is sent for a stronger login who would be refused after it.
        if written.require_bound_token == Some(&true) {
            add("require_bound_token", Some(&vec!["true".into()]), &|_| Ok(Test::BoundToken));
        }
        add("require_acr", written.require_acr, &|values| words(values).map(|()| Test::Acr));
        add("require_amr", written.require_amr, &|_| Ok(Test::Amr));
        if let Some(&crate::config::Span(age)) = written.max_auth_age {
            add("max_auth_age", Some(&vec![humantime::format_duration(age).to_string()]), &|_| match age
                .as_secs()
            {
                0 => {
                    Err("a login is at least 1s old before the browser returns from the identity provider"
                        .into())
                }
                seconds => Ok(Test::MaxAuthAge(seconds)),
            });
        }
        Self(exactly(conditions))
    }

    pub fn access_groups(groups: Option<&Vec<String>>, at: &KeyPath, checker: &mut Checker) -> Self {
        let condition = groups.map(|groups| {
            checker.names(at, groups);
            Condition { key: ACCESS_GROUPS, wanted: groups[..].into(), test: Test::AnyGroup(set(groups)) }
        });
        Self(exactly(condition.into_iter().collect()))
    }

    pub fn add_script(
        &mut self,
        source: Option<&String>,
        is_for_tool: bool,
        at: &KeyPath,
        checker: &mut Checker,
    ) {
        let Some(script) = source.and_then(|source| checker.accept(at, Script::compile(source))) else {
            return;
        };
        script.warnings().into_iter().for_each(|warning| checker.warn(at, warning));
        if script.reads("tool") && !is_for_tool {
            checker.error(at, "only a script under `resource.tools` has the variable `tool`");
        }
        let condition =
            Condition { key: "script", wanted: Box::default(), test: Test::Script(Box::new(script)) };
        self.0 = std::mem::take(&mut self.0).into_iter().chain([condition]).collect();
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn concern_users(&self) -> bool {
        self.0.iter().any(|condition| !matches!(condition.test, Test::Principal(_)))
    }

    pub fn concern_peers(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition.test, Test::Principal(_)))
    }

    pub fn claims_read(&self) -> impl Iterator<Item = ClaimsRead> {
        self.0.iter().filter_map(|condition| match &condition.test {
            Test::Script(script) => Some(script.claims_read.clone()),
            _ => None,
        })
    }

    pub fn named_groups(&self) -> impl Iterator<Item = &String> {
        let on_groups =
            self.0.iter().filter(|condition| matches!(condition.test, Test::AnyGroup(_) | Test::AllGroups));
        on_groups.flat_map(|condition| &condition.wanted)
    }

    pub fn has_script(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition.test, Test::Script(_)))
    }

    pub fn has_script_that_reads(&self, variable: &str) -> bool {
        self.0
            .iter()
            .any(|condition| matches!(&condition.test, Test::Script(script) if script.reads(variable)))
    }

    /// The values under `key`; none if it is absent.
    pub fn wanted(&self, key: &str) -> &[String] {
        self.0.iter().find(|condition| condition.key == key).map_or(&[], |condition| &condition.wanted)
    }

    /// Whether these test a name that two issuers could both use.
    pub fn test_names(&self) -> bool {
        let is_neutral = |test: &Test| {
            matches!(
                test,
                Test::AnyIssuer
                    | Test::Principal(_)
                    | Test::Network(_)
                    | Test::AllScopes
                    | Test::AnyScope
                    | Test::MinAuthzVersion(_)
                    | Test::BoundToken
                    | Test::MaxAuthAge(_)
                    | Test::Amr
            )
        };
        self.0.iter().any(|condition| !is_neutral(&condition.test))
    }

    /// What they ask on this binding. A request meets the clauses just when it passes [`check`](Self::check).
    pub fn clauses<'a>(&'a self, binding: &Binding) -> Vec<Clause<'a>> {
        let mut clauses = Vec::new();
        for Condition { key: _, wanted, test } in &self.0 {
            let any = |list| Clause::Holds(list, wanted[..].into());
            let one = |list, value: &'a String| Clause::Holds(list, std::slice::from_ref(value).into());
            match test {
                Test::AnyGroup(_) => clauses.push(any(List::Groups)),
                Test::AllGroups => clauses.extend(wanted.iter().map(|group| one(List::Groups, group))),
                Test::AnyRole => clauses.push(any(List::Roles)),
                Test::AnyDomainRole => {
                    let by_group = binding.roles_by_group.iter();
                    let holders =
                        by_group.filter(|(_, roles)| roles.iter().any(|role| wanted.contains(role)));
                    let mut groups: Vec<String> = holders.map(|(group, _)| group.clone()).collect();
                    groups.sort_unstable();
                    clauses.push(Clause::Holds(List::Groups, groups.into()));
                }
                Test::Attributes(pairs) => {
                    clauses.extend(pairs.iter().map(|(name, value)| one(List::Attribute(name), value)));
                }
                Test::AnyUser(_) => clauses.push(Clause::Is(Single::User, wanted[..].into())),
                Test::Email(_) => clauses.push(Clause::Matches(Text::Email, wanted)),
                Test::AnyIssuer => clauses.push(Clause::Is(Single::Issuer, wanted[..].into())),
                Test::AllScopes => clauses.extend(wanted.iter().map(|scope| one(List::Scopes, scope))),
                Test::AnyScope => clauses.push(any(List::Scopes)),
                Test::AnyTenant => clauses.push(Clause::Is(Single::Tenant, wanted[..].into())),
                Test::MinAuthzVersion(least) => clauses.push(Clause::MinAuthzVersion(*least)),
                Test::BoundToken => clauses.push(Clause::BoundToken),
                Test::Acr => clauses.push(Clause::Is(Single::Acr, wanted[..].into())),
                Test::Amr => clauses.push(any(List::Amr)),
                Test::MaxAuthAge(seconds) => clauses.push(Clause::MaxAuthAge(*seconds)),
                Test::Principal(_) => clauses.push(Clause::Matches(Text::Principal, wanted)),
                Test::Network(networks) => clauses.push(Clause::From(networks)),
                Test::Script(script) => {
                    clauses
                        .push(Clause::Script(&script.source, binding.ignore_case && script.reads("request")));
                }
            }
        }
        clauses
    }

    /// Adds what they ask of a login.
    pub fn add_to(&self, step_up: &mut StepUp) {
        for Condition { wanted, test, .. } in &self.0 {
            match test {
                Test::Acr => step_up.acr.push(wanted.to_vec()),
                Test::Amr => step_up.amr.push(wanted.to_vec()),
                Test::MaxAuthAge(seconds) => {
                    step_up.max_age = step_up.max_age.into_iter().chain([*seconds]).min()
                }
                _ => {}
            }
        }
    }

    pub fn networks(&self) -> impl Iterator<Item = &Networks> {
        self.0.iter().filter_map(|condition| match &condition.test {
            Test::Network(networks) => Some(&**networks),
            _ => None,
        })
    }

    /// `paths` are the readings that led here. A script that looks at the request must accept each.
    pub fn check(
        &self,
        subject: &Subject<'_>,
        paths: &[Cow<'_, str>],
        trace: &mut Trace,
    ) -> Result<(), Denial> {
        self.0.iter().try_for_each(|condition| condition.check(subject, paths, trace))
    }

    /// Only the conditions on the connection, for where there is no user to ask about.
    pub fn check_peer(&self, subject: &Subject<'_>, trace: &mut Trace) -> Result<(), Denial> {
        let mut on_peer =
            self.0.iter().filter(|condition| matches!(condition.test, Test::Principal(_) | Test::Network(_)));
        on_peer.try_for_each(|condition| condition.check(subject, &[], trace))
    }
}

const ACCESS_GROUPS: &str = "access_groups";

impl Condition {
    fn check(&self, subject: &Subject<'_>, paths: &[Cow<'_, str>], trace: &mut Trace) -> Result<(), Denial> {
        let holds = self.holds(subject, paths);
        trace.note("condition", || match &holds {
            Ok(holds) => format!("{self}: {}", if *holds { "holds" } else { "fails" }),
            Err(denial) => format!("{self}: {}", denial.cause),
        });
        let reason = match self.test {
            _ if holds? => return Ok(()),
            Test::AllScopes | Test::AnyScope => Reason::InsufficientScope,
            Test::Acr | Test::Amr | Test::MaxAuthAge(_) => Reason::InsufficientUserAuthentication,
            Test::BoundToken => Reason::InvalidToken,
            _ if self.key == ACCESS_GROUPS => Reason::NotInAccessGroups,
            _ => Reason::ConditionFailed,
        };
        Err(reason.because(match evidence::describe(self.key, &self.wanted, subject) {
            Some(evidence) => format!("{self} does not hold; {evidence}"),
            None => format!("{self} does not hold"),
        }))
    }

    fn holds(&self, subject: &Subject<'_>, paths: &[Cow<'_, str>]) -> Result<bool, Denial> {
        if let Test::Principal(globs) = &self.test {
            return Ok(subject.request.peers.source.is_some_and(|principal| globs.is_match(principal)));
        }
        if let Test::Network(networks) = &self.test {
            return Ok(subject.address().is_some_and(|address| networks.contains(address)));
        }
        let Some(identity) = subject.identity else { return Ok(false) };
        let groups = || {
            let cause =
                || format!("`{}` reads groups, and the token says that its groups were left out", self.key);
            identity.groups.as_ref().ok_or_else(|| Reason::GroupsUnknown.because(cause()))
        };
        let any_in = |held: &[_]| self.wanted.iter().any(|name| identity::holds(held, name));
        let all_in = |held: &[_]| self.wanted.iter().all(|name| identity::holds(held, name));
        let is_wanted = |set: &LongList, name: &str| {
            set.as_ref()
                .map_or_else(|| self.wanted.iter().any(|wanted| wanted == name), |set| set.contains(name))
        };
        Ok(match &self.test {
            Test::AnyGroup(set) => groups()?.iter().any(|group| is_wanted(set, group)),
            Test::AllGroups => all_in(groups()?),
            Test::AnyRole => any_in(&identity.roles),
            Test::AnyDomainRole => {
                groups()?;
                self.wanted.iter().any(|role| subject.domain_roles.contains(&role.as_str()))
            }
            Test::Attributes(pairs) => pairs.iter().all(|(name, wanted)| {
                identity.attributes.get(name).is_some_and(|value| has_value(value, wanted))
            }),
            Test::AnyUser(set) => is_wanted(set, &identity.user),
            Test::Email(globs) => identity.email.as_ref().is_some_and(|email| globs.is_match(email)),
            Test::AnyIssuer => self.wanted.iter().any(|name| **name == *identity.issuer),
            Test::AllScopes => all_in(&identity.scopes),
            Test::AnyScope => any_in(&identity.scopes),
            Test::AnyTenant => identity
                .tenant
                .as_ref()
                .is_some_and(|tenant| self.wanted.iter().any(|wanted| has_value(tenant, wanted))),
            Test::MinAuthzVersion(least) => identity.authz_number() >= Some(*least),
            Test::BoundToken => !identity.is_bearer(),
            Test::Acr => identity.login.has_acr(&self.wanted),
            Test::Amr => identity.login.has_amr(&self.wanted),
            Test::MaxAuthAge(seconds) => identity.login.is_within(*seconds, subject.now),
            Test::Principal(_) | Test::Network(_) => false,
            Test::Script(script) => {
                if script.reads("groups") {
                    groups()?;
                }
                if identity.has_partial_groups && script.reads("groups") {
                    let cause = "the script reads groups, and the session holds only those that the configuration names";
                    return Err(Reason::GroupsUnknown.because(cause));
                }
                script.accepts(identity, subject, paths)?
            }
        })
    }
}

impl std::fmt::Display for Condition {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        const MOST_SHOWN: usize = 8;
        let more = if self.wanted.len() > MOST_SHOWN { ", …" } else { "" };
        match self.wanted.chunks(MOST_SHOWN).next() {
            Some(shown) => write!(out, "{} [{}{more}]", self.key, shown.join(", ")),
            None => out.write_str(self.key),
        }
    }
}

pub fn has_value(value: &Value, wanted: &str) -> bool {
    let equals = |value: &Value| scalar_text(value).is_some_and(|text| text == wanted);
    value.as_array().map_or_else(|| equals(value), |items| items.iter().any(equals))
}

fn set(names: &[String]) -> LongList {
    (names.len() > 4).then(|| Box::new(names.iter().cloned().collect()))
}

/// Case is ignored for ASCII letters only: Unicode folding would let `K` (the kelvin sign) be `k`.
pub fn glob(pattern: &str, of: Text) -> Result<Glob, globset::Error> {
    GlobBuilder::new(pattern)
        .case_insensitive(of == Text::Email)
        .literal_separator(of == Text::Principal)
        .build()
}

pub(super) fn globs(patterns: &[String], of: Text) -> Result<Box<GlobSet>, String> {
    let mut set = GlobSet::builder();
    for pattern in patterns {
        if pattern.len() > 1024 || pattern.matches('{').count() > 16 {
            return Err("a glob is past the limit of 1 KiB and 16 pairs of braces".into());
        }
        set.add(glob(pattern, of).map_err(|error| error.to_string())?);
    }
    set.build().map(Box::new).map_err(|error| error.to_string())
}

fn known(names: &[String], issuers: &[&str]) -> Result<(), String> {
    match names.iter().find(|name| !issuers.contains(&name.as_str())) {
        Some(name) => Err(format!("unknown issuer `{name}`; {}", closest(name, issuers.iter().copied()))),
        None => Ok(()),
    }
}

fn words(scopes: &[String]) -> Result<(), String> {
    match scopes.iter().find(|scope| scope.contains(char::is_whitespace)) {
        Some(scope) => Err(format!("`{scope}` has a space in it; list each value by itself")),
        None => Ok(()),
    }
}
