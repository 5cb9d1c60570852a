//! The fields of a form, and the way between what is typed into them and the API's JSON.

use askama::Template;
use serde_json::{Map, Value};

use super::page::Link;
use super::text::Text;
use super::visit::ANTI_FORGERY;

#[derive(Clone, Copy)]
pub enum Kind {
    Line,
    Paragraph,
    /// What is stored is never put into it, so leaving it empty changes nothing.
    Secret,
    Number,
    /// A list, with one item on each line.
    Lines,
    /// A map, with `name: value` on each line.
    Pairs,
    /// Each value with its label. `true` and `false` are not text.
    Choice(&'static [(&'static str, &'static str)]),
}

#[derive(Clone, Copy)]
pub struct Input {
    /// The API's name for it, with a dot for each level.
    pub key: &'static str,
    label: &'static str,
    hint: &'static str,
    kind: Kind,
    /// The heading of the group of fields that starts with this one.
    group: &'static str,
    /// Whether that group is folded away while none of its fields is in use.
    is_rare: bool,
}

impl Input {
    pub const fn new(key: &'static str, label: &'static str, kind: Kind) -> Self {
        Self { key, label, kind, hint: "", group: "", is_rare: false }
    }

    pub const fn hint(self, hint: &'static str) -> Self {
        Self { hint, ..self }
    }

    pub const fn begins(self, group: &'static str) -> Self {
        Self { group, ..self }
    }

    pub const fn begins_rare(self, group: &'static str) -> Self {
        Self { group, is_rare: true, ..self }
    }

    fn within<'v>(&self, object: &'v Value) -> &'v Value {
        self.key.split('.').try_fold(object, |value, key| value.get(key)).unwrap_or(&Value::Null)
    }

    /// What the field holds for this object.
    pub fn shown(&self, object: &Value) -> String {
        let lines = |lines: Vec<String>| lines.join("\n");
        match self.within(object) {
            _ if matches!(self.kind, Kind::Secret) => String::new(),
            Value::Array(items) if matches!(self.kind, Kind::Lines) => {
                lines(items.iter().map(scalar).collect())
            }
            Value::Object(members) => {
                lines(members.iter().map(|(name, value)| format!("{name}: {}", scalar(value))).collect())
            }
            value => scalar(value),
        }
    }

    /// Whether an error in this field of the API is about this input.
    pub fn covers(&self, field: &str) -> bool {
        field.strip_prefix(self.key).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    }

    /// Adds to a merge patch what turns `object` into what was typed. A field that was left alone adds nothing.
    pub fn add_change(
        &self,
        patch: &mut Map<String, Value>,
        object: &Value,
        typed: &str,
    ) -> Result<(), String> {
        // Browsers send CR LF for a line break, and drop it from a field of one line.
        let (typed, shown) = (typed.replace("\r\n", "\n"), self.shown(object).replace("\r\n", "\n"));
        if typed == shown || typed == shown.replace('\n', "") {
            return Ok(());
        }
        let typed = typed.trim();
        let lines = || typed.lines().map(str::trim).filter(|line| !line.is_empty());
        let value = match self.kind {
            _ if typed.is_empty() => Value::Null,
            Kind::Number => typed.parse::<i64>().map_err(|_| "expected a whole number")?.into(),
            Kind::Lines => lines().collect(),
            Kind::Pairs => changed_pairs(lines(), self.within(object))?.into(),
            Kind::Choice(_) => typed.parse::<bool>().map_or_else(|_| typed.into(), Value::from),
            Kind::Line | Kind::Paragraph | Kind::Secret => typed.into(),
        };
        match self.key.split_once('.') {
            Some((outer, inner)) => {
                let members = patch.entry(outer).or_insert(Map::new().into());
                members.as_object_mut().map(|members| members.insert(inner.into(), value));
            }
            None => drop(patch.insert(self.key.into(), value)),
        }
        Ok(())
    }
}

/// A value as people would type it.
pub fn scalar(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(scalar)).join(", "),
        other => other.to_string(),
    }
}

fn changed_pairs<'t>(
    lines: impl Iterator<Item = &'t str>,
    earlier: &Value,
) -> Result<Map<String, Value>, String> {
    let mut typed = Map::new();
    for (index, line) in lines.enumerate() {
        // A name may be a URL, whose own colon has no space after it.
        let pair = line.split_once(": ").or(line.split_once(':'));
        let (name, value) = pair.ok_or_else(|| format!("line {} must look like `name: value`", index + 1))?;
        if typed.insert(name.trim().into(), value.trim().into()).is_some() {
            return Err(format!("`{}` is there twice", name.trim()));
        }
    }
    for (name, value) in earlier.as_object().into_iter().flatten() {
        match typed.get(name) {
            Some(new) if *new == scalar(value).trim() => drop(typed.shift_remove(name)),
            Some(_) => {}
            None => drop(typed.insert(name.clone(), Value::Null)),
        }
    }
    Ok(typed)
}

