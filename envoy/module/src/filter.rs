//! One request's way through the filter. Only `State::Allowed` lets Envoy go on.

use std::cell::Cell;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use engine::embedded::{self, Answer, Change, Decider, HeaderLine, Outcome, Pending, Question};
pub use engine::embedded::{RouteSettings as Route, stop_all as stop};
use smallvec::SmallVec;

use crate::abi::{self, Attribute, Counter, Flow, Headers, Level, Scheduler, Setup, Stream};

/// The same as behind `ext_authz`, so that access logs and rate limits need no change.
const NAMESPACE: &str = "envoy.filters.http.ext_authz";

#[derive(Clone, Copy)]
pub struct Config {
    /// `None` under `envoy --mode validate`, which serves nothing.
    decider: Option<&'static Decider>,
    counters: [Counter; 4],
}

impl Config {
    pub fn new(envoy: &Setup, path: &[u8]) -> Result<Self, String> {
        if path.trim_ascii().is_empty() || path.starts_with(b"{") {
            return Err("`filter_config` must be a StringValue that holds the path of portcullis.yaml".into());
        }
        let path = Path::new(std::ffi::OsStr::from_bytes(path.trim_ascii()));
        let (decider, warnings) = match envoy.is_validation() {
            true => (None, embedded::validate(path)?),
            false => embedded::open(path).map(|(decider, warnings)| (Some(decider), warnings))?,
        };
        abi::log(Level::Warning, &warnings);
        let counters = ["allowed", "denied", "served", "failed"]
            .map(|outcome| envoy.define_counter(&format!("portcullis.{outcome}")));
        Ok(Self { decider, counters })
    }

    fn counter(&self, outcome: Outcome) -> Counter {
        let [allowed, denied, served, failed] = self.counters;
        match outcome {
            Outcome::Allowed => allowed,
            Outcome::Denied => denied,
            Outcome::Served => served,
            Outcome::Failed => failed,
        }
    }
}

/// Envoy can call a hook from inside another, so the state is never borrowed across a call to it.
pub struct Filter {
    config: Config,
    state: Cell<State>,
}

#[derive(Default)]
enum State {
    /// Not yet decided, or refused.
    #[default]
    Closed,
    /// It collects a body of at most this many bytes.
    Buffering(u64),
    Waiting(Waiting),
    /// With the answer, while that still has headers for the response.
    Allowed(Option<Box<Answer>>),
}

/// What is to be done once Envoy's request has been read.
enum Next {
    CarryOut(Answer),
    /// The answer will come to `scheduled`.
    Wait,
    /// The decision reads a body of at most this many bytes.
    Buffer(u64),
}

impl Filter {
    pub fn new(config: &Config) -> Self {
        Self { config: *config, state: Cell::default() }
    }

    pub fn request_headers(&self, stream: Stream<'_>, is_last: bool) -> Flow {
        let next = with_question(&stream, |question| {
            #[cfg(debug_assertions)]
            assert!(
                question.headers.iter().all(|(name, _)| *name != "x-portcullis-panic"),
                "a test asked for this"
            );
            if !is_last && !question.is_upgrade() {
                if let Some(limit) = self.config.decider.and_then(|decider| decider.body_limit(question)) {
                    return Next::Buffer(limit);
                }
                // Should a reload make the decision read the body after all, it must not take it for empty.
                question.has_cut_body = true;
            }
            self.ask(&stream, question)
        });
        self.go_on(stream, next)
    }

    /// Also for the trailers, which end a body too.
    pub fn request_body(&self, stream: Stream<'_>, is_last: bool) -> Flow {
        let state = self.state.take();
        let flow = match state {
            State::Buffering(limit) if is_last || stream.body_length() > limit => {
                let body = stream.body();
                let next = with_question(&stream, |question| {
                    self.ask(&stream, &Question { body: &body, has_cut_body: !is_last, ..*question })
                });
                return self.go_on(stream, next);
            }
            State::Buffering(_) => Flow::Buffer,
            State::Closed | State::Waiting(_) => Flow::Pause,
            State::Allowed(_) => Flow::Continue,
        };
        self.state.set(state);
        flow
    }

    fn ask(&self, stream: &Stream<'_>, question: &Question<'_>) -> Next {
        let Some(decider) = self.config.decider else { return Next::CarryOut(Answer::failure()) };
        if let Some(answer) = decider.answer_now(question) {
            return Next::CarryOut(answer);
        }
        let Some(scheduler) = stream.scheduler() else { return Next::CarryOut(Answer::failure()) };
        self.state.set(State::Waiting(Waiting::start(decider, question, scheduler)));
        Next::Wait
    }

    fn go_on(&self, mut stream: Stream<'_>, next: Next) -> Flow {
        match next {
            Next::CarryOut(answer) => self.carry_out(stream, answer).map_or(Flow::Pause, |_| Flow::Continue),
            Next::Wait => Flow::Pause,
            Next::Buffer(limit) => {
                stream.raise_buffer_limit(limit + 1);
                self.state.set(State::Buffering(limit));
                Flow::Buffer
            }
        }
    }

