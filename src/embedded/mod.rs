//! Portcullis inside Envoy: the transport behind the dynamic module in `envoy/module`.
//!
//! This is not public API. It exists for that crate alone, and changes with it.

mod answer;
mod engines;
mod question;

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

pub use answer::{Answer, Change, Outcome};
pub use engines::{open, stop_all, validate};
pub use question::{Question, RouteSettings};

pub use crate::request::{HeaderLine, header_line};

use crate::gate::Gate;
use crate::waiting::without_waiting;

/// The way to the engine of one configuration file.
pub struct Decider {
    gate: Arc<Gate>,
    runtime: Handle,
}

/// A decision on the engine's threads. Dropping this gives it up.
pub struct Pending {
    _task: AbortOnDropHandle<()>,
}

impl Decider {
    /// How much of the request's body its decision reads, if any.
    pub fn body_limit(&self, question: &Question<'_>) -> Option<u64> {
        self.gate.body_limit(&question.request())
    }

    /// Decides on this thread. `None` if that would mean waiting, or running a script.
    pub fn answer_now(&self, question: &Question<'_>) -> Option<Answer> {
        let _for_timers = self.runtime.enter();
        without_waiting(answer(&self.gate, question))
    }

    /// `deliver` is called once, from any thread. It gets a refusal if the decision panics or is given up.
    pub fn answer_later(
        &self,
        question: &Question<'_>,
        deliver: impl FnOnce(Answer) + Send + 'static,
    ) -> Pending {
        let (gate, question, mut delivery) = (self.gate.clone(), question.keep(), Delivery(Some(deliver)));
        let task = self.runtime.spawn(async move {
            let lines = question.lines();
            let answer = answer(&gate, &question.with(&lines)).await;
            delivery.send(|| answer);
        });
        Pending { _task: AbortOnDropHandle::new(task) }
    }
}

async fn answer(gate: &Gate, question: &Question<'_>) -> Answer {
    let request = question.request();
    let check = |decision: &mut crate::gate::Decision<'_>| answer::refuse_broken_headers(decision, &request);
    gate.answer_adapted(&request, check, |decision| Answer::new(decision, &request)).await
}

struct Delivery<F: FnOnce(Answer)>(Option<F>);

impl<F: FnOnce(Answer)> Delivery<F> {
    fn send(&mut self, answer: impl FnOnce() -> Answer) {
        if let Some(deliver) = self.0.take() {
            deliver(answer());
        }
    }
}

impl<F: FnOnce(Answer)> Drop for Delivery<F> {
    fn drop(&mut self) {
        self.send(Answer::failure);
    }
}
