//! Which top-level claims something reads. A session may leave out the others.

use std::collections::BTreeSet;

#[derive(Clone)]
pub enum ClaimsRead {
    All,
    Only(BTreeSet<String>),
}

impl ClaimsRead {
    pub fn contains(&self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.contains(name),
        }
    }

    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Only(mut names), Self::Only(more)) => {
                names.extend(more);
                Self::Only(names)
            }
            _ => Self::All,
        }
    }
}

impl<T: Into<String>> FromIterator<T> for ClaimsRead {
    fn from_iter<I: IntoIterator<Item = T>>(names: I) -> Self {
        Self::Only(names.into_iter().map(Into::into).collect())
    }
}
