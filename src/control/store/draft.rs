//! A write before it is stored: changes to a private copy of the state.

use std::sync::Arc;

use super::objects::{Item, Kind, Object, hash, revocation_id};
use super::state::{Change, State};
use crate::control::problem::Problem;
use crate::policy::{Revocation, SESSION_ID_LIFETIME};
use crate::snapshot::Snapshot;

pub struct Draft {
    pub state: State,
    /// With the stored bindings as they were before this write.
    pub snapshot: Arc<Snapshot>,
    pub now: u64,
    pub changes: Vec<Change>,
    /// The ids of the users whose details go.
    pub erased_users: Vec<String>,
    pub warnings: Vec<String>,
    pub session_id_lifetime: std::time::Duration,
    revision: i64,
}

impl Draft {
    pub fn new(state: State, snapshot: Arc<Snapshot>, revision: i64) -> Self {
        Self {
            state,
            snapshot,
            now: crate::clock::millis(crate::clock::now()),
            changes: Vec::new(),
            erased_users: Vec::new(),
            warnings: Vec::new(),
            session_id_lifetime: SESSION_ID_LIFETIME,
            revision,
        }
    }

    pub fn find<T: Kind>(&self, id: &str) -> Result<&Arc<T>, Problem> {
        self.state.get(id).ok_or_else(|| Problem::not_found(T::NAME, id))
    }

    /// Ids sort in the order of their making.
    pub fn new_id(&self, prefix: &str) -> Result<String, Problem> {
        let random = crate::session::random_text()?;
        Ok(format!("{prefix}{:010x}{:.10}", self.revision, hash(&random)))
    }

    pub fn item<T>(&self, id: String, value: T) -> Item<T> {
        Item { id, created_at: self.now, value }
    }

    pub fn put(&mut self, id: &str, object: impl Kind) {
        self.set(id, Some(object.into_object()));
    }

    /// Setting what is already there is no change, so it is neither stored nor audited.
    pub fn set(&mut self, id: &str, object: Option<Object>) {
        if self.state.object(id) == object.as_ref() {
            return;
        }
        let change = Change { id: id.into(), object };
        self.state.change(&change);
        self.changes.push(change);
    }

    /// Gives a provider's session id its lifetime. Anything else keeps the expiry that it has, or none.
    pub fn with_expiry(&self, entry: Revocation) -> Revocation {
        let end = entry.revoked_at.saturating_add(self.session_id_lifetime.as_secs() * 1000);
        Revocation { expires_at: entry.expires_at.or(entry.session_id.as_ref().map(|_| end)), ..entry }
    }

    /// Revoking the same thing again updates its one entry.
    pub fn revoke(&mut self, entry: Revocation) -> Revocation {
        let (id, mut entry) = (revocation_id(&entry), self.with_expiry(entry));
        if let Some(earlier) = self.state.get::<Revocation>(&id) {
            entry = entry.merged_with(earlier);
        }
        self.put(&id, entry.clone());
        entry
    }
}
