//! A decision as the calls that Envoy is to get. It borrows nothing, since the first call frees what Envoy lent us.

use crate::gate::{Decision, Verdict};
use crate::reply::{CDN_CACHE_HEADERS, Reason};
use crate::request::Request;

pub struct Answer {
    pub outcome: Outcome,
    /// The status and the body for the client. `None` if the request may go on.
    pub response: Option<(u16, String)>,
    /// Every name and value, end to end.
    text: Vec<u8>,
    /// Each change, with where in `text` its name starts, its value starts, and that ends.
    changes: Vec<(Change, [usize; 3])>,
    pub changes_response: bool,
}

/// As Envoy's stats count decisions.
#[derive(Clone, Copy)]
pub enum Outcome {
    Allowed,
    Denied,
    /// One of our own pages or documents.
    Served,
    /// Something was down, and the answer is a 5xx.
    Failed,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Metadata,
    /// An empty value removes the header.
    SetOnRequest,
    SetOnResponse,
    ReplaceOnResponse,
    AddToResponse,
}

impl Answer {
    pub(super) fn new(decision: Decision<'_>, request: &Request<'_>) -> Self {
        let outcome = match &decision.log.denial {
            _ if decision.is_allowed() => Outcome::Allowed,
            None => Outcome::Served,
            Some(_) if decision.status().is_server_error() => Outcome::Failed,
            Some(_) => Outcome::Denied,
        };
        let mut answer = Self {
            outcome,
            response: None,
            changes_response: false,
            text: Vec::with_capacity(384),
            changes: Vec::with_capacity(12),
        };
        decision.metadata().for_each(|(name, value)| answer.push(Change::Metadata, name, value));
        match decision.verdict {
            Verdict::Allow(allowed) => {
                let changes = allowed.changes();
                changes.set.iter().for_each(|(name, value)| answer.push(Change::SetOnRequest, name, value));
                // We see every header here, so one that is not there costs Envoy no call.
                for name in changes.remove.iter().filter(|name| request.headers.first(name).is_some()) {
                    answer.push(Change::SetOnRequest, name, "");
                }
                for (name, value) in &changes.for_client {
                    let change =
                        if name == "set-cookie" { Change::AddToResponse } else { Change::SetOnResponse };
                    answer.push(change, name, value);
                }
                for name in CDN_CACHE_HEADERS.iter().filter(|_| !changes.cookies.is_empty()) {
                    answer.push(Change::ReplaceOnResponse, name, "no-store");
                }
                changes
                    .cookies
                    .iter()
                    .for_each(|line| answer.push(Change::AddToResponse, "set-cookie", line));
            }
            Verdict::Respond(response) => {
                response
                    .headers
                    .iter()
                    .for_each(|(name, value)| answer.push(Change::AddToResponse, name, value));
                // Without a status of ours, Envoy would tell a gRPC client that its call succeeded.
                if request.is_grpc() && decision.log.denial.is_none() {
                    answer.push(Change::AddToResponse, "grpc-status", "2");
                }
                answer.response = Some((response.status.as_u16(), response.body));
            }
        }
        answer
    }

    /// For a decision that panicked.
    pub fn failure() -> Self {
        let mut decision = Decision::refusing(Reason::InternalError.because("the decision did not finish"));
        decision.add_grpc_status();
        Self::new(decision, &Request::default())
    }

    #[inline(never)]
    fn push(&mut self, change: Change, name: &str, value: &str) {
        let start = self.text.len();
        self.text.extend_from_slice(name.as_bytes());
        self.text.extend_from_slice(value.as_bytes());
        self.changes.push((change, [start, start + name.len(), self.text.len()]));
        self.changes_response |= !matches!(change, Change::Metadata | Change::SetOnRequest);
    }

    /// The names and values of one kind of change, in order.
    pub fn changes(&self, wanted: Change) -> impl Iterator<Item = (&[u8], &[u8])> {
        let of_kind = self.changes.iter().filter(move |(change, _)| *change == wanted);
        of_kind.filter_map(|&(_, [start, middle, end])| {
            Some((self.text.get(start..middle)?, self.text.get(middle..end)?))
        })
    }
}

/// Envoy checks nothing that a module sets, and would hand a line break on to the client. `ext_authz` has
/// `validate_mutations` for this.
pub(super) fn refuse_broken_headers(decision: &mut Decision<'_>, request: &Request<'_>) {
    let is_broken = |value: &str| memchr::memchr3(b'\r', b'\n', 0, value.as_bytes()).is_some();
    let has_one = match &decision.verdict {
        Verdict::Allow(allowed) => {
            let changes = allowed.changes();
            changes.lines().any(|(_, value)| is_broken(value))
                || changes.cookies.iter().any(|line| is_broken(line))
        }
        Verdict::Respond(response) => response.headers.iter().any(|(_, value)| is_broken(value)),
    };
    if has_one {
        let denial = Reason::InternalError.because("a header of the answer has a line break in it");
        decision.verdict = Verdict::Respond(denial.problem_for(request.id));
        decision.log.denial = Some(denial);
    }
}
