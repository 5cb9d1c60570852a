//! A set of names that several owners may each have put there.

use rpds::HashTrieMapSync;

/// A name stays until it has been removed as often as it was inserted. Cheap to clone.
#[derive(Clone, Default)]
pub struct CountedSet(HashTrieMapSync<String, usize, foldhash::fast::RandomState>);

impl CountedSet {
    pub fn insert(&mut self, name: &str) {
        let count = self.0.get(name).copied().unwrap_or(0);
        self.0.insert_mut(name.into(), count + 1);
    }

    pub fn remove(&mut self, name: &str) {
        match self.0.get(name).copied() {
            Some(count @ 2..) => self.0.insert_mut(name.into(), count - 1),
            _ => drop(self.0.remove_mut(name)),
        }
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }
}
