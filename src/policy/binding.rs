//! One protected host: which policies a request falls under, and whether it meets them.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Subject;
use super::Trace;
use super::conditions::Conditions;
use super::headers::HeaderRules;
use super::matching::{MatchedPolicies, MatchedPolicy, denied_by};
use super::rank::Tier;
use super::resource::Resource;
use super::routes::Routes;
use super::rule::{Rule, RuleSet};
use super::{Tool, Tools};
use crate::config::model::Action;
use crate::identity::{AcceptedKeys, ClaimsRead, Identity, TrustedIssuers};
use crate::reply::{Denial, Reason, StepUp};

pub struct Binding {
    pub name: String,
    /// In lower case, with its `*` if it has one.
    pub hostname: String,
    pub workloads: Vec<String>,
    /// The file that it is written in, and its line there, which is 0 for a stored binding.
    pub written_at: (Arc<std::path::Path>, u32),
    /// `None` for a binding of the file.
    pub stored_as: Option<StoredAs>,
    pub login: LoginReach,
    // What few bindings have is boxed, so that ten thousand plain ones stay small.
    pub upstream: Option<Box<url::Url>>,
    pub routes: Option<Box<Routes>>,
    pub resource: Option<Box<Resource>>,
    pub hook: Option<String>,
    pub rate_limit: Option<Arc<crate::rate_limit::RateLimit>>,
    pub trust: TrustedIssuers,
    pub api_keys: Option<Box<AcceptedKeys>>,
    pub headers: Arc<HeaderRules>,
    pub forward_credentials: bool,
    pub enforce: bool,
    pub enabled: bool,
    pub allow_preflight: bool,
    pub ignore_case: bool,
    /// `except` and `policies`.
    pub own: RuleSet,
    pub global: Arc<RuleSet>,
    pub skipped_globals: Vec<String>,
    pub default: &'static Rule,
    pub access_groups: Conditions,
    pub conditions: Conditions,
    pub roles_by_group: HashMap<String, Vec<String>>,
}

