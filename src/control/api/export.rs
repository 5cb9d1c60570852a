//! The stored configuration in the file's format. Each secret becomes the name of an environment variable.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Answer, Call};
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Binding, Fields, Provider, hash};

/// The place of a secret in the export, whose it is, and what its variable would like to be called.
struct Variable<'a> {
    place: &'a mut Value,
    owner: String,
    name: String,
}

pub fn export(draft: &Draft, call: &Call) -> Answer {
    let visible = draft.state.all::<Provider>().filter(|provider| call.actor.sees_provider(&provider.name));
    let logins = visible.filter(|provider| !provider.fields.is_empty());
    let mut providers: Fields =
        logins.map(|provider| (provider.name.clone(), json!(provider.fields))).collect();
    let mut bindings: Vec<Fields> = draft
        .state
        .all::<Binding>()
        .filter(|binding| call.actor.sees(&draft.state, &binding.id))
        .filter_map(|binding| Some(binding.settings_under(draft.state.get(&binding.provider_id)?)))
        .collect();
    let of_providers = providers.iter_mut().flat_map(|(name, fields)| provider_secrets(name, fields));
    fill(of_providers.chain(bindings.iter_mut().flat_map(header_secrets)).collect());
    let mut file = json!({"providers": providers, "bindings": bindings});
    crate::config::escape_variables(&mut file);
    Ok(file)
}

fn provider_secrets<'a>(provider: &'a str, fields: &'a mut Value) -> impl Iterator<Item = Variable<'a>> {
    fields.as_object_mut().into_iter().flatten().filter_map(move |(key, value)| {
        let (place, ending) = match key.as_str() {
            "client_secret" => (value, "CLIENT_SECRET"),
            "client_key" => (value, "CLIENT_KEY"),
            "cookie_secrets" => {
                *value = json!([null]);
                (value.get_mut(0)?, "COOKIE_SECRET")
            }
            _ => return None,
        };
        Some(Variable { place, owner: provider.into(), name: format!("{}_{ending}", shouted(provider)) })
    })
}

fn header_secrets(binding: &mut Fields) -> impl Iterator<Item = Variable<'_>> {
    let hostname = binding.get("hostname").and_then(Value::as_str).unwrap_or_default().to_owned();
    let headers = binding.get_mut("request_headers").and_then(Value::as_object_mut).into_iter().flatten();
    // An empty value hides nothing, and the file takes no empty variable.
    headers.filter(|(_, value)| *value != "").map(move |(header, place)| {
        let owner = format!("{hostname} {header}");
        // No shell takes a name that starts with a digit.
        let start = if hostname.starts_with(|first: char| first.is_ascii_digit()) { "_" } else { "" };
        Variable { place, name: format!("{start}{}_HEADER", shouted(&owner)), owner }
    })
}

fn shouted(text: &str) -> String {
    text.to_ascii_uppercase().replace(|letter: char| !letter.is_ascii_alphanumeric(), "_")
}

/// Where several secrets would share a name, each gets an ending of its own, which no other export changes.
fn fill(variables: Vec<Variable<'_>>) {
    let mut uses: BTreeMap<String, usize> = BTreeMap::new();
    variables.iter().for_each(|variable| *uses.entry(variable.name.clone()).or_default() += 1);
    for Variable { place, owner, mut name } in variables {
        if uses.get(&name) != Some(&1) {
            name = format!("{name}_{:.12}", hash(&owner).to_uppercase());
        }
        *place = json!({"env": name});
    }
}
