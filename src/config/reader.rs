//! Nodes to the model, through serde, without stopping at the first fault.
//!
//! Serde gives up at its first error, so [`read`] records the error, cuts the offending key out of
//! the tree and starts over. Unknown keys, the commonest fault, are skipped in passing.

use std::cell::{Cell, RefCell};
use std::fmt;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, Expected, IntoDeserializer, Unexpected, Visitor};

use super::checker::Checker;
use super::fault::{JOINERS, KeyPath, Step, closest};
use super::tree::{Node, Value};

/// Bounds the repeated reading of a huge file that has a fault in every entry.
const MAX_NODES_READ: usize = 30_000_000;

pub fn read<T: DeserializeOwned>(tree: &mut Node, at: &KeyPath, checker: &mut Checker) -> Option<T> {
    let pass = Pass::default();
    let depth = at.steps().len();
    while !checker.is_full() && pass.nodes_read.get() < MAX_NODES_READ {
        let result = T::deserialize(Reader { node: tree, at: at.clone(), pass: &pass });
        for (key, message) in pass.unknown_keys.take() {
            checker.error(&key, message);
            cut(tree, key.steps().get(depth..)?);
        }
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let place = error.at.as_ref().unwrap_or(at);
        let steps = place.steps();
        let steps = steps.get(depth..)?;
        let faulty = error.missing.map_or(place.clone(), |key| place.key(key));
        checker.error(&faulty, &error.message);
        checker.mark_unreadable(&faulty);
        match error.missing {
            Some(key) if !pass.was_blanked(&faulty) => tree.descend_mut(steps)?.set_blank(key),
            _ => {
                checker
                    .mark_unreadable(&cut(tree, steps)?.iter().cloned().fold(at.clone(), |at, s| at.then(s)));
            }
        }
    }
    None
}

/// Removes the innermost key on the way to `steps`, and returns the steps that lead to it.
fn cut<'a>(tree: &mut Node, steps: &'a [Step]) -> Option<&'a [Step]> {
    let kept = steps.get(..=steps.iter().rposition(|step| matches!(step, Step::Key(_)))?)?;
    let (Step::Key(key), parent) = kept.split_last()? else { return None };
    tree.descend_mut(parent)?.remove(key).map(|_| kept)
}

#[derive(Default)]
struct Pass {
    unknown_keys: RefCell<Vec<(KeyPath, String)>>,
    blanked: RefCell<foldhash::HashSet<String>>,
    nodes_read: Cell<usize>,
}

impl Pass {
    /// A blank stands in for a missing key once. If the key is missing again, its parent has to go.
    fn was_blanked(&self, key: &KeyPath) -> bool {
        !self.blanked.borrow_mut().insert(key.to_string())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Error {
    message: String,
    at: Option<KeyPath>,
    missing: Option<&'static str>,
}

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), at: None, missing: None }
    }

    // The value itself stays out of the message: it may be a secret in the wrong place.
    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Seq => "a list",
            Unexpected::Map => "a map",
            Unexpected::Unit => "nothing",
            _ => "a single value",
        };
        Self::custom(format!("expected {expected}, found {found}"))
    }

    fn unknown_variant(variant: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown value `{variant}`; {}", closest(variant, known.iter().copied())))
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::custom(unknown_key(key, known))
    }

    fn missing_field(key: &'static str) -> Self {
        Self { missing: Some(key), ..Self::custom(format!("`{key}` is required")) }
    }
}

struct Reader<'a> {
    node: &'a Node,
    at: KeyPath,
    pass: &'a Pass,
}

impl<'a> Reader<'a> {
    fn child(&self, step: Step, node: &'a Node) -> Self {
        self.pass.nodes_read.set(self.pass.nodes_read.get() + 1);
        Self { node, at: self.at.then(step), pass: self.pass }
    }

