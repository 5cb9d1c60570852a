//! Changes to a request that goes on.

use std::borrow::Cow;
use std::ops::{Deref, Range};
use std::sync::Arc;

use super::Header;
use crate::text::is_same_name;

#[derive(Default)]
pub struct HeaderChanges<'a> {
    /// Each replaces every copy that the client sent.
    pub set: Vec<(Cow<'a, str>, HeaderText<'a>)>,
    pub remove: Vec<Cow<'a, str>>,
    /// For the backend's response. Each replaces the backend's own, except for Set-Cookie.
    pub for_client: Vec<Header<'a>>,
    /// The Set-Cookie lines of a renewed session.
    pub cookies: Vec<String>,
}

impl<'a> HeaderChanges<'a> {
    /// Sets a header, whatever was to become of it before.
    pub fn put(&mut self, name: &'a str, value: String) {
        self.remove.retain(|removed| !is_same_name(removed, name));
        self.set.retain(|(set, _)| !is_same_name(set, name));
        self.set.push((name.into(), HeaderText::Plain(value.into())));
    }

    /// Keeps the client's copies from the backend. Envoy removes after it sets, so a header that is
    /// being set must not be listed for removal too.
    pub fn strip(&mut self, name: &'a str) {
        if !self.set.iter().any(|(set, _)| is_same_name(set, name)) {
            self.remove.push(name.into());
        }
    }

    /// The names and values in `set`, and then those in `for_client`.
    pub fn lines(&self) -> impl Iterator<Item = (&str, &str)> {
        let for_client = self.for_client.iter().map(|(name, value)| (&**name, &**value));
        self.set.iter().map(|(name, value)| (&**name, &**value)).chain(for_client)
    }
}

/// A header's value.
pub enum HeaderText<'a> {
    Plain(Cow<'a, str>),
    /// A part of the text that an identity keeps for all of its requests.
    Shared(Arc<str>, Range<usize>),
}

impl Deref for HeaderText<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        match self {
            Self::Plain(text) => text,
            Self::Shared(text, part) => text.get(part.clone()).unwrap_or_default(),
        }
    }
}

impl From<HeaderText<'_>> for String {
    fn from(text: HeaderText<'_>) -> Self {
        match text {
            HeaderText::Plain(text) => text.into_owned(),
            shared => (*shared).to_owned(),
        }
    }
}
