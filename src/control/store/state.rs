//! Every stored object, in memory, and the updates that bring one copy in line with another.

use std::sync::Arc;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use super::index::Index;
use super::objects::{Account, Binding, Grant, Kind, Object, Provider, Scope, USER_PREFIX};
use crate::policy::{Revocation, Revocations};

pub const FOLLOWERS_ACCOUNT: &str = "acc_followers";

/// The followers' feed and the cache file hold this, so it is a stored format.
#[derive(Clone, Deserialize, Serialize)]
pub struct Update {
    pub cursor: Cursor,
    /// It replaces all that was known, rather than adding to it.
    pub is_complete: bool,
    pub changes: Vec<Change>,
}

impl Update {
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.changes.iter().map(|change| change.id.as_str())
    }
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Change {
    pub id: String,
    /// `None` deletes.
    pub object: Option<Object>,
}

/// A point in the store's history.
#[derive(Clone, Default, Deserialize, PartialEq, Serialize)]
pub struct Cursor {
    pub revision: i64,
    pub stamp: String,
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}-{}", self.revision, self.stamp)
    }
}

/// Cheap to clone.
#[derive(Clone)]
pub struct State {
    /// `None` until there has been an update.
    pub cursor: Option<Cursor>,
    pub revocations: Revocations,
    index: Index,
    objects: RedBlackTreeMapSync<String, Object>,
}

impl Default for State {
    fn default() -> Self {
        let id = String::from(FOLLOWERS_ACCOUNT);
        let grant = Grant { scopes: vec![Scope::ReadFeed, Scope::Revoke], limits: None };
        let followers = Account::new(id.clone(), 0, "followers".into(), None, grant);
        Self {
            cursor: None,
            revocations: Revocations::default(),
            index: Index::default(),
            objects: RedBlackTreeMapSync::new_sync().insert(id, followers.into_object()),
        }
    }
}

impl State {
    pub fn has(&self, id: &str) -> bool {
        self.objects.contains_key(id)
    }

    pub fn get<T: Kind>(&self, id: &str) -> Option<&Arc<T>> {
        T::within(self.objects.get(id)?)
    }

    pub fn all<'a, T: Kind + 'a>(&'a self) -> impl Iterator<Item = &'a Arc<T>> {
        let from_first = self.objects.range(T::PREFIX.to_owned()..);
        from_first.map_while(|(_, object)| T::within(object))
    }

    pub fn object(&self, id: &str) -> Option<&Object> {
        self.objects.get(id)
    }

    pub fn count(&self) -> usize {
        self.objects.size()
    }

    /// How many of the database's objects last beyond `time`.
    pub fn count_lasting(&self, time: u64) -> usize {
        let built_in = 1;
        self.count() - built_in - self.all::<Revocation>().filter(|entry| entry.has_expired(time)).count()
    }

    pub fn disabled_users(&self) -> impl Iterator<Item = (&String, &Arc<Revocation>)> {
        self.objects.range(USER_PREFIX.to_owned()..).map_while(|(id, object)| match object {
            Object::DisabledUser(entry) => Some((id, entry)),
            _ => None,
        })
    }

    /// The id of the provider that an object is or belongs to.
    pub fn provider_of(&self, id: &str) -> Option<&str> {
        match self.objects.get(id)? {
            Object::Provider(provider) => Some(&provider.id),
            Object::Binding(binding) => Some(&binding.provider_id),
            Object::Revocation(entry) => entry
                .provider_id
                .as_deref()
                .or_else(|| Some(&self.get::<Binding>(entry.binding_id.as_ref()?)?.provider_id)),
            _ => None,
        }
    }

    pub fn provider_named(&self, name: &str) -> Option<&Arc<Provider>> {
        self.get(self.index.provider_named(name)?)
    }

    /// By its hostname, as `parse_hostname` spells it.
    pub fn binding_for(&self, hostname: &str) -> Option<&Arc<Binding>> {
        self.get(self.index.binding_for(hostname)?)
    }

    /// The binding that has this policy or role.
    pub fn binding_holding(&self, member_id: &str) -> Option<&Arc<Binding>> {
        self.get(self.index.binding_holding(member_id)?)
    }

    pub fn bindings_of<'a>(&'a self, provider_id: &'a str) -> impl Iterator<Item = &'a Arc<Binding>> {
        self.index.bindings_of(provider_id).filter_map(|id| self.get(id))
    }

    pub fn apply(&mut self, update: &Update) {
        if update.is_complete {
            *self = Self::default();
        }
        update.changes.iter().for_each(|change| self.change(change));
        self.cursor = Some(update.cursor.clone());
    }

    pub fn change(&mut self, Change { id, object }: &Change) {
        let earlier = self.objects.get(id).cloned();
        match object {
            Some(object) => self.objects.insert_mut(id.clone(), object.clone()),
            None => drop(self.objects.remove_mut(id)),
        }
        for (object, is_present) in
            earlier.iter().map(|old| (old, false)).chain(object.iter().map(|new| (new, true)))
        {
            match object {
                Object::Provider(_) | Object::Binding(_) => self.index.set(object, is_present),
                Object::Revocation(entry) => self.revocations.set(entry, is_present),
                Object::DisabledUser(user) => self.revocations.set_disabled(user, is_present),
                Object::Account(_) => {
                    let accounts: Vec<_> = self.all::<Account>().cloned().collect();
                    self.revocations
                        .reserve_emails(accounts.iter().filter_map(|account| account.email.as_ref()));
                }
                Object::Token(_) => {}
            }
        }
    }

    /// Every node drops expired revocations by its own clock, so this is not replicated.
    pub fn drop_expired(&mut self, now: u64) {
        let expired = self.all::<Revocation>().filter(|entry| entry.has_expired(now));
        let ids: Vec<String> = expired.map(|entry| super::objects::revocation_id(entry)).collect();
        ids.into_iter().for_each(|id| self.change(&Change { id, object: None }));
    }

    pub fn as_update(&self) -> Update {
        let changes =
            self.objects.iter().map(|(id, object)| Change { id: id.clone(), object: Some(object.clone()) });
        Update {
            cursor: self.cursor.clone().unwrap_or_default(),
            is_complete: true,
            changes: changes.collect(),
        }
    }
}
