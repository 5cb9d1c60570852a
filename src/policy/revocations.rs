//! Revoked users, sessions and groups, and disabled users. A lookup costs the same however many there are.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use rpds::HashTrieMapSync;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Binding;
use crate::identity::Identity;
use crate::reply::{Denial, Reason};

/// For a provider's session id. Tokens that carry one say nothing in advance of how long they last.
pub const SESSION_ID_LIFETIME: Duration = Duration::from_hours(30 * 24);

/// A stored format. It names one user, subject, session or group; the rest narrows it.
#[derive(Clone, Default, Deserialize, PartialEq, schemars::JsonSchema, Serialize)]
#[serde(default)]
pub struct Revocation {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<String>,
    /// An address by which the user is known too, if we believe it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// The name by which `user_id` was looked up. As a user id it counts too, at every issuer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    /// The `sub` claim, whichever claim names the user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group_id: Option<String>,
    /// An issuer's name, and its `iss`, which another entry of `issuers` may share.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iss: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider_id: Option<String>,
    /// A binding's id and its hostname. Either counts, so it holds after a renaming or a move to the file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub binding_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hostname: Option<String>,
    /// A hash of the logout token that made this entry, by which a replay of it is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logout_digest: Option<String>,
    /// Times are milliseconds since 1970.
    pub revoked_at: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
}

impl Revocation {
    pub fn has_expired(&self, now: u64) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }

    /// Whether it has the shape that a sign-out or a back-channel logout gives.
    pub fn is_ending(&self) -> bool {
        let names_one = match (&self.session_id, &self.subject) {
            (Some(_), None) => true,
            (None, Some(_)) => self.issuer.is_some(),
            _ => false,
        };
        names_one && self.provider_id.is_none() && self.binding_id.is_none()
    }

    /// An entry that refuses all that either of two entries for the same name refuses, for as long.
    pub fn merged_with(self, earlier: &Self) -> Self {
        let is_later = self.revoked_at > earlier.revoked_at;
        Self {
            revoked_at: self.revoked_at.max(earlier.revoked_at),
            expires_at: self.expires_at.zip(earlier.expires_at).map(|(one, other)| one.max(other)),
            logout_digest: if is_later { self.logout_digest } else { earlier.logout_digest.clone() },
            email: self.email.or_else(|| earlier.email.clone()),
            alias: self.alias.or_else(|| earlier.alias.clone()),
            iss: self.iss.or_else(|| earlier.iss.clone()),
            hostname: self.hostname.or_else(|| earlier.hostname.clone()),
            ..self
        }
    }

    /// Whether this sign-out or logout is one that `earlier` already stands for.
    pub fn repeats(&self, earlier: &Self) -> bool {
        const HOUR: u64 = 3_600_000;
        match (self.expires_at, earlier.expires_at) {
            _ if self.session_id.is_none() => {
                self.logout_digest.is_some() && self.logout_digest == earlier.logout_digest
            }
            // A session is refused whatever its age, so only the expiry could gain anything.
            (Some(end), Some(earlier_end)) => {
                end.saturating_sub(earlier_end)
                    <= self.revoked_at.saturating_sub(earlier.revoked_at).min(HOUR)
            }
            _ => self.revoked_at < earlier.revoked_at.saturating_add(HOUR) && earlier.expires_at.is_none(),
        }
    }

    fn is_from_issuer_of(&self, identity: &Identity) -> bool {
        let has_same_iss = || {
            self.iss
                .as_deref()
                .is_some_and(|iss| identity.claims().get("iss").is_some_and(|claim| claim == iss))
        };
        self.issuer.as_deref().is_none_or(|name| name == &*identity.issuer || has_same_iss())
    }

    /// Whether it is about the user with this id and address. `is_from_issuer` says whether its issuer is theirs.
    pub fn names_user(
        &self,
        id: &str,
        email: Option<&str>,
        is_from_issuer: impl FnOnce(&Self) -> bool,
    ) -> bool {
        let is_id = |name: &Option<String>| name.as_ref().is_some_and(|name| user_key(name) == user_key(id));
        let is_email =
            self.email.as_ref().zip(email).is_some_and(|(ours, theirs)| lower(ours) == lower(theirs));
        is_id(&self.alias) || ((is_id(&self.user_id) || is_email) && is_from_issuer(self))
    }

    fn covers(&self, identity: &Identity, binding: Option<&Binding>) -> bool {
        self.is_from_issuer_of(identity) && self.holds_for(identity, binding)
    }

    /// Whether it holds for a credential of this age, on this binding.
    fn holds_for(&self, identity: &Identity, binding: Option<&Binding>) -> bool {
        let stored = binding.and_then(|binding| binding.stored_as.as_ref());
        let is_binding = |id: &String| {
            stored.is_some_and(|stored| stored.binding_id == *id)
                || binding.is_some_and(|binding| self.hostname.as_ref() == Some(&binding.hostname))
        };
        // A refresh gives a revoked session new tokens, so for a session their age does not matter.
        (self.session_id.is_some() || identity.issued_at <= self.revoked_at)
            && self
                .provider_id
                .as_ref()
                .is_none_or(|id| stored.is_some_and(|stored| stored.provider_id == *id))
            && self.binding_id.as_ref().is_none_or(is_binding)
    }
}

