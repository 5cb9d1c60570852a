//! Which objects the latest updates touched, so that a follower can be sent those alone.

use std::collections::{BTreeSet, VecDeque};

use crate::control::store::state::{Cursor, Update};

/// A follower that is further behind gets everything.
const REMEMBERED_IDS: usize = 4096;

/// Only ids are kept. The objects themselves would be kept once for each write to them.
#[derive(Default)]
pub struct History {
    /// The cursor that each update started from, and the ids that it touched.
    updates: VecDeque<(String, Vec<String>)>,
    weight: usize,
}

impl History {
    pub fn record(&mut self, from: Option<&Cursor>, update: &Update) {
        let Some(from) = from.filter(|_| !update.is_complete) else {
            *self = Self::default();
            return;
        };
        self.weight += update.changes.len() + 1;
        self.updates.push_back((from.to_string(), update.ids().map(String::from).collect()));
        while self.weight > REMEMBERED_IDS
            && let Some((_, oldest)) = self.updates.pop_front()
        {
            self.weight -= oldest.len() + 1;
        }
    }

    /// `None` if the cursor is not among those remembered.
    pub fn touched_since(&self, cursor: &str) -> Option<BTreeSet<&str>> {
        let start = self.updates.iter().rposition(|(from, _)| from == cursor)?;
        Some(self.updates.range(start..).flat_map(|(_, ids)| ids).map(String::as_str).collect())
    }
}
