//! One protected host: which policies a request falls under, and whether it meets them.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Subject;
use super::Trace;
use super::conditions::Conditions;
use super::headers::HeaderRules;
use super::pattern::fold_case;
use super::rank::Tier;
use super::resource::Resource;
use super::routes::Routes;
use super::rule::{Rule, RuleSet};
use crate::config::model::Action;
use crate::identity::{ClaimsRead, Identity, TrustedIssuers};
use crate::reply::{Denial, Reason};

pub struct Binding {
    pub name: String,
    /// In lower case, with its `*` if it has one.
    pub hostname: String,
    pub workloads: Vec<String>,
    /// `None` for a binding of the file.
    pub stored_as: Option<StoredAs>,
    pub upstream: Option<url::Url>,
    pub routes: Option<Routes>,
    pub resource: Option<Resource>,
    pub(super) hook: Option<String>,
    pub trust: TrustedIssuers,
    pub headers: HeaderRules,
    pub forward_credentials: bool,
    pub enforce: bool,
    pub enabled: bool,
    pub allow_preflight: bool,
    pub ignore_case: bool,
    /// `except` and `policies`.
    pub(super) own: RuleSet,
    pub(super) global: Arc<RuleSet>,
    pub(super) skipped_globals: Vec<String>,
    pub(super) default: Rule,
    pub(super) access_groups: Conditions,
    pub(super) conditions: Conditions,
    pub(super) roles_by_group: HashMap<String, Vec<String>>,
}

/// The policies that the readings of a path picked, in priority order. Never empty.
pub struct MatchedPolicies<'b, 'r>(SmallVec<[MatchedPolicy<'b, 'r>; 1]>);

struct MatchedPolicy<'b, 'r> {
    rule: &'b Rule,
    paths: SmallVec<[Cow<'r, str>; 1]>,
}

impl<'b, 'r> MatchedPolicies<'b, 'r> {
    /// The policy to name in the log. That is a `deny` if there is one, or the first that needs an identity, or else the first.
    pub fn leading(&self) -> Option<&'b Rule> {
        let first_with = |action| self.rules().find(|rule| rule.action == action);
        first_with(Action::Deny).or_else(|| first_with(Action::Authenticate)).or_else(|| self.rules().next())
    }

    pub fn rules(&self) -> impl Iterator<Item = &'b Rule> {
        self.0.iter().map(|pick| pick.rule)
    }

    fn guarded(&self) -> impl Iterator<Item = &MatchedPolicy<'b, 'r>> {
        self.0.iter().filter(|pick| pick.rule.action == Action::Authenticate)
    }

    pub fn refusal(&self) -> Result<(), Denial> {
        match self.rules().find(|rule| rule.action == Action::Deny) {
            Some(rule) => Err(Reason::DeniedByPolicy.because(format!("`{}` denies this request", rule.name))),
            None => Ok(()),
        }
    }
}