/// A user id as it is compared. One that is an e-mail address counts in any letter case, and no other does.
pub fn user_key(id: &str) -> Cow<'_, str> {
    if is_address(id) { lower(id) } else { id.into() }
}

fn lower(text: &str) -> Cow<'_, str> {
    if text.chars().any(char::is_uppercase) { text.to_lowercase().into() } else { text.into() }
}

pub fn is_address(name: &str) -> bool {
    name.split_once('@').is_some_and(|(mailbox, domain)| !mailbox.is_empty() && !domain.is_empty())
}

/// Persistent maps: a change copies a few nodes, and earlier snapshots keep what they had.
#[derive(Clone, Default)]
pub struct Revocations {
    users: ByUser,
    subjects: ByName,
    sessions: ByName,
    groups: ByName,
    disabled_users: ByUser,
    /// Those of service accounts, in lower case.
    reserved_emails: rpds::HashTrieSetSync<String>,
}

#[derive(Clone, Default)]
struct ByName(HashTrieMapSync<String, Vec<Arc<Revocation>>, foldhash::fast::RandomState>);

impl ByName {
    fn has(&self, name: Option<&str>, counts: impl Fn(&Revocation) -> bool) -> bool {
        !self.0.is_empty()
            && name
                .and_then(|name| self.0.get(name))
                .is_some_and(|entries| entries.iter().any(|entry| counts(entry)))
    }

    fn set(&mut self, name: Option<&str>, entry: &Arc<Revocation>, is_present: bool) {
        let Some(name) = name else { return };
        let others = self.0.get(name).into_iter().flatten().filter(|other| !Arc::ptr_eq(other, entry));
        match others.chain(is_present.then_some(entry)).cloned().collect::<Vec<_>>() {
            entries if entries.is_empty() => drop(self.0.remove_mut(name)),
            entries => self.0.insert_mut(name.into(), entries),
        }
    }
}

#[derive(Clone, Default)]
struct ByUser {
    ids: ByName,
    emails: ByName,
}

impl ByUser {
    fn has(&self, id: &str, email: Option<&str>, counts: impl Fn(&Revocation) -> bool) -> bool {
        (!self.ids.0.is_empty() && self.ids.has(Some(&user_key(id)), &counts))
            || (!self.emails.0.is_empty() && self.emails.has(email.map(lower).as_deref(), &counts))
    }

    fn set(&mut self, entry: &Arc<Revocation>, is_present: bool) {
        for id in [&entry.user_id, &entry.alias].into_iter().flatten() {
            self.ids.set(Some(&user_key(id)), entry, is_present);
        }
        self.emails.set(entry.email.as_deref().map(lower).as_deref(), entry, is_present);
    }
}

