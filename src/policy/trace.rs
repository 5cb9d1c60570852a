//! The steps of one decision, for `explain` and `test`.

use super::rank::Rank;

/// When it is off, a step costs one branch: its text is never made.
#[derive(Default)]
pub struct Trace(Option<Box<Notes>>);

#[derive(Default)]
struct Notes {
    steps: Vec<(&'static str, String)>,
    reached: Vec<Rank>,
    facts: serde_json::Map<String, serde_json::Value>,
}

/// Keeps the code that writes a note out of the code that every request runs.
#[cold]
#[inline(never)]
fn rarely(write: impl FnOnce()) {
    write();
}

impl Trace {
    pub fn on() -> Self {
        Self(Some(Box::default()))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn note(&mut self, step: &'static str, text: impl FnOnce() -> String) {
        if let Some(notes) = &mut self.0 {
            rarely(|| notes.steps.push((step, text())));
        }
    }

    /// Keeps something for programs to read, such as the route.
    pub fn establish(&mut self, name: &str, value: impl FnOnce() -> serde_json::Value) {
        if let Some(notes) = &mut self.0 {
            rarely(|| drop(notes.facts.insert(name.into(), value())));
        }
    }

    pub fn fact(&self, name: &str) -> Option<&serde_json::Value> {
        self.0.as_ref()?.facts.get(name)
    }

    pub(super) fn reach(&mut self, rank: Rank) {
        if let Some(notes) = &mut self.0 {
            notes.reached.push(rank);
        }
    }

    pub fn steps(&self) -> &[(&'static str, String)] {
        self.0.as_ref().map_or(&[], |notes| &notes.steps)
    }

    /// The policies that a reading of the path picked.
    pub fn reached(&self) -> &[Rank] {
        self.0.as_ref().map_or(&[], |notes| &notes.reached)
    }
}