impl Binding {
    /// The exceptions and policies here, global ones and trials too.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        let global = self.global.rules.iter().filter(|rule| !self.skipped_globals.contains(&rule.name));
        self.own.rules.iter().chain(global).map(Arc::as_ref)
    }

    fn enforced_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules().filter(|rule| !rule.is_trial)
    }

    /// Each matched trial that would have refused the request, with its denial.
    pub fn try_trials<'b>(
        &self,
        matched: &MatchedPolicies<'b, '_>,
        subject: &Subject<'_>,
        why_anonymous: Option<&Denial>,
    ) -> Vec<(&'b str, Denial)> {
        let refusal = |MatchedPolicy { rule, paths }: &MatchedPolicy<'b, '_>| {
            let denial = match (rule.action, why_anonymous) {
                (Action::Allow, _) => return None,
                (Action::Deny, _) => denied_by(rule),
                (Action::Authenticate, Some(denial)) if self.asks_for_user(&rule.conditions) => {
                    denial.clone()
                }
                (Action::Authenticate, _) => {
                    let mut untraced = Trace::default();
                    let of_binding = self.conditions.check(subject, &[], &mut untraced);
                    of_binding.and_then(|()| rule.conditions.check(subject, paths, &mut untraced)).err()?
                }
            };
            Some((rule.name.as_str(), denial))
        };
        matched.trials.iter().filter_map(refusal).collect()
    }

    pub fn needs_identity(&self, matched: &MatchedPolicies<'_, '_>) -> bool {
        matched.guarded().any(|pick| self.asks_for_user(&pick.rule.conditions))
    }

    /// A policy that asks only for a peer needs no user, unless the binding asks something of users.
    pub fn asks_for_user(&self, conditions: &Conditions) -> bool {
        conditions.is_empty()
            || conditions.concern_users()
            || self.conditions.concern_users()
            || !self.access_groups.is_empty()
    }

    /// The hooks to ask, each once and with the policy that it is asked for.
    pub fn hooks_for<'b>(&'b self, matched: &MatchedPolicies<'b, '_>) -> SmallVec<[(&'b str, &'b Rule); 1]> {
        let mut hooks = SmallVec::<[(&str, &Rule); 1]>::new();
        for rule in matched.rules().filter(|rule| rule.rank.tier != Tier::Exception) {
            if let Some(name) = rule.hook.as_deref().or(self.hook.as_deref())
                && hooks.iter().all(|(asked, _)| *asked != name)
            {
                hooks.push((name, rule));
            }
        }
        hooks
    }

    /// Whether the request may meet a script or a hook, those of trials too.
    pub fn may_be_slow<'b>(&'b self, matched: &MatchedPolicies<'b, '_>) -> bool {
        matched.rules_and_trials().any(|rule| rule.conditions.has_script())
            || !self.hooks_for(matched).is_empty()
    }

    /// Every hook that some request here may go to, perhaps more than once.
    pub fn hook_names(&self) -> impl Iterator<Item = &str> {
        self.enforced_rules().filter_map(|rule| rule.hook.as_deref()).chain(self.hook.as_deref())
    }

    /// What its scripts and `claim_headers` read, beside the fields of the identity.
    pub fn claims_read(&self) -> ClaimsRead {
        let by_scripts = self.enforced_conditions().flat_map(Conditions::claims_read);
        by_scripts.fold(self.headers.claims_read(), ClaimsRead::union)
    }

    /// Every group that a condition or a role here names, perhaps more than once.
    pub fn named_groups(&self) -> impl Iterator<Item = &String> {
        self.all_conditions().flat_map(Conditions::named_groups).chain(self.roles_by_group.keys())
    }

    pub fn has_script_that_reads(&self, variable: &str) -> bool {
        self.enforced_conditions().any(|conditions| conditions.has_script_that_reads(variable))
    }

    pub fn tools(&self) -> Option<&Tools> {
        self.resource.as_ref()?.tools.as_ref()
    }

    pub fn conditions_of_tools(&self) -> impl Iterator<Item = &Conditions> {
        self.tools().into_iter().flat_map(|tools| &tools.entries).map(|entry| &entry.conditions)
    }

    fn enforced_conditions(&self) -> impl Iterator<Item = &Conditions> {
        self.enforced_rules().map(|rule| &rule.conditions).chain(self.conditions_of_tools())
    }

    pub fn all_conditions(&self) -> impl Iterator<Item = &Conditions> {
        self.rules()
            .map(|rule| &rule.conditions)
            .chain([&self.conditions, &self.access_groups])
            .chain(self.conditions_of_tools())
    }

    /// Every backend that its requests may go to, perhaps more than once.
    pub fn upstreams(&self) -> impl Iterator<Item = &url::Url> {
        let routed =
            self.routes.iter().flat_map(|routes| routes.all()).filter_map(|route| route.upstream.as_ref());
        self.upstream.as_deref().into_iter().chain(routed)
    }

    pub fn mints(&self) -> bool {
        self.routes.iter().flat_map(|routes| routes.all()).any(|route| route.audience.is_some())
    }

    /// In alphabetical order.
    pub fn domain_roles(&self, identity: Option<&Identity>) -> Vec<&str> {
        if self.roles_by_group.is_empty() {
            return Vec::new();
        }
        let groups = identity.and_then(|identity| identity.groups.as_ref()).into_iter().flatten();
        let mut roles: Vec<&str> = groups
            .filter_map(|group| self.roles_by_group.get(group.as_str()))
            .flatten()
            .map(String::as_str)
            .collect();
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
        if subject.identity.is_some() {
            self.check_access_groups(subject, trace).map_err(|denial| (denial, None))?;
        }
        if matched.guarded().next().is_some() {
            self.conditions.check(subject, &[], trace).map_err(|denial| (denial, None))?;
        }
        matched.guarded().try_for_each(|MatchedPolicy { rule, paths }| {
            rule.conditions.check(subject, paths, trace).map_err(|denial| (denial, Some(*rule)))
        })
    }

    pub fn check_access_groups(&self, subject: &Subject<'_>, trace: &mut Trace) -> Result<(), Denial> {
        self.access_groups.check(subject, &[], trace)
    }

    /// Someone outside the binding's `require_users` gets no session at all.
    pub fn check_login(&self, identity: &Identity) -> Result<(), Denial> {
        match self.conditions.wanted("require_users") {
            users if users.is_empty() || users.iter().any(|user| identity.user == user) || !self.enforce => {
                Ok(())
            }
            _ => Err(Reason::ConditionFailed.because("the user is not in the binding's `require_users`")),
        }
    }

    /// Only `require_principals` and `require_networks`: a preflight is excused from having a user, not from its peer.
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

    /// Adds all that the request would need, so that one more trip to the provider is enough.
    /// `held` are the scopes to list after those, so that a client that asks for them all loses none.
    pub fn advise(
        &self,
        denial: &mut Denial,
        matched: &MatchedPolicies<'_, '_>,
        tools: &[&Tool],
        held: Option<&[String]>,
    ) {
        let of_rules = matched.rules().map(|rule| &rule.conditions);
        let all: Vec<_> = [&self.conditions]
            .into_iter()
            .chain(of_rules)
            .chain(tools.iter().map(|tool| &tool.conditions))
            .collect();
        let mut step_up = StepUp::default();
        all.iter().for_each(|conditions| conditions.add_to(&mut step_up));
        denial.step_up = (step_up != StepUp::default()).then(|| step_up.into());
        denial.needs_bound_token |=
            all.iter().any(|conditions| !conditions.wanted("require_bound_token").is_empty());
        denial.scopes = held.map(|held| Self::scopes_to_ask_for(&all, held).into()).unwrap_or_default();
    }

    fn scopes_to_ask_for(all: &[&Conditions], given: &[String]) -> Vec<String> {
        let needed = all.iter().flat_map(|conditions| {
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

/// What a binding's login means for other hosts.
#[derive(Default)]
pub struct LoginReach {
    pub callback_host: Option<String>,
    /// The name of its session cookie, if a whole domain gets that.
    pub shared_cookie: Option<String>,
}
