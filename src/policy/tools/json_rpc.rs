//! The messages in a body (JSON-RPC 2.0). Whatever a server might read otherwise than we do is refused.

use std::borrow::Cow;
use std::fmt;
use std::sync::OnceLock;

use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::unambiguous::{self, Outline, Text, has_repeats};
use crate::policy::pattern::fold_case;
use crate::reply::{Denial, Reason};

const CALL: &str = "tools/call";
const MAX_BATCH: usize = 100;
const MAX_ID: usize = 256;
const MAX_NAME: usize = 1024;

pub struct Message<'a> {
    /// Null where it has none, or none that could be sent back.
    pub id: Value,
    /// `None` for a response.
    pub method: Option<Cow<'a, str>>,
    /// What `Mcp-Name` would repeat.
    pub name: Option<Cow<'a, str>>,
    json: &'a str,
}

pub struct ToolCall<'a> {
    pub id: Value,
    pub name: Cow<'a, str>,
    /// The whole message.
    json: &'a str,
    /// Only a script reads them, so they are looked for only then.
    arguments: OnceLock<Box<str>>,
}

pub fn parse(body: &str) -> Result<Vec<Message<'_>>, Denial> {
    if !body.trim_ascii_start().starts_with('[') {
        return Ok(vec![Message::parse(body)?]);
    }
    unambiguous::check(body, false).map_err(refuse)?;
    let batch = serde_json::Deserializer::from_str(body).deserialize_seq(Parts).unwrap_or_default();
    if !(1..=MAX_BATCH).contains(&batch.len()) {
        return Err(refuse("a batch must have from 1 to 100 messages"));
    }
    batch.into_iter().map(|(_, message)| Message::parse(message.get())).collect()
}

fn invalid(fault: &'static str) -> Denial {
    Reason::InvalidMessage.because_publicly(fault)
}

/// For a fault that is found before any `id`.
fn refuse(fault: &'static str) -> Denial {
    invalid(fault).answering(&Value::Null)
}

impl<'a> Message<'a> {
    fn parse(json: &'a str) -> Result<Self, Denial> {
        let outline = unambiguous::outline(json).map_err(refuse)?;
        let members = Members::of(&outline).ok_or_else(|| refuse("a message is not an object"))?;
        let id = match members.get("id") {
            // The limit is on the id as it is sent back, with its quotes and escapes.
            Some(Outline::Text(id)) => {
                Some(Value::from(&**id)).filter(|id| id.to_string().len() <= MAX_ID).unwrap_or_default()
            }
            Some(Outline::Number(id)) => id.clone().into(),
            _ => Value::Null,
        };
        let mut message = Self { id, method: None, name: None, json };
        message.fill(&members).map_err(|fault| invalid(fault).answering(&message.id))?;
        Ok(message)
    }

    fn fill(&mut self, members: &Members<'_, 'a>) -> Result<(), &'static str> {
        members.check_spelling()?;
        let Some(method) = members.get("method") else {
            let is_response = members.get("result").is_some() != members.get("error").is_some()
                && members.get("params").is_none();
            return if is_response { Ok(()) } else { Err("a message has no `method`, and is no response") };
        };
        let method = self.method.insert(plain_text(method).ok_or("a `method` is not a string of one line")?);
        if method != CALL && fold_case(method.trim()) == CALL {
            return Err("`tools/call` is spelt in another way");
        }
        let params = members.get("params").and_then(Members::of).unwrap_or_default();
        params.check_spelling()?;
        let naming = match method.split_once('/') {
            Some(("resources", _)) => "uri",
            Some(("tasks", _)) => "taskId",
            _ => "name",
        };
        self.name = params.get(naming).and_then(plain_text);
        match method == CALL && self.name.as_ref().is_none_or(|name| !(1..=MAX_NAME).contains(&name.len())) {
            true => Err("`params.name` is not a string of one line and at most 1 KiB"),
            false => Ok(()),
        }
    }

    pub fn into_call(self) -> Option<ToolCall<'a>> {
        Some(ToolCall {
            id: self.id,
            name: self.name.filter(|_| self.method.as_deref() == Some(CALL))?,
            json: self.json,
            arguments: OnceLock::new(),
        })
    }
}

impl ToolCall<'_> {
    /// For where a script reads them.
    pub fn check_arguments(&self) -> Result<(), Denial> {
        match self.arguments_text().starts_with('{') {
            true => unambiguous::check(self.arguments_text(), true).map_err(invalid),
            false => Err(invalid("`arguments` is not an object")),
        }
    }

    pub fn arguments(&self) -> Value {
        serde_json::from_str(self.arguments_text()).unwrap_or_default()
    }

    fn arguments_text(&self) -> &str {
        self.arguments.get_or_init(|| {
            let found = member_text(self.json, "params").and_then(|params| member_text(params, "arguments"));
            found.filter(|json| *json != "null").unwrap_or("{}").into()
        })
    }
}

fn member_text<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    let members = serde_json::Deserializer::from_str(object).deserialize_map(Parts).ok()?;
    members.into_iter().find(|(key, _)| key == name).map(|(_, value)| value.get())
}

/// A parser in C ends a string at its first NUL.
fn plain_text<'a>(value: &Outline<'a>) -> Option<Cow<'a, str>> {
    match value {
        Outline::Text(text) if !text.contains(char::is_control) => Some(text.clone()),
        _ => None,
    }
}

#[derive(Default)]
struct Members<'o, 'a>(&'o [(Cow<'a, str>, Outline<'a>)]);

impl<'o, 'a> Members<'o, 'a> {
    fn of(outline: &'o Outline<'a>) -> Option<Self> {
        if let Outline::Object(members) = outline { Some(Self(members)) } else { None }
    }

    fn get(&self, name: &str) -> Option<&'o Outline<'a>> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// Go matches keys whatever their case, and some of its parsers skip `_` and `-` too.
    fn check_spelling(&self) -> Result<(), &'static str> {
        const DECIDING: [&str; 4] = ["method", "params", "name", "arguments"];
        if has_repeats(self.0.iter().map(|(key, _)| fold_case(key))) {
            return Err("two keys differ only in case");
        }
        let is_lookalike = |key: &str| {
            let folded = fold_case(key.split('\0').next().unwrap_or_default());
            DECIDING
                .iter()
                .any(|name| folded.chars().filter(|letter| !matches!(letter, '_' | '-')).eq(name.chars()))
        };
        match self.0.iter().any(|(key, _)| !DECIDING.contains(&&**key) && is_lookalike(key)) {
            true => Err("`method`, `params`, `name` or `arguments` is spelt in another way"),
            false => Ok(()),
        }
    }
}

/// The members of an object, or the items of a list, each left unparsed.
struct Parts;

impl<'de> Visitor<'de> for Parts {
    type Value = Vec<(Cow<'de, str>, &'de RawValue)>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object or a list")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| members.next_entry().transpose())
            .map(|entry| entry.map(|(Text(key), value)| (key, value)))
            .collect()
    }

    /// It stops early in a list that is too long, which the parser then reports.
    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .take(MAX_BATCH)
            .map(|item| item.map(|value| ("".into(), value)))
            .collect()
    }
}
