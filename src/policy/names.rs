//! The names that a binding is found by: its hostname, its name and its workloads.

use crate::config::{Checker, KeyPath, model};
use crate::request::host;

pub(super) const SPIFFE: &str = "spiffe://";

/// Returns the hostname as requests will be matched against it.
pub fn parse_hostname(text: &str) -> Result<String, String> {
    let (wildcard, name) = text.strip_prefix("*.").map_or(("", text), |name| ("*.", name));
    let has_port = name.rsplit(']').next().is_some_and(|tail| tail.contains(':'));
    match host::normalize(name) {
        _ if text == "*" => Ok(text.into()),
        Some(name) if !has_port => Ok(format!("{wildcard}{name}")),
        Some(name) => Err(format!("ports play no part in choosing a binding; write `{wildcard}{name}`")),
        None if !text.is_ascii() => Err(format!("`{text}` must be written in its ASCII (xn--) form")),
        None => Err(format!("`{text}` is not a hostname; write `app.example.com`, `*.example.com` or `*`")),
    }
}

pub(super) fn check_labels(written: &model::Binding, at: &KeyPath, checker: &mut Checker) {
    if written.name.as_ref().is_some_and(|name| name.is_empty() || name.chars().any(char::is_control)) {
        checker.error(&at.key("name"), "a name must be one line of text");
    }
    if let Some(workloads) = &written.workloads {
        checker.names(&at.key("workloads"), workloads);
        for id in workloads.iter().filter(|id| !id.starts_with(SPIFFE) || id.contains('*')) {
            let example = "spiffe://cluster.local/ns/shop/sa/orders";
            checker
                .error(&at.key("workloads"), format!("`{id}` is not an exact SPIFFE id such as `{example}`"));
        }
    }
}
