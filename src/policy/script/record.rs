//! `user` and `request` as scripts see them. In a map a misspelt field is `()`, and `request.ip != "…"` then
//! holds for everyone. These behave like maps, except that reading an unknown field is an error.

use std::sync::Arc;

use rhai::{Array, Dynamic, Engine, EvalAltResult, INT, ImmutableString, Map, Position};

use super::budget::{self, Size};

pub const USER_FIELDS: [&str; 3] = ["id", "email", "name"];
pub const REQUEST_FIELDS: [&str; 4] = ["method", "host", "path", "headers"];

type Outcome<T> = Result<T, Box<EvalAltResult>>;

#[derive(Clone)]
pub struct Record(Arc<Map>);

impl Record {
    pub fn with<const N: usize>(names: [&str; N], values: [Dynamic; N]) -> Dynamic {
        Dynamic::from(Self(Arc::new(names.into_iter().map(Into::into).zip(values).collect())))
    }

    pub fn values(&self) -> impl Iterator<Item = &Dynamic> {
        self.0.values()
    }

    fn get(&mut self, name: &str) -> Outcome<Dynamic> {
        self.0
            .get(name)
            .cloned()
            .ok_or_else(|| EvalAltResult::ErrorPropertyNotFound(name.into(), Position::NONE).into())
    }

    /// Rhai does not measure what is inside, so only plain data may go in.
    fn set(&mut self, name: &str, value: Dynamic) -> Outcome<()> {
        const MAX_FIELDS: usize = 16;
        if Size::of(&value).has_object || self.0.len() >= MAX_FIELDS {
            return Err(budget::too_large());
        }
        Arc::make_mut(&mut self.0).insert(name.into(), value);
        Ok(())
    }

    pub fn register(engine: &mut Engine) {
        engine
            .register_type_with_name::<Self>("map")
            .register_indexer_get(|record: &mut Self, name: ImmutableString| record.get(&name))
            .register_indexer_set(|record: &mut Self, name: ImmutableString, value: Dynamic| {
                record.set(&name, value)
            })
            .register_fn("get", Self::get)
            .register_fn("contains", |record: &mut Self, name: &str| record.0.contains_key(name))
            .register_fn("len", |record: &mut Self| INT::try_from(record.0.len()).unwrap_or_default())
            .register_fn("keys", |record: &mut Self| {
                record.0.keys().map(|key| key.as_str().into()).collect::<Array>()
            })
            .register_fn("values", |record: &mut Self| record.values().cloned().collect::<Array>())
            .register_fn("to_json", |record: &mut Self| rhai::format_map_as_json(&record.0));
        // A field falls back to the indexer, but only after a failed search for these.
        for name in USER_FIELDS.into_iter().chain(REQUEST_FIELDS) {
            engine
                .register_get(name, move |record: &mut Self| record.get(name))
                .register_set(name, move |record: &mut Self, value: Dynamic| record.set(name, value));
        }
    }
}
