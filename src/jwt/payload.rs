//! Claims beside their JSON text. Reading a token this way copies none of its names and values.

use std::borrow::Cow;
use std::sync::OnceLock;

use serde::Deserialize;
use serde_json::Value;

use super::Claims;
use super::json::{MAX_DEPTH, parse_object};

pub type BorrowedValue<'a> = serde_json_borrow::Value<'a>;
pub type BorrowedClaims<'a> = serde_json_borrow::ObjectAsVec<'a>;

/// It always holds what [`parse_object`] would make of the same bytes.
pub struct Payload<'a> {
    pub claims: BorrowedClaims<'a>,
    text: Cow<'a, str>,
}

impl<'a> Payload<'a> {
    /// The errors are those of [`parse_object`].
    pub fn parse(bytes: &'a [u8]) -> Result<Self, &'static str> {
        if let Ok(text) = str::from_utf8(bytes)
            && let Ok(BorrowedValue::Object(claims)) = serde_json::from_str(text)
            && is_ordinary(&claims, MAX_DEPTH - 1)
        {
            return Ok(Self { claims, text: text.into() });
        }
        let owned = Value::Object(parse_object(bytes)?);
        let text = owned.to_string().into();
        match BorrowedValue::deserialize(owned) {
            Ok(BorrowedValue::Object(claims)) => Ok(Self { claims, text }),
            _ => Err("is not a JSON object"),
        }
    }

    pub fn of(claims: &'a Claims) -> Self {
        // Neither conversion can fail, since both trees hold the same kinds of value.
        let borrow = |value| BorrowedValue::deserialize(value).unwrap_or_default();
        Self {
            claims: claims.iter().map(|(name, value)| (name.as_str(), borrow(value))).collect(),
            text: serde_json::to_string(claims).unwrap_or_default().into(),
        }
    }

    pub fn to_claims(&self) -> Claims {
        (&self.claims).into()
    }

    pub fn pack(&self) -> Packed {
        Packed { text: (*self.text).into(), tree: OnceLock::new(), weight: weight(&self.claims) }
    }
}

/// Whether both parsers are sure to agree on it. Of a repeated name, the borrowing one would find the first value and
/// the owning one the last. The owning one also gives a meaning to one name that starts with `$`.
fn is_ordinary(members: &BorrowedClaims<'_>, depth_left: usize) -> bool {
    /// Looking for repeats takes the square of this.
    const MOST_COMPARED: usize = 48;
    members.len() <= MOST_COMPARED
        && members.iter().enumerate().all(|(index, (name, value))| {
            !name.starts_with('$')
                && members.keys().take(index).all(|earlier| earlier != name)
                && is_ordinary_value(value, depth_left)
        })
}

fn is_ordinary_value(value: &BorrowedValue<'_>, depth_left: usize) -> bool {
    match (value, depth_left.checked_sub(1)) {
        (BorrowedValue::Array(items), Some(left)) => items.iter().all(|item| is_ordinary_value(item, left)),
        (BorrowedValue::Object(members), Some(left)) => is_ordinary(members, left),
        (BorrowedValue::Array(_) | BorrowedValue::Object(_), None) => false,
        _ => true,
    }
}

/// Claims as one piece of text, which is much cheaper to keep and to free than a tree. Only scripts,
/// `claim_headers` and some revocations need the tree again.
pub struct Packed {
    text: Box<str>,
    tree: OnceLock<Box<Claims>>,
    /// Roughly the memory that the tree takes.
    pub weight: usize,
}

impl Packed {
    /// For a reader that keeps nothing of the tree.
    pub fn payload(&self) -> Option<Payload<'_>> {
        Payload::parse(self.text.as_bytes()).ok()
    }

    pub fn unpacked(&self) -> &Claims {
        self.tree.get_or_init(|| serde_json::from_str(&self.text).unwrap_or_default())
    }
}

fn weight(claims: &BorrowedClaims<'_>) -> usize {
    claims.iter().map(|(name, value)| 80 + name.len() + value_weight(value)).sum()
}

fn value_weight(value: &BorrowedValue<'_>) -> usize {
    size_of::<Value>()
        + match value {
            BorrowedValue::Str(text) => text.len() + 8,
            BorrowedValue::Array(items) => items.iter().map(value_weight).sum(),
            BorrowedValue::Object(members) => weight(members),
            _ => 0,
        }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jwt::scalar_text;

    const NAMES: [&str; 7] = ["a", "b", r"\u0061", "é", r"\n", "$ref", "$serde_json::private::RawValue"];
    const SCALARS: [&str; 12] = [
        "null",
        "true",
        "0",
        "-0",
        "-7",
        "1.0",
        "1e21",
        "18446744073709551615",
        "1e999",
        r#""1""#,
        r#""x\ty""#,
        r#""\ud800""#,
    ];

    fn random_object(random: &mut fastrand::Rng, depth: u8) -> String {
        let member = |_| format!(r#""{}": {}"#, random.choice(NAMES).unwrap(), random_value(random, depth));
        let members: Vec<_> = (0..=depth).map(member).collect();
        format!("{{{}}}", members[random.usize(..members.len())..].join(","))
    }

    fn random_value(random: &mut fastrand::Rng, depth: u8) -> String {
        match (depth, random.u8(..5)) {
            (1.., 0) => random_object(random, depth - 1),
            (1.., 1) => format!("[{}, {}]", random_value(random, depth - 1), random_value(random, 0)),
            _ => random.choice(SCALARS).unwrap().into(),
        }
    }

    /// Returns whether it was accepted.
    fn assert_read_alike(bytes: &[u8]) -> bool {
        let (borrowed, owned, shown) = (Payload::parse(bytes), parse_object(bytes), bytes.escape_ascii());
        assert_eq!(borrowed.as_ref().err(), owned.as_ref().err(), "{shown}");
        let (Ok(parsed), Ok(owned)) = (borrowed, owned) else { return false };
        for payload in [parsed, Payload::of(&owned)] {
            assert_eq!(payload.claims.len(), owned.len(), "{shown}");
            assert_eq!(payload.to_claims(), owned, "{shown}");
            for (name, value) in &owned {
                assert_eq!(scalar_text(payload.claims.get(name).unwrap()), scalar_text(value), "{shown}");
            }
            let rewritten = serde_json::to_string(&owned).unwrap();
            assert_eq!(
                *payload.pack().unpacked(),
                serde_json::from_str::<Claims>(&rewritten).unwrap_or_default()
            );
        }
        true
    }

    #[test]
    fn random_payloads_are_read_as_the_owning_parser_reads_them() {
        let mut random = fastrand::Rng::with_seed(16);
        let accepted = (0..5000).filter(|_| assert_read_alike(random_object(&mut random, 3).as_bytes()));
        assert!((1000..4900).contains(&accepted.count()));
    }

    #[test]
    fn so_are_those_at_the_limits() {
        let nested = |depth: usize| format!(r#"{{"a":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
        let many: String = (0..100).map(|number| format!(r#""{number}":1,"#)).collect();
        for (bytes, is_accepted) in [
            (nested(64).into_bytes(), true),
            (nested(65).into_bytes(), false),
            (nested(500).into_bytes(), false),
            (format!(r#"{{{many}"0":2}}"#).into_bytes(), true),
            ("\u{FEFF}{\"a\":1}".into(), true),
            (b"{\"a\":\"\xFF\"}".into(), false),
            (b"[]".into(), false),
        ] {
            assert_eq!(assert_read_alike(&bytes), is_accepted);
        }
    }
}