    /// Gives an error the place of the innermost node that it passes through.
    fn placed<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        result.map_err(|error| Error { at: error.at.or_else(|| Some(self.at.clone())), ..error })
    }

    fn mismatch<T>(&self, expected: &str) -> Result<T, Error> {
        let found = match self.node.value {
            Value::Null => Unexpected::Unit,
            Value::Scalar { .. } => Unexpected::Other("scalar"),
            Value::List(_) => Unexpected::Seq,
            Value::Map(_) => Unexpected::Map,
        };
        self.placed(Err(de::Error::invalid_type(found, &expected)))
    }

    fn text(&self, expected: &str) -> Result<&'a str, Error> {
        match &self.node.value {
            Value::Scalar { text, .. } => Ok(text),
            _ => self.mismatch(expected),
        }
    }

    fn number<T: std::str::FromStr>(&self) -> Result<T, Error> {
        let parsed = self.text("a whole number")?.trim().parse();
        self.placed(parsed.map_err(|_| de::Error::custom("expected a whole number within range")))
    }

    fn visit_entries<'de, V: Visitor<'de>>(
        &self,
        known: Option<&[&str]>,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if !matches!(self.node.value, Value::Map(_) | Value::Null) {
            return self.mismatch("a map of `key: value` lines");
        }
        let entries = self.node.entries().iter().filter_map(|entry| {
            let child = self.child(Step::Key(entry.key.clone()), &entry.node);
            match known {
                Some(known) if !known.contains(&&*entry.key) => {
                    self.pass.unknown_keys.borrow_mut().push((child.at, unknown_key(&entry.key, known)));
                    None
                }
                _ => Some((&*entry.key, child)),
            }
        });
        self.placed(visitor.visit_map(MapDeserializer::new(entries)))
    }
}

fn unknown_key(key: &str, known: &[&str]) -> String {
    match key.split_once(JOINERS) {
        Some((name, _)) => format!("`{name}` needs a colon and a space before its value"),
        None => format!("unknown key `{}`; {}", key.escape_debug(), closest(key, known.iter().copied())),
    }
}

impl<'de> IntoDeserializer<'de, Error> for Reader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! read_numbers {
    ($($method:ident $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.placed(visitor.$visit(self.number()?))
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let result = match &self.node.value {
            Value::Null => visitor.visit_unit(),
            Value::List(_) => return self.deserialize_seq(visitor),
            Value::Map(_) => return self.deserialize_map(visitor),
            Value::Scalar { text, quoted: true } => visitor.visit_str(text),
            // A number counts as one only if it prints back the same, so `007` and `1e3` stay text.
            Value::Scalar { text, quoted: false } => match (&**text, text.parse::<serde_json::Number>()) {
                ("true" | "True" | "TRUE", _) => visitor.visit_bool(true),
                ("false" | "False" | "FALSE", _) => visitor.visit_bool(false),
                (_, Ok(number)) if number.to_string() == **text => {
                    number.deserialize_any(visitor).map_err(de::Error::custom)
                }
                _ => visitor.visit_str(text),
            },
        };
        self.placed(result)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text("true or false")?.to_lowercase().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            _ => self.placed(Err(de::Error::custom("expected true or false"))),
        }
    }

    read_numbers!(deserialize_u16 visit_u16, deserialize_u32 visit_u32, deserialize_u64 visit_u64, deserialize_i64 visit_i64);

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.placed(visitor.visit_str(self.text("text")?))
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    // For values that are either a map or text, where a bare `007` or `True` must stay as it is written.
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.node.value {
            Value::Map(_) => self.deserialize_map(visitor),
            _ => self.deserialize_str(visitor),
        }
    }

    // A key with no value is never an absent key: `require_any_group:` must not mean "anyone".
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let at = self.at.clone();
        visitor.visit_some(self).map_err(|error| Error { at: error.at.or(Some(at)), ..error })
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if !matches!(self.node.value, Value::List(_) | Value::Null) {
            return self.mismatch("a list such as `[a, b]`");
        }
        let items =
            self.node.items().iter().enumerate().map(|(index, item)| self.child(Step::Item(index), item));
        self.placed(visitor.visit_seq(SeqDeserializer::new(items)))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.visit_entries(None, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.visit_entries(Some(keys), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let text = self.text(&format!("one of {}", variants.join(", ")))?;
        self.placed(visitor.visit_enum(text.into_deserializer()))
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 u8 f32 f64 char bytes byte_buf unit unit_struct tuple tuple_struct
        identifier ignored_any
    }
}
