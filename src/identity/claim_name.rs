//! Where a value is among a token's claims, and how it is read as a list.

use std::borrow::Cow;

use compact_str::CompactString;
use serde_json::Value;

use crate::config::{Checker, KeyPath, TextOrList};
use crate::jwt::{BorrowedValue, Claims, Json, Object, scalar_text};

/// A claim's literal top-level name, else a path of segments.
#[derive(Clone, PartialEq)]
pub struct ClaimName {
    literal: Option<String>,
    pub(super) segments: Vec<String>,
}

impl ClaimName {
    pub fn compile(written: &TextOrList, at: &KeyPath, checker: &mut Checker) -> Self {
        let name = match written {
            TextOrList::Text(name) => Self::from(name.as_str()),
            TextOrList::List(segments) => Self { literal: None, segments: segments.clone() },
        };
        if name.segments.iter().all(String::is_empty) {
            checker.error(at, "the claim's name is empty");
        }
        name
    }

    pub fn or_default(
        written: Option<&TextOrList>,
        default: &str,
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Self {
        written.map_or_else(|| default.into(), |written| Self::compile(written, at, checker))
    }

    pub fn find<'a, O: Object>(&self, claims: &'a O) -> Option<&'a O::Value> {
        let by_path = || {
            let (first, rest) = self.segments.split_first()?;
            rest.iter().try_fold(claims.member(first)?, |value, segment| value.member(segment))
        };
        let found = match &self.literal {
            Some(name) if self.segments.len() == 1 => claims.member(name),
            literal => literal.as_ref().and_then(|name| claims.member(name)).or_else(by_path),
        };
        found.filter(|value| !value.is_null())
    }

    /// Like `find`, but a path that meets a list goes on in each of its items.
    pub fn find_all<'a, O: Object>(&self, claims: &'a O) -> Option<Cow<'a, O::Value>> {
        self.find(claims).map(Cow::Borrowed).or_else(|| {
            let (first, rest) = self.segments.split_first().filter(|(_, rest)| !rest.is_empty())?;
            let mut found = Vec::new();
            collect(claims.member(first)?, rest, &mut found);
            (!found.is_empty()).then(|| Cow::Owned(found.into()))
        })
    }

    /// Puts a value where `find` looks.
    pub(super) fn insert_into(&self, claims: &mut Claims, value: Value) {
        if let Some(name) = &self.literal {
            claims.insert(name.clone(), value);
        } else if let Some((first, rest)) = self.segments.split_first() {
            let nested =
                rest.iter().rev().fold(value, |inner, name| Value::from_iter([(name.clone(), inner)]));
            claims.insert(first.clone(), nested);
        }
    }

    /// Every top-level claim in which `find` may look.
    pub fn sources(&self) -> impl Iterator<Item = &str> {
        self.literal.iter().chain(self.segments.first()).map(String::as_str)
    }

    pub(super) fn remove_from(&self, claims: &mut Claims) {
        if self.literal.as_ref().and_then(|name| claims.shift_remove(name)).is_some() {
            return;
        }
        let Some((last, parents)) = self.segments.split_last() else { return };
        let parent = parents.iter().try_fold(claims, |object, name| object.get_mut(name)?.as_object_mut());
        parent.and_then(|object| object.shift_remove(last));
    }

    pub(super) fn top_level(&self) -> &str {
        self.literal.as_ref().or(self.segments.first()).map_or("", String::as_str)
    }
}

impl From<&str> for ClaimName {
    fn from(name: &str) -> Self {
        Self { literal: Some(name.to_owned()), segments: name.split('.').map(String::from).collect() }
    }
}

/// The members at the end of the path, through every list on the way.
fn collect<J: Json>(value: &J, path: &[String], found: &mut Vec<J>) {
    match (value.list(), path.split_first()) {
        (Some(items), _) => items.iter().for_each(|item| collect(item, path, found)),
        (None, Some((first, rest))) => {
            value.member(first).into_iter().for_each(|member| collect(member, rest, found))
        }
        (None, None) if value.is_null() => {}
        (None, None) => found.push(value.clone()),
    }
}

/// A list's items, an object's keys, or one value alone. With `splits`, one text may be a packed list.
pub fn items(value: Option<&BorrowedValue<'_>>, splits: bool) -> Vec<CompactString> {
    let text = |value| scalar_text(value).map(CompactString::from);
    let mut items: Vec<CompactString> = match value {
        None => return Vec::new(),
        Some(BorrowedValue::Str(text)) if splits => unpack(text).into_iter().map(Into::into).collect(),
        Some(BorrowedValue::Array(list)) => list.iter().filter_map(text).collect(),
        Some(BorrowedValue::Object(members)) => members.keys().map(Into::into).collect(),
        Some(single) => text(single).into_iter().collect(),
    };
    items.retain(|item| !item.is_empty());
    items
}

/// Cognito packs an attribute's values into brackets, and form-encodes each, so that a comma in one splits nothing.
fn unpack(text: &str) -> Vec<String> {
    let decode =
        |item: &str| percent_encoding::percent_decode_str(&item.replace('+', " ")).decode_utf8_lossy().into();
    match text.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inside) => serde_json::from_str(text)
            .unwrap_or_else(|_| inside.split(',').map(str::trim).map(decode).collect()),
        None => text.split(',').map(|item| item.trim().into()).collect(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn lists_are_read_through_paths_and_out_of_text() {
        for (name, value, splits, expected) in [
            (
                "g.name",
                json!([{"name": "a"}, {"id": 1}, "x", {"name": ["b", 3]}]),
                false,
                &["a", "b", "3"][..],
            ),
            (
                "g.teams.name",
                json!([{"teams": [{"name": "a"}]}, {"teams": {"name": "b"}}]),
                false,
                &["a", "b"],
            ),
            ("g", json!("[a, b]"), false, &["[a, b]"]),
            ("g", json!("[a, b%2Cc+d,]"), true, &["a", "b,c d"]),
            ("g", json!(r#"["a,b", "c"]"#), true, &["a,b", "c"]),
            ("g", json!("a+, b"), true, &["a+", "b"]),
            ("g", json!(["CN=a,OU=b"]), true, &["CN=a,OU=b"]),
            ("g", json!("[]"), true, &[]),
        ] {
            let claims = Claims::from_iter([("g".into(), value)]);
            assert_eq!(
                items(
                    ClaimName::from(name).find_all(&crate::jwt::Payload::of(&claims).claims).as_deref(),
                    splits
                ),
                expected,
                "{claims:?}"
            );
        }
    }
}
