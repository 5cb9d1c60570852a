//! The stored configuration in the file's format.

use serde_json::{Value, json};

use super::{Answer, Call};
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Binding, Provider};

pub fn export(draft: &Draft, _: &Call) -> Answer {
    let logins = draft.state.all::<Provider>().filter(|provider| !provider.fields.is_empty());
    let bindings = draft.state.all::<Binding>().filter_map(|binding| {
        Some(Value::Object(binding.settings_under(draft.state.get(&binding.provider_id)?)))
    });
    let providers: Value =
        logins.map(|provider| (provider.name.clone(), without_secrets(provider))).collect();
    Ok(json!({"providers": providers, "bindings": bindings.collect::<Value>()}))
}

/// Each secret becomes the name of an environment variable.
fn without_secrets(provider: &Provider) -> Value {
    let prefix =
        provider.name.to_ascii_uppercase().replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    let field = |(key, value): (&String, &Value)| match key.as_str() {
        "client_secret" => (key.clone(), json!({"env": format!("{prefix}_CLIENT_SECRET")})),
        "cookie_secrets" => (key.clone(), json!([{"env": format!("{prefix}_COOKIE_SECRET")}])),
        _ => (key.clone(), value.clone()),
    };
    provider.fields.iter().map(field).collect()
}
