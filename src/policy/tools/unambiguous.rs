//! Checks that JSON has one meaning. Parsers differ in which of two equal keys they keep, and in which keys are equal.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use smallvec::SmallVec;

use crate::policy::pattern::fold_case;

/// Borrowed, unless it has escapes.
#[derive(Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// What the check has seen near the top of the JSON, which spares its readers another pass.
pub enum Outline<'a> {
    Text(Cow<'a, str>),
    Number(serde_json::Number),
    Object(Vec<(Cow<'a, str>, Outline<'a>)>),
    /// Anything else, and whatever lies too deep.
    Other,
}

/// With `ignores_case`, keys that differ only in case count as the same. The error quotes nothing of the text.
pub fn check(json: &str, ignores_case: bool) -> Result<(), &'static str> {
    walk(json, Walk { ignores_case, levels: 0 }).map(drop)
}

/// Like `check`, and it keeps the members of an object and of the objects directly in it.
pub fn outline(json: &str) -> Result<Outline<'_>, &'static str> {
    walk(json, Walk { ignores_case: false, levels: 2 })
}

fn walk(json: &str, walk @ Walk { ignores_case, .. }: Walk) -> Result<Outline<'_>, &'static str> {
    let mut parser = serde_json::Deserializer::from_str(json);
    match walk.deserialize(&mut parser) {
        Ok(outline) => parser.end().map(|()| outline).map_err(|_| "it has more after its end"),
        Err(error) if error.is_data() && ignores_case => Err("two keys in `arguments` differ only in case"),
        Err(error) if error.is_data() => Err("a key is repeated"),
        Err(_) => Err("it is not JSON, or nests deeper than the limit of 127"),
    }
}

pub fn has_repeats<'a>(keys: impl Iterator<Item = Cow<'a, str>>) -> bool {
    let mut keys: SmallVec<[_; 8]> = keys.collect();
    keys.sort_unstable();
    keys.windows(2).any(|pair| pair.first() == pair.last())
}

#[derive(Clone, Copy)]
struct Walk {
    ignores_case: bool,
    /// How many levels of objects keep their members.
    levels: u8,
}

impl<'de> DeserializeSeed<'de> for Walk {
    type Value = Outline<'de>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Outline<'de>, D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($name:ident: $type:ty) => $outline:expr;)*) => {$(
        fn $method<E>(self, $name: $type) -> Result<Outline<'de>, E> {
            Ok($outline)
        }
    )*};
}

impl<'de> Visitor<'de> for Walk {
    type Value = Outline<'de>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("JSON")
    }

    accept! {
        visit_bool(_flag: bool) => Outline::Other;
        visit_i64(number: i64) => Outline::Number(number.into());
        visit_u64(number: u64) => Outline::Number(number.into());
        visit_f64(number: f64) => serde_json::Number::from_f64(number).map_or(Outline::Other, Outline::Number);
        visit_borrowed_str(text: &'de str) => Outline::Text(text.into());
        visit_str(text: &str) => Outline::Text(text.to_owned().into());
    }

    fn visit_unit<E>(self) -> Result<Outline<'de>, E> {
        Ok(Outline::Other)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Outline<'de>, A::Error> {
        while items.next_element_seed(Self { levels: 0, ..self })?.is_some() {}
        Ok(Outline::Other)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Outline<'de>, A::Error> {
        let (mut keys, mut kept) = (SmallVec::<[_; 8]>::new(), Vec::new());
        while let Some(Text(key)) = members.next_key()? {
            let value = members.next_value_seed(Self { levels: self.levels.saturating_sub(1), ..self })?;
            if self.levels > 0 {
                kept.push((key.clone(), value));
            }
            keys.push(if self.ignores_case { fold_case(&key).into_owned().into() } else { key });
        }
        if has_repeats(keys.into_iter()) {
            return Err(de::Error::custom("a key is repeated"));
        }
        Ok(if self.levels > 0 { Outline::Object(kept) } else { Outline::Other })
    }
}