#[derive(Template)]
#[template(path = "console/field.html")]
pub struct Field {
    pub input: Input,
    pub value: String,
    errors: Vec<Text>,
}

impl Field {
    pub fn new(input: Input, value: String) -> Self {
        Self { input, value, errors: Vec::new() }
    }

    pub fn fail(&mut self, message: &str) {
        self.errors.push(Text::sentence(message));
    }

    pub fn has_failed(&self) -> bool {
        !self.errors.is_empty()
    }

    fn hint(&self) -> Text {
        self.input.hint.into()
    }

    fn rows(&self) -> usize {
        self.value.lines().count().clamp(1, 11) + 1
    }

    /// A stored value that is not on offer is listed too, or saving the form would replace it unasked.
    fn choices<'f>(&'f self, offered: &[(&'f str, &'f str)]) -> Vec<(&'f str, &'f str)> {
        let is_missing = !self.value.is_empty() && offered.iter().all(|(value, _)| *value != self.value);
        offered.iter().copied().chain(is_missing.then_some((&*self.value, &*self.value))).collect()
    }
}

#[derive(Template)]
#[template(path = "console/form.html")]
pub struct Form {
    action: String,
    pub hidden: Vec<(&'static str, String)>,
    fields: Vec<Field>,
    submit: String,
    pub is_dangerous: bool,
    pub cancel: Option<Link>,
}

struct Group<'f> {
    title: &'static str,
    is_rare: bool,
    is_in_use: bool,
    fields: &'f [Field],
}

impl Form {
    pub fn new(action: &str, anti_forgery: &str, fields: Vec<Field>, submit: &str) -> Self {
        let hidden = vec![(ANTI_FORGERY, anti_forgery.into())];
        Self {
            action: action.into(),
            hidden,
            fields,
            submit: submit.into(),
            is_dangerous: false,
            cancel: None,
        }
    }

    fn groups(&self) -> Vec<Group<'_>> {
        let group = |fields| {
            let Input { group: title, is_rare, .. } = <[Field]>::first(fields)?.input;
            let is_in_use = fields.iter().any(|field| !field.value.is_empty() || field.has_failed());
            Some(Group { title, is_rare, is_in_use, fields })
        };
        self.fields.chunk_by(|_, next| next.input.group.is_empty()).filter_map(group).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn patch(input: Input, object: &Value, typed: &str) -> Result<Value, String> {
        let mut patch = Map::new();
        input.add_change(&mut patch, object, typed).map(|()| patch.into())
    }

    #[test]
    fn a_field_that_was_left_alone_changes_nothing_whatever_it_holds() {
        let mut random = fastrand::Rng::with_seed(20);
        let mut word = || {
            String::from_iter(
                (0..random.usize(..6))
                    .map(|_| random.choice(" a:,\n`…é".chars().collect::<Vec<_>>()).unwrap()),
            )
        };
        for _ in 0..2000 {
            let values = [
                (Kind::Line, json!(word())),
                (Kind::Lines, json!([word(), word()])),
                (Kind::Pairs, json!({word(): word()})),
            ];
            for (kind, value) in values {
                let (input, object) = (Input::new("key", "", kind), json!({"key": value}));
                assert_eq!(
                    patch(input, &object, &input.shown(&object).replace('\n', "\r\n")),
                    Ok(json!({})),
                    "{object}"
                );
            }
        }
    }

    #[test]
    fn a_map_is_patched_by_its_changed_lines_alone() {
        let (input, object) =
            (Input::new("map", "", Kind::Pairs), json!({"map": {"kept": "…", "gone": "1", "changed": 2}}));
        let typed = "kept: …\r\n\r\nchanged:3\r\nhttps://example.com/a: b: c";
        let wanted = json!({"map": {"changed": "3", "https://example.com/a": "b: c", "gone": null}});
        assert_eq!(patch(input, &object, typed), Ok(wanted));
        assert_eq!(patch(input, &object, "a: 1\na: 2"), Err("`a` is there twice".into()));
        assert_eq!(patch(input, &object, " "), Ok(json!({"map": null})));
    }
}
