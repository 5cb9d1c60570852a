//! The fifth step: whether the caller meets the policies and the hooks. Only this file can make a [`Permit`].

use http::StatusCode;
use serde_json::json;

use super::authenticate::Authentication;
use super::caller::Caller;
use super::counting::count;
use super::log_entry::LogEntry;
use super::matching::Matched;
use super::refusal::{Failure, LoginCause, Refused};
use super::target::Target;
use super::tools::{self, Called};
use crate::hook::HookRequest;
use crate::policy::{MatchedPolicies, Route};
use crate::reply::{Denial, Reason};

/// Proof that a request may go on.
#[must_use]
pub struct Permit<'a>(Granted<'a>);

/// What goes with a permitted request.
#[derive(Default)]
pub struct Granted<'a> {
    pub caller: Option<Caller<'a>>,
    pub route: Option<&'a Route>,
    /// Headers for the backend.
    pub from_hooks: Vec<(String, String)>,
    /// The value of the Authorization header.
    pub backend_token: Option<String>,
    /// The Set-Cookie lines of a refresh.
    pub cookies: Vec<String>,
}

impl<'a> Permit<'a> {
    pub fn into_granted(self) -> Granted<'a> {
        self.0
    }
}

pub async fn authorize<'a>(
    target: &Target<'a>,
    matched: &Matched<'a, '_>,
    Authentication { caller, cookies }: Authentication<'a>,
    log: &mut LogEntry<'a>,
) -> Result<Permit<'a>, Refused<'a>> {
    let (caller, why_anonymous) = match caller {
        Ok(caller) => (Some(caller), None),
        Err(failure) => (None, Some(failure)),
    };
    if matched.policies.has_trials() {
        let identity = caller.as_ref().map(|caller| &*caller.identity);
        let why_anonymous = why_anonymous.as_ref().map(|failure| &failure.denial);
        log.trials = target.test(identity, &mut log.trace, |subject, _| {
            target.vhost.binding.try_trials(&matched.policies, subject, why_anonymous)
        });
        for (name, Denial { reason, cause, .. }) in &log.trials {
            log.trace.note("trial", || format!("`{name}` would refuse with {}: {cause}", reason.name()));
        }
    }
    let mut granted = Granted { caller, route: matched.route, cookies, ..Granted::default() };
    let mut called = Called::new();
    let outcome = check(target, matched, why_anonymous, (&mut granted, &mut called), log).await;
    enforce(target, (matched, &matched.policies, &called), outcome, granted, log)
}

/// A CORS preflight is excused from having a user, but not from `require_principals`.
pub fn authorize_preflight<'a>(
    target: &Target<'a>,
    matched: &Matched<'a, '_>,
    policies: &MatchedPolicies<'a, '_>,
    log: &mut LogEntry<'a>,
) -> Result<Permit<'a>, Refused<'a>> {
    log.trace.note("identity", || "none is needed for a CORS preflight".into());
    let binding = &target.vhost.binding;
    let outcome =
        target.test(None, &mut log.trace, |subject, trace| binding.check_peer(policies, subject, trace));
    let granted = Granted { route: matched.route, ..Granted::default() };
    enforce(target, (matched, policies, &Called::new()), outcome.map_err(Failure::from), granted, log)
}

pub fn authorize_connection<'a>(target: &Target<'a>, log: &mut LogEntry<'a>) -> Result<Permit<'a>, Denial> {
    target
        .test(None, &mut log.trace, |subject, trace| target.vhost.binding.check_connection(subject, trace))?;
    count(target, (&MatchedPolicies::default(), &Called::new()), None, log)?;
    Ok(Permit(Granted::default()))
}

async fn check<'a>(
    target: &Target<'a>,
    matched: &Matched<'a, '_>,
    mut why_anonymous: Option<Failure>,
    (granted, called): (&mut Granted<'a>, &mut Called<'a>),
    log: &mut LogEntry<'a>,
) -> Result<(), Failure> {
    let (binding, policies) = (&target.vhost.binding, &matched.policies);
    policies.refusal()?;
    let needs_identity = binding.needs_identity(policies);
    if let Some(failure) = why_anonymous.take_if(|_| needs_identity) {
        return Err(failure);
    }

    let identity = granted.caller.as_ref().map(|caller| &*caller.identity);
    let checked =
        target.test(identity, &mut log.trace, |subject, trace| binding.check(policies, subject, trace));
    if let Err((denial, rule)) = checked {
        log.policy = rule.map(|rule| rule.name.as_str()).or(log.policy);
        let has_session = granted.caller.as_ref().is_some_and(|caller| caller.session().is_some());
        return Err(match denial.reason {
            Reason::InsufficientUserAuthentication if has_session => {
                Failure::needing_login(denial, LoginCause::StepUp)
            }
            _ => denial.into(),
        });
    }
    if let Some(rules) = matched.tools {
        tools::check(target, (matched, rules), (identity, why_anonymous), called, log)?;
    }

    let hooks = binding.hooks_for(policies);
    log.trace.establish("hooks", || hooks.iter().map(|(name, _)| *name).collect());
    for (name, rule) in hooks {
        let answer = Box::pin(ask_hook(target, name, &rule.name, granted, log)).await;
        granted.from_hooks.extend(answer.inspect_err(|_| log.policy = Some(&rule.name))?);
    }

    if needs_identity {
        granted.backend_token = mint(target, granted, log)?;
    }
    Ok(())
}

