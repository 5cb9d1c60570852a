//! JSON from outside, with its nesting bounded.

use std::borrow::Cow;
use std::fmt::Display;

use serde_json::Value;

use super::{BorrowedClaims, BorrowedValue, Claims};

pub(super) const MAX_DEPTH: usize = 64;

/// The error completes a sentence such as "the payload …", and quotes nothing of the input.
pub fn parse_object(bytes: &[u8]) -> Result<Claims, &'static str> {
    const TOO_DEEP: &str = "nests deeper than the limit of 64";
    let bytes = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes);
    match serde_json::from_slice(bytes) {
        Ok(value) if depth(&value) > MAX_DEPTH => Err(TOO_DEEP),
        Ok(Value::Object(members)) => Ok(members),
        // The parser has a limit of its own, of 128, which keeps `depth` off a long stack.
        Err(error) if error.to_string().starts_with("recursion limit") => Err(TOO_DEEP),
        _ => Err("is not a JSON object"),
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// A NumericDate may have a fraction, which is dropped.
#[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
pub fn whole_seconds(time: &impl Json) -> Option<u64> {
    time.number().map(|seconds| seconds as u64)
}

/// A string, number or boolean as text.
pub fn scalar_text(value: &impl Json) -> Option<Cow<'_, str>> {
    match value.text() {
        Some(text) => Some(text.into()),
        None => (value.number().is_some() || value.flag().is_some()).then(|| value.to_string().into()),
    }
}

/// A JSON value, which either owns its text or borrows it from a token.
pub trait Json: Clone + Display + From<Vec<Self>> {
    fn is_null(&self) -> bool;
    fn is_object(&self) -> bool;
    fn flag(&self) -> Option<bool>;
    fn number(&self) -> Option<f64>;
    fn text(&self) -> Option<&str>;
    fn list(&self) -> Option<&[Self]>;
    fn member(&self, name: &str) -> Option<&Self>;
}

/// A JSON object of either kind.
pub trait Object {
    type Value: Json;
    fn member(&self, name: &str) -> Option<&Self::Value>;
}

/// The two crates give their methods the same names.
macro_rules! implement_json {
    ($value:ty, $object:ty $(, $lifetime:lifetime)?) => {
        impl$(<$lifetime>)? Json for $value {
            fn is_null(&self) -> bool {
                Self::is_null(self)
            }
            fn is_object(&self) -> bool {
                Self::is_object(self)
            }
            fn flag(&self) -> Option<bool> {
                self.as_bool()
            }
            fn number(&self) -> Option<f64> {
                self.as_f64()
            }
            fn text(&self) -> Option<&str> {
                self.as_str()
            }
            fn list(&self) -> Option<&[Self]> {
                self.as_array().map(|items| &items[..])
            }
            fn member(&self, name: &str) -> Option<&Self> {
                self.as_object()?.get(name)
            }
        }

        impl$(<$lifetime>)? Object for $object {
            type Value = $value;
            fn member(&self, name: &str) -> Option<&$value> {
                self.get(name)
            }
        }
    };
}

implement_json!(Value, Claims);
implement_json!(BorrowedValue<'a>, BorrowedClaims<'a>, 'a);
