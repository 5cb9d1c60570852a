//! The steps that concern where a request goes: its route, its hooks and its backend token.

use std::borrow::Cow;

use serde_json::json;

use super::Case;
use super::credentials::LoginCause;
use crate::hook::HookRequest;
use crate::policy::{Binding, MatchedPolicies};
use crate::reply::{Denial, HeaderChanges, Reason};
use crate::snapshot::VirtualHost;

impl<'a> Case<'a> {
    pub(super) fn pick_route(
        &mut self,
        binding: &'a Binding,
        readings: &[Cow<'_, str>],
        preflight_for: Option<&str>,
    ) -> Result<(), Denial> {
        let Some(routes) = &binding.routes else { return Ok(()) };
        let route = *self.route.insert(routes.pick(self.request, readings, preflight_for)?);
        self.trace.establish("route", || json!(route.name));
        self.trace.note("route", || match &route.upstream {
            Some(url) => format!("`{}`, to {}", route.name, url.origin().ascii_serialization()),
            None => format!("`{}`", route.name),
        });
        Ok(())
    }

    pub(super) async fn ask_hooks(
        &mut self,
        binding: &'a Binding,
        matched: &MatchedPolicies<'a, '_>,
    ) -> Result<(), Denial> {
        let hooks = binding.hooks_for(matched);
        self.trace.establish("hooks", || hooks.iter().map(|(name, _)| *name).collect());
        for (name, rule) in hooks {
            if self.trace.is_on() {
                self.trace.note("hook", || format!("would ask `{name}`, and is taken to allow"));
            } else {
                Box::pin(self.ask_hook(binding, name, &rule.name))
                    .await
                    .inspect_err(|_| self.policy = Some(&rule.name))?;
            }
        }
        Ok(())
    }

    async fn ask_hook(&mut self, binding: &'a Binding, name: &str, policy: &str) -> Result<(), Denial> {
        let hook = self
            .snapshot
            .hooks
            .get(name)
            .ok_or_else(|| Reason::InternalError.because("a hook is missing"))?;
        let identity = self.identity.as_deref();
        let labels = [
            ("x-portcullis-binding", Some(binding.name.as_str())),
            ("x-portcullis-policy", Some(policy)),
            ("x-portcullis-route", self.route.map(|route| route.name.as_str())),
        ];
        let labels = labels.into_iter().filter_map(|(name, value)| Some((name, value?.to_owned())));
        let session = self.session.as_ref().map(|session| session.id());
        let credentials: Vec<&str> =
            self.token.into_iter().chain(session).chain(self.request.headers.all("authorization")).collect();
        let hook_request = HookRequest {
            request: self.request,
            headers: labels
                .chain(binding.headers.for_hook(identity, &binding.domain_roles(identity)))
                .collect(),
            is_forged: &|name| binding.headers.is_forged(name),
            credential: &credentials.join("\n"),
        };
        let (outcome, answer) = hook.ask(hook_request).await;
        self.hook_calls.push((&hook.name, outcome));
        // A login would not change the hook's mind.
        self.login_cause = None;
        self.from_hooks.extend(answer?);
        Ok(())
    }

    pub(super) fn mint(&mut self) -> Result<(), Denial> {
        let Some((route, audience)) = self.route.and_then(|route| Some((route, route.audience.as_ref()?)))
        else {
            return Ok(());
        };
        let (Some(minter), Some(identity)) = (&self.snapshot.minter, &self.identity) else {
            return Err(Reason::InternalError.because("there is nothing to mint with"));
        };
        let grant = minter.grant(identity, audience, route.authenticated_only)?;
        // A rehearsal's claims are anyone's word, so it signs nothing.
        if self.trace.is_on() {
            self.trace.note("mint", || format!("would sign {}", json!(grant)));
            self.trace.establish("minted", || json!(grant));
            return Ok(());
        }
        let minted = minter.mint(&grant, self.now);
        if minted.is_err() && self.request.cookies().any(|cookie| Some(cookie.value) == self.token) {
            self.login_cause = Some(LoginCause::SessionEnded);
        }
        self.minted = Some(minted?);
        Ok(())
    }

    pub(super) fn changes(&mut self, vhost: &'a VirtualHost) -> HeaderChanges<'a> {
        let (binding, identity) = (&vhost.binding, self.identity.as_deref());
        let mut changes = binding.headers.changes(self.request, identity, &binding.domain_roles(identity));
        self.take_off_credentials(vhost, &mut changes);
        for lines in self.from_hooks.chunk_by(|a, b| a.0 == b.0) {
            let values: Vec<&str> = lines.iter().map(|(_, value)| value.as_str()).collect();
            if let Some(name) =
                binding.headers.own_names().find(|own| lines.iter().any(|(name, _)| name == own))
            {
                changes.put(name, values.join(", "));
            }
        }
        if let Some(token) = self.minted.take() {
            changes.put("authorization", token);
        }
        changes
    }
}
