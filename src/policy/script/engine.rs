//! The one Rhai engine, with its limits, and replacements for the built-in functions that could pass them.

use std::sync::{Arc, LazyLock};

use rhai::packages::{Package, StandardPackage};
use rhai::{
    Array, Dynamic, Engine, EvalAltResult, FLOAT, FnPtr, INT, ImmutableString, Map, OptimizationLevel,
    Position,
};

use super::budget::{self, Size};
use super::record::{REQUEST_FIELDS, Record, USER_FIELDS};

const MAX_OPERATIONS: u64 = 100_000;
const MAX_TEXT: usize = 128 << 10;
const MAX_ITEMS: usize = 10_000;

type Outcome<T = ()> = Result<T, Box<EvalAltResult>>;

pub static ENGINE: LazyLock<Engine> = LazyLock::new(|| {
    let mut engine = Engine::new_raw();
    StandardPackage::new().register_into_engine(&mut engine);
    Record::register(&mut engine);
    let no_sleep = || -> Outcome { Err("scripts may not sleep".into()) };
    engine
        .register_fn("sleep", move |_: INT| no_sleep())
        .register_fn("sleep", move |_: FLOAT| no_sleep())
        // The built-in ones make their whole result in one step, before any limit is checked.
        .register_fn("replace", |text: &mut ImmutableString, from: &str, to: &str| replace(text, from, to))
        .register_fn("replace", |text: &mut ImmutableString, from: char, to: &str| {
            replace(text, &from.to_string(), to)
        })
        .register_fn("pad", pad)
        .register_fn("to_json", to_json)
        .register_fn("to_debug", |closure: &mut FnPtr| closure.to_string())
        // No limit counts what a function pointer holds.
        .disable_symbol("curry")
        .disable_symbol("eval")
        .set_strict_variables(true)
        .set_optimization_level(OptimizationLevel::Simple)
        .set_max_operations(MAX_OPERATIONS)
        .set_max_call_levels(8)
        .set_max_expr_depths(64, 32)
        .set_max_variables(64)
        .set_max_string_size(MAX_TEXT)
        .set_max_array_size(MAX_ITEMS)
        .set_max_map_size(MAX_ITEMS)
        .on_progress(|_| budget::is_out_of_time().then_some(Dynamic::UNIT));
    #[expect(deprecated, reason = "Rhai marks this as volatile, not as going away")]
    engine.on_var(|name, _, context| budget::note_read(name, context.scope()).map(|()| None));
    engine
});

fn replace(text: &mut ImmutableString, from: &str, to: &str) -> Outcome {
    if text.matches(from).count().saturating_mul(to.len()) > MAX_TEXT {
        return Err(budget::too_large());
    }
    if !text.is_empty() {
        *text = text.replace(from, to).into();
    }
    Ok(())
}

fn pad(items: &mut Array, length: INT, item: Dynamic) -> Outcome {
    let (added, size) = (usize::try_from(length).unwrap_or(0).saturating_sub(items.len()), Size::of(&item));
    if added.saturating_mul(size.items) > 2 * MAX_ITEMS {
        return Err(budget::too_large());
    }
    budget::charge(added.saturating_mul(size.copied))?;
    items.extend(std::iter::repeat_n(item, added));
    Ok(())
}

/// Writing a closure would follow all that it holds, which may be the closure itself.
fn to_json(members: &mut Map) -> Outcome<String> {
    match members.values().any(|value| Size::of(value).has_object) {
        true => Err("only plain data can be written as JSON".into()),
        false => Ok(rhai::format_map_as_json(members)),
    }
}

impl Record {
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

    fn register(engine: &mut Engine) {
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
