//! An identity's fields as the values of headers. They are encoded once, and then serve all of its requests.

use std::sync::Arc;

use compact_str::CompactString;
use percent_encoding::percent_encode_byte;

use super::{Identity, holds};
use crate::reply::HeaderText;

/// How the names of the headers end.
pub const HEADER_FIELDS: [&str; 7] = ["user", "email", "name", "groups", "roles", "scopes", "issuer"];

pub struct EncodedFields {
    text: Arc<str>,
    /// Where each of [`HEADER_FIELDS`] ends in `text`.
    ends: [usize; HEADER_FIELDS.len()],
}

impl Identity {
    pub fn encoded_fields(&self) -> &EncodedFields {
        self.encoded.get_or_init(|| EncodedFields::new(self, &[]))
    }
}

impl EncodedFields {
    #[inline(never)]
    pub fn new(identity: &Identity, domain_roles: &[&str]) -> Self {
        fn texts(items: &[CompactString]) -> impl Iterator<Item = &str> {
            items.iter().map(CompactString::as_str)
        }
        let further_roles = domain_roles.iter().copied().filter(|role| !holds(&identity.roles, role));
        let mut text = String::with_capacity(256);
        let ends = [
            push_text(&mut text, &identity.user),
            push_text(&mut text, identity.email.as_deref().unwrap_or_default()),
            push_text(&mut text, identity.name.as_deref().unwrap_or_default()),
            push_list(&mut text, texts(identity.groups.as_deref().unwrap_or_default())),
            push_list(&mut text, texts(&identity.roles).chain(further_roles)),
            push_list(&mut text, texts(&identity.scopes)),
            push_text(&mut text, &identity.issuer),
        ];
        Self { text: text.into(), ends }
    }

    /// One for each of [`HEADER_FIELDS`], which is `None` if it is empty.
    pub fn values(&self) -> impl Iterator<Item = Option<HeaderText<'static>>> {
        let mut start = 0;
        self.ends.iter().map(move |&end| {
            let part = std::mem::replace(&mut start, end)..end;
            (!part.is_empty()).then(|| HeaderText::Shared(self.text.clone(), part))
        })
    }
}

/// Returns the new length.
pub fn push_text(encoded: &mut String, text: &str) -> usize {
    push_encoded(encoded, text, false);
    encoded.len()
}

/// Returns the new length.
pub fn push_list(encoded: &mut String, items: impl Iterator<Item = impl AsRef<str>>) -> usize {
    for (index, item) in items.enumerate() {
        if index > 0 {
            encoded.push(',');
        }
        push_encoded(encoded, item.as_ref(), true);
    }
    encoded.len()
}

fn push_encoded(encoded: &mut String, text: &str, in_list: bool) {
    // HTTP trims a space at either end, which would turn the user "admin " into "admin".
    let is_plain = |(index, byte): (usize, u8)| match byte {
        b' ' => index > 0 && index + 1 < text.len(),
        b',' => !in_list,
        _ => byte.is_ascii_graphic() && byte != b'%',
    };
    if text.bytes().enumerate().all(is_plain) {
        return encoded.push_str(text);
    }
    for (index, byte) in text.bytes().enumerate() {
        if is_plain((index, byte)) {
            encoded.push(byte.into())
        } else {
            encoded.push_str(percent_encode_byte(byte))
        }
    }
}