impl Revocations {
    /// `own_session` is the id in our cookie, beside which the identity may have its provider's.
    /// Without a binding, as in the console, only the entries that hold everywhere count.
    pub fn check(
        &self,
        identity: &Identity,
        own_session: Option<&str>,
        binding: Option<&Binding>,
    ) -> Result<(), Denial> {
        if self.is_empty() { Ok(()) } else { self.check_each_kind(identity, own_session, binding) }
    }

    fn is_empty(&self) -> bool {
        let Self { users, subjects, sessions, groups, disabled_users, reserved_emails } = self;
        let has_nobody = |ByUser { ids, emails }: &ByUser| ids.0.is_empty() && emails.0.is_empty();
        [users, disabled_users].into_iter().all(has_nobody)
            && [subjects, sessions, groups].iter().all(|entries| entries.0.is_empty())
            && reserved_emails.is_empty()
    }

    #[inline(never)]
    fn check_each_kind(
        &self,
        identity: &Identity,
        own_session: Option<&str>,
        binding: Option<&Binding>,
    ) -> Result<(), Denial> {
        let (user, email) = (identity.user.as_str(), identity.email.as_deref());
        let is_from_issuer = |entry: &Revocation| entry.is_from_issuer_of(identity);
        if self.is_disabled(user, email, is_from_issuer) {
            return Err(Reason::UserDisabled.because("the user is disabled"));
        }
        let is_reserved = |email: &str| self.reserved_emails.contains(&email.to_lowercase());
        if !self.reserved_emails.is_empty() && email.is_some_and(is_reserved) {
            return Err(Reason::UserDisabled.because("the identity has a service account's e-mail address"));
        }
        let covers = |entry: &Revocation| entry.covers(identity, binding);
        let subject = || identity.claims().get("sub").and_then(Value::as_str);
        let covers_user = |entry: &Revocation| {
            entry.names_user(user, email, is_from_issuer) && entry.holds_for(identity, binding)
        };
        if self.users.has(user, email, covers_user)
            || (!self.subjects.0.is_empty() && self.subjects.has(subject(), covers))
        {
            return Err(Reason::Revoked.because("the user was revoked after this credential was issued"));
        }
        if self.sessions.has(own_session, covers) || self.sessions.has(identity.session_id.as_deref(), covers)
        {
            return Err(Reason::Revoked.because("the session was revoked"));
        }
        // The user may be in any of these.
        if identity.has_partial_groups && self.groups.0.values().flatten().any(|entry| covers(entry)) {
            return Err(Reason::Revoked
                .because("a group was revoked, and the session holds only some of the user's groups"));
        }
        match identity.groups.iter().flatten().find(|group| self.groups.has(Some(group), covers)) {
            Some(group) => Err(Reason::Revoked
                .because(format!("the group `{group}` was revoked after this credential was issued"))),
            None => Ok(()),
        }
    }

    pub fn is_disabled(
        &self,
        id: &str,
        email: Option<&str>,
        is_from_issuer: impl Fn(&Revocation) -> bool,
    ) -> bool {
        self.disabled_users.has(id, email, |entry| entry.names_user(id, email, &is_from_issuer))
    }

    pub fn has_session(&self, id: &str) -> bool {
        self.sessions.has(Some(id), |entry| {
            entry.provider_id.is_none() && entry.binding_id.is_none() && entry.issuer.is_none()
        })
    }

    pub fn set(&mut self, entry: &Arc<Revocation>, is_present: bool) {
        self.users.set(entry, is_present);
        self.subjects.set(entry.subject.as_deref(), entry, is_present);
        self.sessions.set(entry.session_id.as_deref(), entry, is_present);
        self.groups.set(entry.group_id.as_deref(), entry, is_present);
    }

    pub fn set_disabled(&mut self, user: &Arc<Revocation>, is_present: bool) {
        self.disabled_users.set(user, is_present);
    }

    pub fn reserve_emails<'a>(&mut self, emails: impl Iterator<Item = &'a String>) {
        self.reserved_emails = emails.map(|email| email.to_lowercase()).collect();
    }
}