/// Under `enforce: false`, a 401 or a 403 is only logged. `policies` are those that the request was held to.
fn enforce<'a>(
    target: &Target<'a>,
    (matched, policies, called): (&Matched<'a, '_>, &MatchedPolicies<'a, '_>, &Called<'a>),
    outcome: Result<(), Failure>,
    granted: Granted<'a>,
    log: &mut LogEntry<'a>,
) -> Result<Permit<'a>, Refused<'a>> {
    let (binding, identity) =
        (&target.vhost.binding, granted.caller.as_ref().map(|caller| &*caller.identity));
    let is_waived = |denial: &Denial| {
        let is_waivable = matches!(denial.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        !binding.enforce && is_waivable && denial.reason != Reason::HookUnavailable
    };
    let mut failure = match outcome {
        Err(failure) if !is_waived(&failure.denial) => failure,
        passing => match count(target, (policies, called), identity, log) {
            Err(denial) => denial.into(),
            Ok(()) => {
                log.denial = passing.err().map(|failure| failure.denial);
                return Ok(Permit(granted));
            }
        },
    };
    let held = match failure.denial.reason {
        Reason::InsufficientScope => {
            Some(identity.iter().flat_map(|identity| &identity.scopes).map(ToString::to_string).collect())
        }
        _ => matched.resource.map(|resource| resource.scopes.to_vec()),
    };
    if failure.denial.status == StatusCode::UNAUTHORIZED || held.is_some() {
        binding.advise(
            &mut failure.denial,
            &matched.policies,
            &Vec::from_iter(called.iter().map(|(tool, _)| *tool)),
            held.as_deref(),
        );
    }
    let mut refusal = failure.refusing(granted.caller, granted.cookies);
    refusal.resource = matched.resource;
    Err(refusal)
}

/// Returns the hook's headers for the backend.
async fn ask_hook<'a>(
    target: &Target<'a>,
    name: &str,
    policy: &str,
    Granted { caller, route, .. }: &Granted<'a>,
    log: &mut LogEntry<'a>,
) -> Result<Vec<(String, String)>, Denial> {
    if target.mode.is_dry_run() {
        log.trace.note("hook", || format!("would ask `{name}`, and is taken to allow"));
        return Ok(Vec::new());
    }
    let (request, binding) = (target.request, &target.vhost.binding);
    let hook = target
        .snapshot
        .hooks
        .get(name)
        .ok_or_else(|| Reason::InternalError.because("a hook that this request needs is not defined"))?;
    let identity = caller.as_ref().map(|caller| &*caller.identity);
    // Without this, a hook that refuses the members of some group would take the user for none of them.
    let lacks_groups =
        identity.is_some_and(|identity| identity.groups.is_none() || identity.has_partial_groups);
    let labels = [
        ("x-portcullis-groups-incomplete", lacks_groups.then_some("true")),
        ("x-portcullis-binding", Some(binding.name.as_str())),
        ("x-portcullis-policy", Some(policy)),
        ("x-portcullis-route", route.map(|route| route.name.as_str())),
    ];
    let labels = labels.into_iter().filter_map(|(name, value)| Some((name, value?.to_owned())));
    let own =
        caller.as_ref().and_then(|caller| caller.token().or(caller.session().map(|session| session.id())));
    let credentials: Vec<&str> = own.into_iter().chain(request.headers.all("authorization")).collect();
    let hook_request = HookRequest {
        request,
        target: &binding.trust.without_query_tokens(request.target),
        client_address: target.address().map(|address| address.to_string()),
        headers: labels.chain(binding.headers.for_hook(identity, &binding.domain_roles(identity))).collect(),
        is_forged: &|name| binding.headers.is_forged(name),
        credential: &credentials.join("\n"),
    };
    let (outcome, answer) = hook.ask(hook_request).await;
    log.hook_calls.push((&hook.name, outcome));
    answer
}

/// The token for the route's backend, if it has an audience.
fn mint(
    target: &Target<'_>,
    granted: &Granted<'_>,
    log: &mut LogEntry<'_>,
) -> Result<Option<String>, Failure> {
    let Some(Route { audience: Some(audience), authenticated_only, .. }) = granted.route else {
        return Ok(None);
    };
    let (Some(minter), Some(caller)) = (&target.snapshot.minter, &granted.caller) else {
        return Err(Reason::InternalError
            .because("there is no signing key with which to make a backend token")
            .into());
    };
    let grant = minter.grant(&caller.identity, audience, *authenticated_only)?;
    // Anyone can make up a dry run's claims, so it signs nothing.
    if target.mode.is_dry_run() {
        log.trace.note("mint", || format!("would sign {}", json!(grant)));
        log.trace.establish("minted", || json!(grant));
        return Ok(None);
    }
    minter.mint(&grant, target.now).map(Some).map_err(|denial| {
        match target.request.cookies().any(|cookie| Some(cookie.value) == caller.token()) {
            true => Failure::needing_login(denial, LoginCause::SessionEnded),
            false => denial.into(),
        }
    })
}
