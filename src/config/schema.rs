//! The file's JSON Schema, for editors. The model derives most of it; these are the values with forms of their own.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::transform::transform_subschemas;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::Value;

use super::model::Config;
use super::values::{HeaderValue, Listen, Network, Scalar, Secret, Secrets, Size, Span, TextOrList};

/// In draft 7, which is the newest that all the common editors read.
pub fn schema() -> Schema {
    let mut schema = SchemaSettings::draft07().into_generator().into_root_schema_for::<Config>();
    admit_variables(&mut schema);
    schema
}

/// A variable may stand for a number, a boolean or one of several words, and an editor cannot know its value.
fn admit_variables(schema: &mut Schema) {
    let is_word = |choice: &Value| choice.get("const").or(choice.get("enum")).is_some();
    let choices = schema.get("oneOf").and_then(Value::as_array);
    let kinds = schema.get("type").map(Value::to_string).unwrap_or_default();
    let is_narrow = choices.is_some_and(|choices| choices.iter().all(is_word))
        || ["enum", "pattern"].iter().any(|key| schema.get(*key).is_some())
        || ["integer", "number", "boolean"].iter().any(|kind| kinds.contains(kind))
            && !kinds.contains("string");
    if !is_narrow {
        return transform_subschemas(&mut admit_variables, schema);
    }
    let notes = ["description", "default"].map(|key| (key, schema.remove(key)));
    *schema = json_schema!({"anyOf": [schema, {"type": "string", "pattern": "\\$\\{env:"}]});
    for (key, note) in notes.into_iter().filter_map(|(key, note)| Some((key, note?))) {
        schema.insert(key.into(), note);
    }
}

impl JsonSchema for Secrets {
    fn schema_name() -> Cow<'static, str> {
        "Secrets".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<Secret>();
        json_schema!({"anyOf": [one, {"type": "array", "items": one, "minItems": 1}]})
    }
}

macro_rules! schemas {
    ($($name:ident: $schema:tt,)*) => {$(
        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

schemas! {
    Scalar: {"type": ["string", "number", "boolean"]},
    Span: {"type": "string", "pattern": "^\\s*[0-9]", "examples": ["250ms", "30s", "1h"]},
    Size: {"type": ["string", "integer"], "examples": ["4KiB", "32MiB"]},
    Listen: {"type": "string", "examples": ["0.0.0.0:9191", "unix:/run/portcullis/check.sock"]},
    Network: {"type": "string", "examples": ["10.0.0.0/8"]},
    TextOrList: {"type": ["string", "array"], "items": {"type": "string"}},
    HeaderValue: {
        "type": ["string", "number", "boolean", "object"],
        "properties": {"env": {"type": "string"}, "file": {"type": "string"}},
        "additionalProperties": false,
        "minProperties": 1,
        "maxProperties": 1
    },
    Secret: {
        "type": ["string", "object"],
        "properties": {"env": {"type": "string"}, "file": {"type": "string"}},
        "additionalProperties": false,
        "minProperties": 1,
        "maxProperties": 1
    },
}
