//! Warnings for values that expect a variable to be filled in, as a shell or Docker Compose would.

use super::tree::{Node, Value};
use super::{Checker, KeyPath};

pub fn check(node: &Node, at: &KeyPath, checker: &mut Checker) {
    // A script has `${…}` of its own.
    for entry in node.entries().iter().filter(|entry| &*entry.key != "script" && may_have_one(&entry.node)) {
        check(&entry.node, &at.key(&entry.key), checker);
    }
    for (index, item) in node.items().iter().enumerate().filter(|(_, item)| may_have_one(item)) {
        check(item, &at.item(index), checker);
    }
    if matches!(&node.value, Value::Scalar { text, .. } if is_placeholder(text)) {
        // The text stays out of the message, since it may be a secret after all.
        checker.warn(
            at,
            "this looks like a variable, but none is filled in, so the value is the text as it stands; write \
             `{env: NAME}` for a secret, and the value itself for anything else",
        );
    }
}

fn may_have_one(node: &Node) -> bool {
    !matches!(&node.value, Value::Scalar { text, .. } if !text.contains('$'))
}

/// `${NAME}` anywhere, or `$NAME` or `$(NAME)` as the whole value.
fn is_placeholder(text: &str) -> bool {
    let starts_name =
        |text: &str| text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_');
    let is_name = |name: &str| {
        starts_name(name) && name.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
    };
    text.split("${").skip(1).any(|rest| starts_name(rest) && rest.contains('}'))
        || text
            .strip_prefix('$')
            .is_some_and(|rest| is_name(rest.trim_start_matches('(').trim_end_matches(')')))
}
