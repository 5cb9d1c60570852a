//! What must not be lost when the store goes back to an older copy.

use crate::control::store::draft::Draft;
use crate::control::store::objects::{Object, Token};
use crate::control::store::state::State;
use crate::policy::Revocation;

/// Makes the older copy in `draft` refuse everyone whom `known` refused. `known` was current at `synced_at`.
pub fn restore_refusals(draft: &mut Draft, known: &State, synced_at: u64) {
    let now = draft.now;
    for entry in known.all::<Revocation>().filter(|entry| !entry.has_expired(now)) {
        draft.revoke(Revocation::clone(entry));
    }
    for (id, entry) in known.disabled_users() {
        draft.set(id, Some(Object::DisabledUser(entry.clone())));
    }
    // A token that this node should have known and does not was withdrawn. Another node may have made newer ones.
    let known_revision = known.cursor.as_ref().map(|cursor| cursor.revision);
    let was_withdrawn = |token: &Token| {
        !known.has(&token.id) && token.revision() <= known_revision && token.created_at <= synced_at
    };
    let withdrawn = draft.state.all::<Token>().filter(|token| was_withdrawn(token));
    for id in withdrawn.map(|token| token.id.clone()).collect::<Vec<_>>() {
        draft.set(&id, None);
    }
}
