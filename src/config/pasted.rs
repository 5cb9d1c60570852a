//! What comes along when text is pasted from a chat, a word processor or a web page, and is hard to see.

use super::text::SyntaxError;
use super::tree::{Node, Value};
use super::{Checker, KeyPath};

/// People read these values, so typography in them is meant.
const PROSE: [&str; 3] = ["name", "title", "description"];

/// What the letter is, and what to do about it.
fn lookalike(letter: char) -> Option<(&'static str, &'static str)> {
    Some(match letter {
        '\u{A0}' | '\u{2007}' | '\u{202F}' => ("a no-break space", "replace it with a plain space"),
        '\u{3000}' => ("a full-width space", "replace it with a plain space"),
        '\u{2000}'..='\u{200A}' | '\u{205F}' => ("a typographic space", "replace it with a plain space"),
        '\u{85}' | '\u{2028}' | '\u{2029}' => {
            ("a Unicode line separator", "replace it with a plain line break")
        }
        '\u{AD}'
        | '\u{200B}'..='\u{200F}'
        | '\u{202A}'..='\u{202E}'
        | '\u{2060}'..='\u{2069}'
        | '\u{FEFF}' => ("an invisible character", "delete it, or type the line again"),
        '\u{2018}'..='\u{201F}' => ("a curly quote", "replace it with a straight one"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "replace it with `-`"),
        '\u{2022}' => ("a bullet", "replace it with `-`"),
        '\u{FF01}'..='\u{FF5E}' | '\u{3001}' | '\u{3002}' => {
            ("a full-width character", "type it again in plain ASCII")
        }
        _ => return None,
    })
}

/// In text that has other letters from beyond ASCII, these are most likely part of its language.
fn describe(text: &str) -> Option<String> {
    let mut unusual = text.chars().filter(|letter| !letter.is_ascii());
    let first = unusual.next()?;
    let (what, mend) = lookalike(first).filter(|_| unusual.all(|letter| lookalike(letter).is_some()))?;
    Some(format!("{what} (U+{:04X}), as pasted text often has; {mend}", u32::from(first)))
}

/// Notes each key and value with a lookalike. It is added to an error in the same place, or else is a warning.
pub fn check(node: &Node, at: &KeyPath, checker: &mut Checker) {
    if let Value::Scalar { text, .. } = &node.value {
        describe(text).into_iter().for_each(|found| checker.note_cause(at, format!("the value has {found}")));
    }
    let may_have_one = |node: &Node| node.has_key_or_text(&|text| !text.is_ascii());
    for entry in node.entries() {
        if let Some(found) = describe(&entry.key) {
            checker.note_cause(&at.key(&entry.key), format!("the key has {found}"));
        } else if !PROSE.contains(&&*entry.key) && may_have_one(&entry.node) {
            check(&entry.node, &at.key(&entry.key), checker);
        }
    }
    for (index, item) in node.items().iter().enumerate().filter(|(_, item)| may_have_one(item)) {
        check(item, &at.item(index), checker);
    }
}

/// For text that does not parse. The parser often stumbles some lines after the cause.
pub fn explain(error: SyntaxError, text: &str) -> SyntaxError {
    if let Some(line) = fence(text) {
        return line;
    }
    let is_comment = |line: &str| line.trim_ascii_start().starts_with('#');
    let nearby = (1..).zip(text.lines()).take(error.line).filter(|(_, line)| !is_comment(line));
    match nearby.filter_map(|(number, line)| Some((number, describe(line)?))).last() {
        Some((line, found)) => {
            SyntaxError { line, message: format!("this line has {found} ({})", error.message) }
        }
        None => error,
    }
}

/// The first line that opens or closes a block of code in Markdown.
pub fn fence(text: &str) -> Option<SyntaxError> {
    let is_fence = |line: &str| ["```", "~~~"].iter().any(|mark| line.trim_start().starts_with(mark));
    let message = "this line is a Markdown fence, which is no part of the file; remove it, and the one that goes with it";
    Some(SyntaxError { line: text.lines().position(is_fence)? + 1, message: message.into() })
}