impl Binding {
    pub fn pick<'r>(
        &self,
        readings: &'r [Cow<'_, str>],
        method: &str,
        trace: &mut Trace,
    ) -> MatchedPolicies<'_, 'r> {
        let mut matched = MatchedPolicies(SmallVec::new());
        for reading in readings {
            // Scripts get the folded path too, or `/ADMIN` would slip past a test for `/admin`.
            let path = if self.ignore_case { fold_case(reading) } else { Cow::from(reading.as_ref()) };
            let rule = self.first_rule(&path, |rule| rule.methods.include(method));
            if trace.is_on() {
                self.trace_pick(&path, method, rule, trace);
            }
            match matched.0.iter_mut().find(|pick| std::ptr::eq(pick.rule, rule)) {
                Some(pick) => pick.paths.push(path),
                None => matched.0.push(MatchedPolicy { rule, paths: SmallVec::from_buf([path]) }),
            }
        }
        matched.0.sort_unstable_by_key(|pick| pick.rule.rank);
        matched
    }

    fn first_rule(&self, path: &str, accept: impl Fn(&Rule) -> bool) -> &Rule {
        let global =
            self.global.first(path, |rule| accept(rule) && !self.skipped_globals.contains(&rule.name));
        let found = self.own.first(path, &accept).into_iter().chain(global);
        found.min_by_key(|rule| rule.rank).unwrap_or(&self.default)
    }

    fn trace_pick(&self, path: &str, method: &str, picked: &Rule, trace: &mut Trace) {
        trace.reach(picked.rank);
        trace.note("path", || format!("read as {path}"));
        let mut earlier: Vec<&Rule> = self.rules().filter(|rule| rule.rank < picked.rank).collect();
        earlier.sort_by_key(|rule| rule.rank);
        for rule in earlier {
            let fits_path = std::ptr::eq(self.first_rule(path, |other| std::ptr::eq(other, rule)), rule);
            let why = if fits_path {
                format!("it does not cover {method}")
            } else {
                format!("the path is not {}", rule.pattern)
            };
            trace.note("policy", || format!("passed over `{}`: {why}", rule.name));
        }
        trace.note("policy", || format!("picked `{}`: {}", picked.name, picked.action.name()));
    }

    /// The exceptions and policies in force here, global ones too.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        let global = self.global.rules.iter().filter(|rule| !self.skipped_globals.contains(&rule.name));
        self.own.rules.iter().chain(global).map(Arc::as_ref)
    }

    /// The picks under which a CORS preflight passes, if it may. Under `default_action: deny` no
    /// policy may name OPTIONS at all, and then the method that is asked about speaks for it.
    pub fn preflight<'b, 'r>(
        &'b self,
        own: &MatchedPolicies<'b, '_>,
        readings: &'r [Cow<'_, str>],
        asked_method: &str,
    ) -> Option<MatchedPolicies<'b, 'r>> {
        let mut denials = own.rules().filter(|rule| rule.action == Action::Deny).peekable();
        let method = if denials.peek().is_some() { asked_method } else { "OPTIONS" };
        let may_pass = denials.all(|rule| std::ptr::eq(rule, &self.default));
        may_pass
            .then(|| self.pick(readings, method, &mut Trace::default()))
            .filter(|matched| matched.refusal().is_ok())
    }

    /// A policy that asks only for a peer needs no user, unless the binding asks something of users.
    pub fn needs_identity(&self, matched: &MatchedPolicies<'_, '_>) -> bool {
        matched.guarded().any(|MatchedPolicy { rule, .. }| {
            rule.conditions.is_empty()
                || rule.conditions.concern_users()
                || self.conditions.concern_users()
                || !self.access_groups.is_empty()
        })
    }

    /// The hooks to ask, each once and with the policy that it is asked for.
    pub fn hooks_for<'b>(&'b self, matched: &MatchedPolicies<'b, '_>) -> SmallVec<[(&'b str, &'b Rule); 1]> {
        let mut hooks = SmallVec::<[(&str, &Rule); 1]>::new();
        for rule in matched.rules().filter(|rule| rule.rank.tier != Tier::Exception) {
            let name = rule.hook.as_deref().or(self.hook.as_deref());
            hooks.extend(
                name.filter(|name| hooks.iter().all(|(asked, _)| asked != name)).map(|name| (name, rule)),
            );
        }
        hooks
    }

    /// Every hook that some request here may go to, perhaps more than once.
    pub fn hook_names(&self) -> impl Iterator<Item = &str> {
        self.rules().filter_map(|rule| rule.hook.as_deref()).chain(self.hook.as_deref())
    }

    /// What its scripts and `claim_headers` read, beside the fields of the identity.
    pub fn claims_read(&self) -> ClaimsRead {
        let by_scripts = self.rules().flat_map(|rule| rule.conditions.claims_read());
        by_scripts.fold(self.headers.claims_read(), ClaimsRead::union)
    }

    pub fn mints(&self) -> bool {
        self.routes.iter().flat_map(Routes::all).any(|route| route.audience.is_some())
    }

    /// In alphabetical order.
    pub fn domain_roles(&self, identity: Option<&Identity>) -> Vec<&str> {
        if self.roles_by_group.is_empty() {
            return Vec::new();
        }
        let groups = identity.and_then(|identity| identity.groups.as_ref()).into_iter().flatten();
        let mut roles: Vec<&str> =
            groups.filter_map(|group| self.roles_by_group.get(group)).flatten().map(String::as_str).collect();
        roles.sort_unstable();
        roles.dedup();
        roles
    }

    /// Tests `access_groups`, the binding's conditions and each policy's. A failure comes with the
    /// policy that it belongs to, if any.
    pub fn check<'b>(
        &self,
        matched: &MatchedPolicies<'b, '_>,
        subject: &Subject<'_>,
        trace: &mut Trace,
    ) -> Result<(), (Denial, Option<&'b Rule>)> {
        let fail = |denial, rule| (self.with_scope_advice(denial, matched, subject), rule);
        if subject.identity.is_some() {
            self.check_access_groups(subject, trace).map_err(|denial| fail(denial, None))?;
        }
        if matched.guarded().next().is_some() {
            self.conditions.check(subject, &[], trace).map_err(|denial| fail(denial, None))?;
        }
        matched.guarded().try_for_each(|MatchedPolicy { rule, paths }| {
            rule.conditions.check(subject, paths, trace).map_err(|denial| fail(denial, Some(*rule)))
        })
    }

    pub fn check_access_groups(&self, subject: &Subject<'_>, trace: &mut Trace) -> Result<(), Denial> {
        self.access_groups.check(subject, &[], trace)
    }

    /// Someone outside the binding's `require_users` gets no session at all.
    pub fn check_login(&self, identity: &Identity) -> Result<(), Denial> {
        match self.conditions.wanted("require_users") {
            users if users.is_empty() || users.contains(&identity.user) || !self.enforce => Ok(()),
            _ => Err(Reason::ConditionFailed.because("the user is not in the binding's `require_users`")),
        }
    }

    /// Only `require_principals`: a preflight is excused from having a user, not from its peer.
    pub fn check_peer(
        &self,
        matched: &MatchedPolicies<'_, '_>,
        subject: &Subject<'_>,
        trace: &mut Trace,
    ) -> Result<(), Denial> {
        matched.guarded().try_for_each(|pick| {
            self.conditions.check_peer(subject, trace)?;
            pick.rule.conditions.check_peer(subject, trace)
        })
    }

    /// A bare connection has no path and no user, so only the binding's own `require_principals` can admit it.
    pub fn check_connection(&self, subject: &Subject<'_>, trace: &mut Trace) -> Result<(), Denial> {
        if !self.conditions.concern_peers() {
            return Err(
                Reason::DeniedByPolicy.because("a TCP connection needs `require_principals` on the binding")
            );
        }
        self.conditions.check_peer(subject, trace)
    }

    /// Lists the scopes already held too, so that a client that asks for them all loses none.
    fn with_scope_advice(
        &self,
        mut denial: Denial,
        matched: &MatchedPolicies<'_, '_>,
        subject: &Subject<'_>,
    ) -> Denial {
        if denial.reason == Reason::InsufficientScope {
            denial.scopes =
                self.scopes_to_ask_for(matched, subject.identity.map_or(&[], |identity| &identity.scopes));
        }
        denial
    }

    /// Those that the request needs, and then those in `given`.
    pub fn scopes_to_ask_for(&self, matched: &MatchedPolicies<'_, '_>, given: &[String]) -> Vec<String> {
        let all = [&self.conditions].into_iter().chain(matched.rules().map(|rule| &rule.conditions));
        let needed = all.flat_map(|conditions| {
            let one_of = conditions.wanted("require_any_scope");
            let is_met = one_of.iter().any(|scope| given.contains(scope));
            conditions.wanted("require_scopes").iter().chain(one_of.iter().filter(move |_| !is_met))
        });
        // Whether a client wants a refresh token is its own affair, and no resource's demand.
        let given = given.iter().filter(|scope| *scope != "offline_access");
        let mut scopes = Vec::new();
        for scope in needed.chain(given) {
            if !scopes.contains(scope) {
                scopes.push(scope.clone());
            }
        }
        scopes
    }
}

/// Which stored binding a request is for.
#[derive(Clone)]
pub struct StoredAs {
    pub binding_id: String,
    pub provider_id: String,
}