    pub fn scheduled(&self, stream: Stream<'_>) -> Flow {
        match self.state.take() {
            State::Waiting(waiting) => {
                let answer = waiting.mailbox.lock().answer.take().unwrap_or_else(Answer::failure);
                drop(waiting);
                self.carry_out(stream, answer).into_iter().for_each(Stream::resume);
            }
            other => self.state.set(other),
        }
        Flow::Pause
    }

    /// Gives the stream back if the request may go on.
    fn carry_out<'h>(&self, mut stream: Stream<'h>, answer: Answer) -> Option<Stream<'h>> {
        stream.count(self.config.counter(answer.outcome));
        stream.set_metadata(NAMESPACE, answer.changes(Change::Metadata));
        if let Some((status, body)) = &answer.response {
            self.state.set(State::Closed);
            stream.respond(*status, answer.changes(Change::AddToResponse), body, "portcullis_denied");
            return None;
        }
        answer
            .changes(Change::SetOnRequest)
            .for_each(|(name, value)| stream.set_header(Headers::Request, name, value));
        self.state.set(State::Allowed(answer.changes_response.then(|| answer.into())));
        Some(stream)
    }

    pub fn response_headers(&self, mut stream: Stream<'_>) -> Flow {
        match self.state.take() {
            State::Allowed(answer) => {
                self.state.set(State::Allowed(None));
                answer.iter().for_each(|answer| change_response(&mut stream, answer));
            }
            // Envoy is answering by itself, as after a timeout, so a decision under way is of no more use.
            State::Closed | State::Buffering(_) | State::Waiting(_) => {}
        }
        Flow::Continue
    }

    /// After a panic.
    pub fn fail(&self, stream: Stream<'_>) {
        self.carry_out(stream, Answer::failure());
    }
}

fn with_question(stream: &Stream<'_>, read: impl FnOnce(&mut Question<'_>) -> Next) -> Next {
    let mut lines = SmallVec::<[HeaderLine<'_>; abi::USUAL_HEADERS]>::new();
    stream.each_header(Headers::Request, |name, value| lines.push(embedded::header_line(name, value)));
    let route = stream.route();
    let address = match route.is_some_and(|route| route.proxy_protocol) {
        true => stream.attribute(Attribute::SourceAddress),
        false => stream.peer_address(),
    };
    let mut question = Question { headers: &lines, address, route, ..Question::default() };
    if let Some(has_certificate) = stream.has_client_certificate() {
        question.server_name = stream.attribute(Attribute::ServerName);
        question.destination = stream.attribute(Attribute::LocalUri);
        if has_certificate {
            question.certificate_digest = stream.attribute(Attribute::PeerCertificateDigest);
        }
        // In the order in which `ext_authz` tries them.
        let names = [Attribute::PeerUri, Attribute::PeerDnsName, Attribute::PeerSubject];
        let mut names = names.into_iter().filter(|_| has_certificate).map(|name| stream.attribute(name));
        question.source = names.find(|name| !name.is_empty()).unwrap_or_default();
    }
    read(&mut question)
}

fn change_response(stream: &mut Stream<'_>, answer: &Answer) {
    answer
        .changes(Change::SetOnResponse)
        .for_each(|(name, value)| stream.set_header(Headers::Response, name, value));
    for (name, value) in answer.changes(Change::ReplaceOnResponse) {
        let mut is_present = false;
        stream.each_header(Headers::Response, |present, _| is_present |= present == name);
        if is_present {
            stream.set_header(Headers::Response, name, value);
        }
    }
    answer
        .changes(Change::AddToResponse)
        .for_each(|(name, value)| stream.add_header(Headers::Response, name, value));
}

/// A decision on the engine's threads. Once this is dropped, nothing wakes the worker again.
struct Waiting {
    mailbox: Mailbox,
    _decision: Pending,
}

#[derive(Clone)]
struct Mailbox(Arc<Mutex<Mail>>);

struct Mail {
    scheduler: Option<Scheduler>,
    answer: Option<Answer>,
}

impl Mailbox {
    fn lock(&self) -> MutexGuard<'_, Mail> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Waiting {
    fn start(decider: &Decider, question: &Question<'_>, scheduler: Scheduler) -> Self {
        let mailbox = Mailbox(Arc::new(Mutex::new(Mail { scheduler: Some(scheduler), answer: None })));
        let theirs = mailbox.clone();
        let deliver = move |answer| {
            let mut mail = theirs.lock();
            mail.answer = Some(answer);
            mail.scheduler.iter().for_each(Scheduler::wake);
        };
        Self { _decision: decider.answer_later(question, deliver), mailbox }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.mailbox.lock().scheduler = None;
    }
}
