//! JSON from outside, with its nesting bounded.

use std::borrow::Cow;
use std::sync::OnceLock;

use serde_json::Value;

use super::Claims;

const MAX_DEPTH: usize = 64;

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

/// Claims as one piece of text, which is much cheaper to keep and to free than a tree. Only scripts,
/// `claim_headers` and some revocations need the tree again.
pub struct Packed {
    text: Box<[u8]>,
    tree: OnceLock<Claims>,
    /// Roughly the memory that the tree takes.
    pub weight: usize,
}

impl Packed {
    pub fn new(claims: &Claims) -> Self {
        let mut text = Vec::with_capacity(1024);
        serde_json::to_writer(&mut text, claims).ok();
        Self { text: text.as_slice().into(), tree: OnceLock::new(), weight: weight(claims) }
    }

    pub fn unpacked(&self) -> &Claims {
        self.tree.get_or_init(|| serde_json::from_slice(&self.text).unwrap_or_default())
    }
}

fn weight(claims: &Claims) -> usize {
    claims.iter().map(|(name, value)| 80 + name.len() + value_weight(value)).sum()
}

fn value_weight(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::String(text) => text.len() + 8,
            Value::Array(items) => items.iter().map(value_weight).sum(),
            Value::Object(members) => weight(members),
            _ => 0,
        }
}

/// A NumericDate may have a fraction, which is dropped.
#[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
pub fn whole_seconds(time: &Value) -> Option<u64> {
    time.as_f64().map(|seconds| seconds as u64)
}

/// A string, number or boolean as text.
pub fn scalar_text(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::String(text) => Some(text.into()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string().into()),
        _ => None,
    }
}
