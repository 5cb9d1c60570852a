//! Which of a binding's policies a request falls under.

use std::borrow::Cow;
use std::net::IpAddr;

use smallvec::SmallVec;

use super::pattern::fold_case;
use super::rule::Rule;
use super::{Binding, Trace};
use crate::config::model::Action;
use crate::reply::{Denial, Reason};

/// What the filters of a policy look at, beside the path.
#[derive(Clone, Copy)]
pub struct Filters<'f> {
    pub method: &'f str,
    /// It is called only for a policy with `from_networks`.
    pub address: &'f (dyn Fn() -> Option<IpAddr> + Sync),
}

impl Filters<'_> {
    /// A policy for some networks may be for a client whose address is unknown.
    fn may_fit(self, rule: &Rule) -> bool {
        rule.methods.include(self.method)
            && rule
                .networks
                .as_ref()
                .is_none_or(|networks| (self.address)().is_none_or(|address| networks.contains(address)))
    }

    fn is_in_doubt(self, rule: &Rule) -> bool {
        rule.networks.is_some() && (self.address)().is_none()
    }
}

/// The policies that the readings of a path picked, in priority order.
#[derive(Default)]
pub struct MatchedPolicies<'b, 'r> {
    /// Never empty. The request must meet all of them.
    enforced: Picks<'b, 'r>,
    /// The trials that would have been picked, had they been enforced.
    pub(super) trials: Vec<MatchedPolicy<'b, 'r>>,
}

type Picks<'b, 'r> = SmallVec<[MatchedPolicy<'b, 'r>; 1]>;

pub(super) struct MatchedPolicy<'b, 'r> {
    pub rule: &'b Rule,
    pub paths: SmallVec<[Cow<'r, str>; 1]>,
}

impl<'b, 'r> MatchedPolicies<'b, 'r> {
    /// The policy to name in the log. That is a `deny` if there is one, or the first that needs an identity, or else the first.
    pub fn leading(&self) -> Option<&'b Rule> {
        let first_with = |action| self.rules().find(|rule| rule.action == action);
        first_with(Action::Deny).or_else(|| first_with(Action::Authenticate)).or_else(|| self.rules().next())
    }

    pub fn rules(&self) -> impl Iterator<Item = &'b Rule> {
        self.enforced.iter().map(|pick| pick.rule)
    }

    pub fn rules_and_trials(&self) -> impl Iterator<Item = &'b Rule> {
        self.enforced.iter().chain(&self.trials).map(|pick| pick.rule)
    }

    /// Those that the request is counted against. A trial has its own counts, and only logs.
    pub fn rate_limits(&self) -> impl Iterator<Item = (&'b Rule, &'b crate::rate_limit::RateLimit)> {
        self.rules_and_trials().filter_map(|rule| Some((rule, rule.rate_limit.as_deref()?)))
    }

    pub fn has_trials(&self) -> bool {
        !self.trials.is_empty()
    }

    pub(super) fn guarded(&self) -> impl Iterator<Item = &MatchedPolicy<'b, 'r>> {
        self.enforced.iter().filter(|pick| pick.rule.action == Action::Authenticate)
    }

    pub fn refusal(&self) -> Result<(), Denial> {
        self.rules().find(|rule| rule.action == Action::Deny).map_or(Ok(()), |rule| Err(denied_by(rule)))
    }

    fn add(&mut self, rule: &'b Rule, path: Cow<'r, str>) {
        let mut known = self.enforced.iter_mut().chain(&mut self.trials);
        match known.find(|pick| std::ptr::eq(pick.rule, rule)) {
            Some(pick) => pick.paths.push(path),
            None if rule.is_trial => {
                self.trials.push(MatchedPolicy { rule, paths: SmallVec::from_buf([path]) })
            }
            None => self.enforced.push(MatchedPolicy { rule, paths: SmallVec::from_buf([path]) }),
        }
    }
}

pub(super) fn denied_by(rule: &Rule) -> Denial {
    Reason::DeniedByPolicy.because(format!("`{}` denies this request", rule.name))
}

