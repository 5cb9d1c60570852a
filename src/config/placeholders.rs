//! Warnings for values that expect a variable to be filled in, in a spelling or a place where none is.

use super::tree::{Node, Value};
use super::{Checker, KeyPath};

/// `is_substituted` says whether `${env:NAME}` works here.
pub fn check(node: &Node, at: &KeyPath, is_substituted: bool, checker: &mut Checker) {
    let may_have_one = |node: &Node| node.has_key_or_text(&|text| text.contains('$'));
    // A script has `${…}` of its own.
    for entry in node.entries().iter().filter(|entry| &*entry.key != "script" && may_have_one(&entry.node)) {
        check(&entry.node, &at.key(&entry.key), is_substituted, checker);
    }
    for (index, item) in node.items().iter().enumerate().filter(|(_, item)| may_have_one(item)) {
        check(item, &at.item(index), is_substituted, checker);
    }
    if matches!(&node.value, Value::Scalar { text, .. } if is_placeholder(text, is_substituted)) {
        let mend = match is_substituted {
            true => "write `${env:NAME}`",
            false => "variables work only in the configuration file and in the files that it includes",
        };
        // The text stays out of the message, since it may be a secret after all.
        checker.warn(at, format!("this looks like a variable, but none is filled in, so the value is the text as it stands; {mend}"));
    }
}

/// `${NAME}` anywhere, or `$NAME` or `$(NAME)` as the whole value.
fn is_placeholder(text: &str, is_substituted: bool) -> bool {
    let starts_name =
        |text: &str| text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_');
    let is_name = |name: &str| {
        starts_name(name) && name.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
    };
    let is_filled = |rest: &str| is_substituted && rest.starts_with("env:");
    text.split("${").skip(1).any(|rest| starts_name(rest) && rest.contains('}') && !is_filled(rest))
        || text
            .strip_prefix('$')
            .is_some_and(|rest| is_name(rest.trim_start_matches('(').trim_end_matches(')')))
}
