//! Ways to find providers and bindings other than by id, so that no write has to look at them all.

use rpds::{HashTrieMapSync, RedBlackTreeSetSync};

use super::objects::{Binding, Object};

#[derive(Clone, Default)]
pub struct Index {
    /// From a provider's name, or a binding's hostname, to its id.
    providers: HashTrieMapSync<String, String>,
    hostnames: HashTrieMapSync<String, String>,
    /// From the id of a policy or a role to that of its binding.
    members: HashTrieMapSync<String, String>,
    /// Each provider's id with each of its bindings' ids.
    owners: RedBlackTreeSetSync<(String, String)>,
}

impl Index {
    pub fn provider_named(&self, name: &str) -> Option<&str> {
        self.providers.get(name).map(String::as_str)
    }

    pub fn binding_for(&self, hostname: &str) -> Option<&str> {
        self.hostnames.get(hostname).map(String::as_str)
    }

    pub fn binding_holding(&self, member_id: &str) -> Option<&str> {
        self.members.get(member_id).map(String::as_str)
    }

    pub fn bindings_of<'a>(&'a self, provider_id: &'a str) -> impl Iterator<Item = &'a str> {
        let from_first = self.owners.range((provider_id.to_owned(), String::new())..);
        from_first.map_while(move |(owner, id)| (owner == provider_id).then_some(id.as_str()))
    }

    pub fn set(&mut self, object: &Object, is_present: bool) {
        let set = |map: &mut HashTrieMapSync<String, String>, key: &str, id: &String| {
            if is_present {
                map.insert_mut(key.into(), id.clone());
            } else if map.get(key) == Some(id) {
                // In one update, another object may already have taken the name that this one gives up.
                map.remove_mut(key);
            }
        };
        match object {
            Object::Provider(provider) => set(&mut self.providers, &provider.name, &provider.id),
            Object::Binding(binding) => {
                let Binding { id, provider_id, policies, roles, .. } = &**binding;
                set(&mut self.hostnames, binding.hostname(), id);
                let members = policies.iter().map(|item| &item.id).chain(roles.iter().map(|item| &item.id));
                members.for_each(|member| set(&mut self.members, member, id));
                match (provider_id.clone(), id.clone()) {
                    pair if is_present => self.owners.insert_mut(pair),
                    pair => drop(self.owners.remove_mut(&pair)),
                }
            }
            _ => {}
        }
    }
}
