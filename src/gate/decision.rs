//! The end of a decision: what the proxy is told, and what is recorded.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::StatusCode;

use super::Case;
use crate::identity::Identity;
use crate::policy::Trace;
use crate::reply::{Denial, HeaderChanges, Response, Verdict, forbid_storing};
use crate::request::Request;
use crate::snapshot::VirtualHost;
use crate::telemetry::Record;

#[must_use]
pub struct Decision<'a> {
    pub verdict: Verdict<'a>,
    pub vhost: Option<&'a VirtualHost>,
    pub policy: Option<&'a str>,
    pub identity: Option<Arc<Identity>>,
    /// Why the request was refused or, under `enforce: false`, would have been.
    pub denial: Option<Denial>,
    pub trace: Trace,
    hook_calls: Vec<(&'a str, crate::hook::Outcome)>,
}

impl<'a> Decision<'a> {
    /// For a request that could not even be read.
    pub fn refusing(denial: Denial) -> Self {
        let verdict = Verdict::Respond(denial.problem());
        Self {
            verdict,
            vhost: None,
            policy: None,
            identity: None,
            denial: Some(denial),
            trace: Trace::default(),
            hook_calls: Vec::new(),
        }
    }

    /// Refuses after all.
    pub fn overrule(&mut self, denial: Denial) {
        let fixed = self.vhost.map_or(&[][..], |vhost| vhost.binding.headers.for_client());
        self.respond_instead(denial.problem().with_fixed_headers(fixed));
        self.denial = Some(denial);
    }

    /// The cookies of a refresh still go out, since its old token is spent.
    pub fn respond_instead(&mut self, response: Response) {
        let cookies = if let Verdict::Allow(changes) = &mut self.verdict {
            std::mem::take(&mut changes.cookies)
        } else {
            Vec::new()
        };
        self.verdict = Verdict::Respond(response.with_cookies(cookies));
    }

    pub fn add_grpc_status(&mut self) {
        if let (Verdict::Respond(response), Some(denial)) = (&mut self.verdict, &self.denial) {
            response.headers.extend(denial.grpc_headers());
        }
    }

    pub fn is_allowed(&self) -> bool {
        matches!(self.verdict, Verdict::Allow(_))
    }

    /// The status that the client gets, with 200 for "let through".
    pub fn status(&self) -> StatusCode {
        match &self.verdict {
            Verdict::Allow(_) => StatusCode::OK,
            Verdict::Respond(response) => response.status,
        }
    }

    pub fn reason(&self) -> &'static str {
        self.denial
            .as_ref()
            .map_or(if self.is_allowed() { "allowed" } else { "served" }, |denial| denial.reason.name())
    }

    pub fn binding_name(&self) -> Option<&'a str> {
        self.vhost.map(|vhost| vhost.binding.name.as_str())
    }

    pub fn user(&self) -> Option<&str> {
        self.identity.as_ref().map(|identity| identity.user.as_str())
    }

    pub fn record<'r>(
        &'r self,
        request: &'r Request<'r>,
        time: SystemTime,
        duration: Duration,
    ) -> Record<'r> {
        let waived = self.denial.as_ref().filter(|_| self.is_allowed());
        Record {
            request,
            time,
            duration,
            binding: self.binding_name(),
            policy: self.policy,
            user: self.user(),
            status: waived.map_or(self.status(), |denial| denial.status).as_u16(),
            reason: self.reason(),
            cause: self.denial.as_ref().map(|denial| &*denial.cause),
            is_enforced: waived.is_none(),
            hook_calls: &self.hook_calls,
        }
    }
}

impl<'a> Case<'a> {
    pub(super) async fn conclude(mut self, outcome: Result<Verdict<'a>, Denial>) -> Decision<'a> {
        let (verdict, denial) = match outcome {
            Ok(verdict) => (verdict, self.waived.take()),
            Err(denial) => {
                let (response, denial) = Box::pin(self.refuse(denial)).await;
                (Verdict::Respond(response), Some(denial))
            }
        };
        let verdict = match verdict {
            verdict if self.cookies.is_empty() => verdict,
            Verdict::Allow(mut changes) => {
                forbid_storing(&mut changes.for_client);
                Verdict::Allow(HeaderChanges { cookies: self.cookies, ..changes })
            }
            Verdict::Respond(response) => Verdict::Respond(response.with_cookies(self.cookies)),
        };
        Decision {
            verdict,
            vhost: self.vhost,
            policy: self.policy,
            identity: self.identity,
            denial,
            trace: self.trace,
            hook_calls: self.hook_calls,
        }
    }
}