impl Binding {
    pub fn pick<'r>(
        &self,
        readings: &'r [Cow<'_, str>],
        filters: Filters<'_>,
        trace: &mut Trace,
    ) -> MatchedPolicies<'_, 'r> {
        let mut matched = MatchedPolicies::default();
        readings.iter().for_each(|reading| self.pick_for(reading, filters, &mut matched, trace));
        matched.enforced.sort_unstable_by_key(|pick| pick.rule.rank);
        matched
    }

    fn pick_for<'b, 'r>(
        &'b self,
        reading: &'r str,
        filters: Filters<'_>,
        matched: &mut MatchedPolicies<'b, 'r>,
        trace: &mut Trace,
    ) {
        // Scripts get the folded path too, or `/ADMIN` would slip past a test for `/admin`.
        let path = if self.ignore_case { fold_case(reading) } else { Cow::from(reading) };
        let mut rule = self.first_rule(&path, |rule| filters.may_fit(rule));
        // A trial hides no later policy. Nor does one that may not exist for this client, so both must be met.
        while rule.is_trial || filters.is_in_doubt(rule) {
            matched.add(rule, path.clone());
            rule = self.first_rule(&path, |later| later.rank > rule.rank && filters.may_fit(later));
        }
        if trace.is_on() {
            self.trace_pick(&path, filters, rule, trace);
        }
        matched.add(rule, path);
    }

    #[inline(never)]
    fn first_rule(&self, path: &str, accept: impl Fn(&Rule) -> bool) -> &Rule {
        let global =
            self.global.first(path, |rule| accept(rule) && !self.skipped_globals.contains(&rule.name));
        let found = self.own.first(path, &accept).into_iter().chain(global);
        found.min_by_key(|rule| rule.rank).unwrap_or(self.default)
    }

    #[cold]
    fn trace_pick(&self, path: &str, filters: Filters<'_>, picked: &Rule, trace: &mut Trace) {
        trace.reach(picked.rank);
        trace.note("path", || format!("read as {path}"));
        let mut earlier: Vec<&Rule> = self.rules().filter(|rule| rule.rank < picked.rank).collect();
        earlier.sort_by_key(|rule| rule.rank);
        for rule in earlier {
            let fits_path = std::ptr::eq(self.first_rule(path, |other| std::ptr::eq(other, rule)), rule);
            let (name, action) = (&rule.name, rule.action.name());
            if fits_path && filters.may_fit(rule) {
                trace.reach(rule.rank);
            }
            trace.note("policy", || match (filters.address)() {
                _ if !fits_path => format!("passed over `{name}`: the path is not {}", rule.pattern),
                _ if !rule.methods.include(filters.method) => {
                    format!("passed over `{name}`: it does not cover {}", filters.method)
                }
                Some(address) if !filters.may_fit(rule) => {
                    format!("passed over `{name}`: {address} is not in its `from_networks`")
                }
                _ if rule.is_trial => format!("picked `{name}` as a trial: {action}"),
                _ => format!(
                    "picked `{name}` as well as the next, since the client's address is unknown: {action}"
                ),
            });
        }
        trace.note("policy", || format!("picked `{}`: {}", picked.name, picked.action.name()));
    }

    /// The picks under which a CORS preflight passes, if it may. Under `default_action: deny` no
    /// policy may name OPTIONS at all, and then the method that is asked about speaks for it.
    pub fn preflight<'r>(
        &self,
        readings: &'r [Cow<'_, str>],
        asked: Filters<'_>,
    ) -> Option<MatchedPolicies<'_, 'r>> {
        let (mut matched, untraced) = (MatchedPolicies::default(), &mut Trace::default());
        // Each reading chooses for itself, or one could excuse another from the policy that names OPTIONS.
        for reading in readings {
            let own =
                self.pick(std::slice::from_ref(reading), Filters { method: "OPTIONS", ..asked }, untraced);
            let mut denials = own.rules().filter(|rule| rule.action == Action::Deny).peekable();
            let method = if denials.peek().is_some() { asked.method } else { "OPTIONS" };
            denials.all(|rule| std::ptr::eq(rule, self.default)).then_some(())?;
            self.pick_for(reading, Filters { method, ..asked }, &mut matched, untraced);
        }
        Some(matched).filter(|matched| matched.refusal().is_ok())
    }
}
