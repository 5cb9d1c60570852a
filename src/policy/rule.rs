//! Compiled policies, and a list of them indexed by path.

use std::sync::{Arc, LazyLock};

use super::conditions::Conditions;
use super::index::Index;
use super::lookalikes;
use super::pattern::Pattern;
use super::rank::{Rank, Tier};
use crate::config::model::{self, Action};
use crate::config::{Checker, KeyPath, TextOrList};
use crate::rate_limit::RateLimit;
use crate::request::{Networks, is_token};

pub struct Rule {
    pub name: String,
    pub pattern: String,
    pub action: Action,
    pub methods: Methods,
    /// `None` where it is for every client.
    pub networks: Option<Box<Networks>>,
    /// It decides nothing, and only logs what it would refuse.
    pub is_trial: bool,
    pub conditions: Conditions,
    pub hook: Option<Box<str>>,
    pub rate_limit: Option<Arc<RateLimit>>,
    pub rank: Rank,
    /// 0 where it is not written in a file.
    pub line: u32,
}

impl Rule {
    pub fn compile(
        written: &model::Policy,
        (hostname, rank): (Option<&str>, Rank),
        issuers: &[&str],
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Self {
        lookalikes::check_pattern(&written.path_pattern, &at.key("path_pattern"), checker);
        let requirements = written.requirements();
        let mut conditions = Conditions::compile(&requirements, issuers, at, checker);
        conditions.add_script(written.script.as_ref(), false, &at.key("script"), checker);
        for (key, is_set) in [("hook", written.hook.is_some()), ("rate_limit", written.rate_limit.is_some())]
        {
            if is_set && written.action == Action::Deny {
                checker.error(
                    &at.key(key),
                    format!("`{key}` has no effect with `action: deny`; remove one of them"),
                );
            }
        }
        // Its place in the list is left out, so that a new policy above it does not reset its counts.
        let owner = written.rate_limit.map(|_| {
            (
                hostname,
                &written.name,
                &written.path_pattern,
                format!("{:?}", (&written.methods, &written.from_networks)),
                written.enforce,
            )
        });
        if written.action != Action::Authenticate {
            for key in requirements.present().chain(written.script.as_ref().map(|_| "script")) {
                let action = written.action.name();
                checker.error(
                    &at.key(key),
                    format!("`{key}` has no effect with `action: {action}`; remove one of them"),
                );
            }
        }
        if !written.enforce && written.hook.is_some() {
            checker.warn(
                &at.key("hook"),
                "a policy with `enforce: false` asks no hook, so only its conditions are tried",
            );
        } else if !written.enforce && written.action == Action::Allow && written.rate_limit.is_none() {
            let message = "a policy with `enforce: false` only logs what it would refuse, and `action: allow` refuses nothing";
            checker.warn(&at.key("enforce"), message);
        }
        if written.from_networks.as_ref().is_some_and(Vec::is_empty) {
            checker.error(&at.key("from_networks"), "the list is empty; add a network, or remove the key");
        }
        Self {
            networks: written
                .from_networks
                .as_ref()
                .map(|list| checker.networks(&at.key("from_networks"), list).into()),
            is_trial: !written.enforce,
            name: written.name.clone().unwrap_or_else(|| written.path_pattern.clone()),
            pattern: written.path_pattern.clone(),
            action: written.action,
            methods: Methods::compile(written.methods.as_ref(), &at.key("methods"), checker),
            conditions,
            hook: written.hook.as_deref().map(Box::from),
            rate_limit: RateLimit::compile(written.rate_limit.as_ref(), owner, at, checker),
            line: checker.line_number(at),
            rank,
        }
    }

    pub fn is_stricter_than_public(&self) -> bool {
        self.action != Action::Allow || self.hook.is_some()
    }

    /// A binding's default action. All bindings share these three.
    pub fn default_for(action: Action) -> &'static Self {
        static DEFAULTS: LazyLock<[Rule; 3]> = LazyLock::new(|| {
            [Action::Allow, Action::Authenticate, Action::Deny]
                .map(|action| Rule::unconditional("default", "/**", action, Tier::Default, 0))
        });
        let [allow, authenticate, deny] = &*DEFAULTS;
        match action {
            Action::Allow => allow,
            Action::Authenticate => authenticate,
            Action::Deny => deny,
        }
    }

