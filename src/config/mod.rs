//! The configuration file: its model, how it is read, and how its faults are reported.
//!
//! Reading has three stages. `text` and `tree` turn bytes into nodes that know their line, `reader`
//! turns nodes into the `model`, and the modules that own each section compile it with a
//! [`Checker`]. No stage stops at the first fault.

mod checker;
mod control;
mod fault;
pub mod model;
mod placeholders;
mod reader;
mod schema;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod tree;
mod values;

use std::path::Path;

pub use checker::{Checker, FileStamp};
pub use control::{ControlSettings, Database, Role};
pub use fault::{Fault, KeyPath, Report, Severity, closest};
pub use schema::schema;
pub use values::{HeaderValue, Listen, Secret, Span, TextOrList};

use model::{Binding, Config, WITHOUT_DEFAULT};
use serde_json::Value;
use tree::Node;

const DEFAULTS: &str = "binding_defaults";
const MAX_DEFAULTED: usize = 256 << 20;

/// Reads the file into the model. What could not be read is left out, and is a fault in the checker.
pub fn load(file: &Path) -> (Option<Config>, Checker) {
    let mut checker = Checker::new(file);
    let config = checker.read_document().and_then(|tree| read_config(tree, &mut checker));
    (config, checker)
}

/// Reads a file of another kind, such as test cases, with the same care.
pub fn load_other<T: serde::de::DeserializeOwned>(file: &Path) -> (Option<T>, Checker) {
    let mut checker = Checker::new(file);
    let value = checker.read_document().and_then(|mut tree| {
        checker.locate_in(tree.clone());
        placeholders::check(&tree, &KeyPath::ROOT, &mut checker);
        reader::read(&mut tree, &KeyPath::ROOT, &mut checker)
    });
    (value, checker)
}

fn read_config(mut tree: Node, checker: &mut Checker) -> Option<Config> {
    checker.locate_in(tree.clone());
    placeholders::check(&tree, &KeyPath::ROOT, checker);
    let mut defaults = tree.remove(DEFAULTS).and_then(|node| usable_defaults(node, checker));
    let bindings = tree.get_mut("bindings").map_or(&[][..], |bindings| bindings.items());
    let inherit_audiences: Vec<bool> = bindings.iter().map(lacks_audiences).collect();
    if let Some(defaults) = &defaults {
        let count = bindings.len();
        if defaults.weight().saturating_mul(count) > MAX_DEFAULTED {
            let mend = "`binding_defaults` expand past the limit of 256 MiB; shared policies belong in `global_policies`";
            return checker.accept(&KeyPath::ROOT.key(DEFAULTS), Err(mend));
        }
        for binding in tree.get_mut("bindings").into_iter().flat_map(Node::items_mut) {
            apply_defaults(binding, defaults);
        }
        checker.locate_in(tree.clone());
    }
    let mut config: Config = reader::read(&mut tree, &KeyPath::ROOT, checker)?;
    for (binding, inherits) in config.bindings.iter_mut().zip(inherit_audiences) {
        binding.inherits_audiences = inherits;
    }
    let binding_defaults =
        defaults.as_mut().and_then(|node| reader::read(node, &KeyPath::ROOT.key(DEFAULTS), checker));
    Some(Config { binding_defaults, ..config })
}

/// Reads what the admin API was given, by the file's rules.
pub fn read_value<T: serde::de::DeserializeOwned>(value: &Value, checker: &mut Checker) -> Option<T> {
    let mut tree = Node::from(value);
    placeholders::check(&tree, &KeyPath::ROOT, checker);
    reader::read(&mut tree, &KeyPath::ROOT, checker)
}

pub fn read_binding(value: &Value, defaults: Option<&Value>, checker: &mut Checker) -> Option<Binding> {
    let mut binding = Node::from(value);
    placeholders::check(&binding, &KeyPath::ROOT, checker);
    let inherits_audiences = lacks_audiences(&binding);
    if let Some(defaults) = defaults {
        apply_defaults(&mut binding, &defaults.into());
    }
    Some(Binding { inherits_audiences, ..reader::read(&mut binding, &KeyPath::ROOT, checker)? })
}

/// The defaults with their headers read from the environment and from files, which a stored binding may not do itself.
pub fn with_secrets_read(mut defaults: Value, checker: &mut Checker) -> Value {
    let at = KeyPath::ROOT.key(DEFAULTS).key("request_headers");
    let headers = defaults.get_mut("request_headers").and_then(Value::as_object_mut);
    for (name, value) in headers.into_iter().flatten().filter(|(_, value)| value.is_object()) {
        let secret = serde_json::from_value(value.clone()).ok();
        *value = secret.and_then(|secret| checker.secret(&at.key(name), &secret)).unwrap_or_default().into();
    }
    defaults
}

fn lacks_audiences(binding: &Node) -> bool {
    binding.entries().iter().all(|entry| &*entry.key != "audiences")
}

/// Refuses a repeated key, as in the file. `serde_json` would quietly keep the last.
pub fn parse_json(bytes: &[u8]) -> Result<Value, String> {
    let text = text::decode(bytes).map_err(|fault| fault.message)?;
    let value = serde_json::from_str(&text).map_err(|error| format!("it is not JSON: {error}"))?;
    let mut faults = Vec::new();
    tree::parse(&text, &mut faults).ok();
    faults.into_iter().next().map_or(Ok(value), |fault| Err(fault.message))
}

/// A binding that says where requests go, in any of the three ways, takes none of them from the defaults.
fn apply_defaults(binding: &mut Node, defaults: &Node) {
    const DESTINATIONS: [&str; 3] = ["upstream", "routes", "routes_file"];
    let mut defaults = defaults.clone();
    if binding.entries().iter().any(|entry| DESTINATIONS.contains(&&*entry.key)) {
        for key in DESTINATIONS {
            defaults.remove(key);
        }
    }
    binding.fill_from(&defaults);
}

/// Checks the defaults once, by themselves, and returns the part of them that can be read.
fn usable_defaults(mut defaults: Node, checker: &mut Checker) -> Option<Node> {
    let at = KeyPath::ROOT.key(DEFAULTS);
    for key in WITHOUT_DEFAULT {
        if defaults.remove(key).is_some() {
            checker.error(&at.key(key), format!("`{key}` cannot have a default; set it on each binding"));
        }
    }
    defaults.set_blank("hostname");
    reader::read::<Binding>(&mut defaults, &at, checker)?;
    defaults.remove("hostname");
    Some(defaults)
}
