//! The file's JSON Schema, for editors. The model derives most of it; these are the values with forms of their own.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use super::model::Config;
use super::values::{HeaderValue, Listen, Network, Scalar, Secret, Secrets, Size, Span, TextOrList};

/// In draft 7, which is the newest that all the common editors read.
pub fn schema() -> Schema {
    SchemaSettings::draft07().into_generator().into_root_schema_for::<Config>()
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