    /// An `except` pattern, or a binding's default action.
    pub fn unconditional(name: &str, pattern: &str, action: Action, tier: Tier, position: usize) -> Self {
        let rank = Rank { tier, priority: 0, is_own: true, position };
        Self {
            name: name.into(),
            pattern: pattern.into(),
            action,
            methods: Methods::Any,
            networks: None,
            is_trial: false,
            conditions: Conditions::default(),
            hook: None,
            rate_limit: None,
            line: 0,
            rank,
        }
    }
}

#[derive(Clone, PartialEq)]
pub enum Methods {
    Any,
    /// In upper case, and never empty.
    Only(Box<[String]>),
}

impl Methods {
    pub fn compile(written: Option<&TextOrList>, at: &KeyPath, checker: &mut Checker) -> Self {
        let listed = match written {
            None => return Self::Any,
            Some(TextOrList::Text(text)) => std::slice::from_ref(text),
            Some(TextOrList::List(items)) => items,
        };
        let words = listed.iter().flat_map(|item| item.split([',', ' '])).filter(|word| !word.is_empty());
        let mut methods: Vec<String> = words.map(str::to_ascii_uppercase).collect();
        if methods.is_empty() {
            checker.error(at, "no method is listed; to cover all methods, remove the key");
        }
        for method in &methods {
            const USUAL: [&str; 9] =
                ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE"];
            if !is_token(method) || method.contains(['*', '|']) || matches!(method.as_str(), "ALL" | "ANY") {
                checker.error(
                    at,
                    format!("`{method}` is not a method; list methods, or remove the key to cover all"),
                );
            } else if let Some(meant) = USUAL.iter().find(|usual| strsim::osa_distance(usual, method) == 1)
                && !USUAL.contains(&method.as_str())
            {
                checker.warn(at, format!("`{method}` is an unusual method; did you mean `{meant}`?"));
            }
        }
        if methods.iter().any(|method| method == "GET") {
            methods.push("HEAD".into());
        }
        Self::Only(methods.into())
    }

    pub fn include(&self, method: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Only(methods) => methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)),
        }
    }

    pub fn listed(&self) -> &[String] {
        if let Self::Only(methods) = self { methods } else { &[] }
    }

    pub fn overlap(&self, other: &Self) -> bool {
        match other {
            Self::Any => true,
            Self::Only(methods) => methods.iter().any(|method| self.include(method)),
        }
    }

    fn cover(&self, other: &Self) -> bool {
        match other {
            Self::Any => matches!(self, Self::Any),
            Self::Only(methods) => methods.iter().all(|method| self.include(method)),
        }
    }
}

/// Rules in the order of their rank, with an index of their patterns.
#[derive(Default)]
pub struct RuleSet {
    pub rules: Vec<Arc<Rule>>,
    index: Index,
}

/// A rule with its parsed pattern, which is needed only while a binding is compiled.
pub type Parsed = (Arc<Rule>, Pattern);

impl RuleSet {
    pub fn new(parsed: &mut [Parsed]) -> Self {
        parsed.sort_by_key(|(rule, _)| rule.rank);
        let mut set = Self { rules: Vec::with_capacity(parsed.len()), index: Index::default() };
        for (id, (rule, pattern)) in parsed.iter().enumerate() {
            set.index.add(pattern, id);
            set.rules.push(rule.clone());
        }
        set.index.shrink();
        set
    }

    pub fn first(&self, path: &str, accept: impl Fn(&Rule) -> bool) -> Option<&Rule> {
        self.rules.first()?;
        let id = self.index.first(path, |id| self.rules.get(id).is_some_and(|rule| accept(rule)))?;
        self.rules.get(id).map(Arc::as_ref)
    }

    /// An earlier rule, among those that `accept` takes, that matches every request that `covered` does. If several rules
    /// together cover the alternatives of its pattern, this returns the last of them.
    pub fn covering(&self, (covered, pattern): &Parsed, accept: impl Fn(&Rule) -> bool) -> Option<&Rule> {
        let fits = |rule: &Rule| {
            let is_for_all = rule.networks.is_none() && !rule.is_trial;
            rule.rank < covered.rank && is_for_all && rule.methods.cover(&covered.methods) && accept(rule)
        };
        let cover = |segments: &Vec<_>| {
            self.index.first_covering(segments, |id| self.rules.get(id).is_some_and(|r| fits(r)))
        };
        let ids = pattern.0.iter().map(cover).collect::<Option<Vec<usize>>>()?;
        self.rules.get(*ids.last()?).map(Arc::as_ref)
    }
}
