//! The steps of a decision, in order. `docs/decisions.md` follows the same numbers.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::SystemTime;

use http::StatusCode;

use super::credentials::LoginCause;
use super::{Decision, endpoints};
use crate::hook::Outcome;
use crate::identity::{Claims, Identity};
use crate::policy::{Binding, MatchedPolicies, Route, Subject, Trace};
use crate::reply::{Denial, HeaderChanges, Reason, Verdict};
use crate::request::{Request, host, is_token, path};
use crate::session::Session;
use crate::snapshot::{Snapshot, VirtualHost};

/// One request on its way to a decision, and what has been learnt about it so far.
pub struct Case<'a> {
    pub(super) snapshot: &'a Snapshot,
    pub(super) request: &'a Request<'a>,
    pub(super) now: SystemTime,
    pub(super) host: Option<Cow<'a, str>>,
    pub(super) assumed_claims: Option<&'a Claims>,
    pub(super) trace: Trace,
    pub(super) vhost: Option<&'a VirtualHost>,
    pub(super) policy: Option<&'a str>,
    pub(super) identity: Option<Arc<Identity>>,
    /// The token that gave the identity.
    pub(super) token: Option<&'a str>,
    /// The session that gave it.
    pub(super) session: Option<Arc<Session>>,
    pub(super) route: Option<&'a Route>,
    pub(super) is_under_resource: bool,
    pub(super) hook_calls: Vec<(&'a str, Outcome)>,
    /// Headers for the backend.
    pub(super) from_hooks: Vec<(String, String)>,
    pub(super) minted: Option<String>,
    /// What would have been answered, but for `enforce: false`.
    pub(super) waived: Option<Denial>,
    pub(super) login_cause: Option<LoginCause>,
    /// After a callback: the address at which a fresh login should end.
    pub(super) retry_from: Option<String>,
    /// Set-Cookie lines for the client, whatever the verdict.
    pub(super) cookies: Vec<String>,
}

impl<'a> Case<'a> {
    pub async fn decide(mut self) -> Decision<'a> {
        let outcome = self.judge().await;
        self.conclude(outcome).await
    }

    async fn judge(&mut self) -> Result<Verdict<'a>, Denial> {
        let request = self.request;
        self.require_state()?;

        // 1. Host.
        let vhost = self.snapshot.bindings.select(request, self.host.as_deref(), &mut self.trace)?;
        let binding = &self.vhost.insert(vhost).binding;
        if request.is_bare_connection {
            self.with_subject(binding, |subject, trace| binding.check_connection(subject, trace))?;
            return Ok(Verdict::Allow(HeaderChanges::default()));
        }

        // 2. Path.
        if !is_token(request.method) {
            return Err(Reason::InvalidRequest.because_publicly("the method is missing or malformed"));
        }
        let readings = path::readings(request.target)
            .map_err(|fault| Reason::InvalidPath.because_publicly(fault.to_string()))?;
        if let Some((browser, name)) = vhost.browser.as_ref().zip(endpoints::page_name(&readings)) {
            return Box::pin(self.serve_page(vhost, browser, name)).await.map(Verdict::Respond);
        }

        if vhost.has_metadata()
            && let Some(response) = Box::pin(self.serve_metadata(vhost, &readings)).await?
        {
            return Ok(Verdict::Respond(response));
        }

        // 3. The policy for each reading, and the route.
        let matched = binding.pick(&readings, request.method, &mut self.trace);
        self.policy = matched.leading().map(|rule| rule.name.as_str());
        let passes_preflights = binding.allow_preflight || (self.is_under_resource && readings.len() == 1);
        let preflight_for = request.preflight_method().filter(|_| passes_preflights);
        self.pick_route(binding, &readings, preflight_for)?;

        let admission = match preflight_for.and_then(|asked| binding.preflight(&matched, &readings, asked)) {
            Some(matched) => self.admit_preflight(binding, &matched),
            None => self.admit(vhost, &matched).await,
        };
        self.enforce(binding, admission).map_err(|mut denial| {
            if let Some(resource) =
                binding.resource.as_ref().filter(|_| self.is_under_resource && denial.scopes.is_empty())
            {
                denial.scopes = binding.scopes_to_ask_for(&matched, &resource.scopes);
            }
            denial
        })?;
        Ok(Verdict::Allow(self.changes(vhost)))
    }

    async fn admit(
        &mut self,
        vhost: &'a VirtualHost,
        matched: &MatchedPolicies<'a, '_>,
    ) -> Result<(), Denial> {
        let binding = &vhost.binding;

        // 4. Action, and 5. identity.
        let identified = self.identify(vhost).await;
        matched.refusal()?;
        let needs_identity = binding.needs_identity(matched);
        if needs_identity {
            identified?;
        }

        // 6. Conditions.
        self.with_subject(binding, |subject, trace| binding.check(matched, subject, trace)).map_err(
            |(denial, rule)| {
                self.policy = rule.map(|rule| rule.name.as_str()).or(self.policy);
                denial
            },
        )?;

        // 7. Hooks, and 8. the backend's token.
        self.ask_hooks(binding, matched).await?;
        if needs_identity { self.mint() } else { Ok(()) }
    }

    fn admit_preflight(
        &mut self,
        binding: &Binding,
        matched: &MatchedPolicies<'_, '_>,
    ) -> Result<(), Denial> {
        self.trace.note("identity", || "none is needed for a CORS preflight".into());
        self.with_subject(binding, |subject, trace| binding.check_peer(matched, subject, trace))
    }

    fn enforce(&mut self, binding: &Binding, admission: Result<(), Denial>) -> Result<(), Denial> {
        let is_waivable = |denial: &Denial| {
            matches!(denial.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
                && denial.reason != Reason::HookUnavailable
        };
        match admission {
            Err(denial) if !binding.enforce && is_waivable(&denial) => {
                self.waived = Some(denial);
                Ok(())
            }
            admission => admission,
        }
    }

    pub(super) fn with_subject<T>(
        &mut self,
        binding: &Binding,
        check: impl FnOnce(&Subject<'_>, &mut Trace) -> T,
    ) -> T {
        let identity = self.identity.as_deref();
        let host = self.host.as_deref().unwrap_or_default();
        let subject =
            Subject { request: self.request, host, identity, domain_roles: &binding.domain_roles(identity) };
        check(&subject, &mut self.trace)
    }

    pub fn new(snapshot: &'a Snapshot, request: &'a Request<'a>, now: SystemTime) -> Self {
        Self {
            snapshot,
            request,
            now,
            host: host::normalize(request.authority),
            assumed_claims: None,
            trace: Trace::default(),
            vhost: None,
            login_cause: None,
            retry_from: None,
            cookies: Vec::new(),
            policy: None,
            identity: None,
            token: None,
            session: None,
            route: None,
            is_under_resource: false,
            hook_calls: Vec::new(),
            from_hooks: Vec::new(),
            minted: None,
            waived: None,
        }
    }

    /// Records each step, and takes `claims` as if a good token had carried them. Never for live requests.
    pub fn as_dry_run(self, claims: Option<&'a Claims>) -> Self {
        Self { assumed_claims: claims, trace: Trace::on(), ..self }
    }
}
