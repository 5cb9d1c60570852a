//! The identifiers of all protected resources, which keep one resource's tokens out of the others (RFC 8707).

use std::borrow::Cow;

use crate::counted::CountedSet;

#[derive(Clone, Default)]
pub struct ResourceIdentifiers(CountedSet);

impl ResourceIdentifiers {
    pub fn insert(&mut self, identifier: &str) {
        self.0.insert(&normalize(identifier));
    }

    pub fn remove(&mut self, identifier: &str) {
        self.0.remove(&normalize(identifier));
    }

    pub fn are_same(identifier: &str, other: &str) -> bool {
        normalize(identifier) == normalize(other)
    }

    /// Whether `audience` identifies some resource other than `own`.
    pub(super) fn is_foreign(&self, audience: &str, own: Option<&str>) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let audience = normalize(audience);
        self.0.contains(&audience) && own.is_none_or(|own| normalize(own) != audience)
    }
}

/// Clients and providers add or drop a final slash and change the case, and still mean the same server.
fn normalize(identifier: &str) -> Cow<'_, str> {
    let trimmed = identifier.trim_end_matches('/');
    match trimmed.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => trimmed.to_ascii_lowercase().into(),
        false => trimmed.into(),
    }
}
