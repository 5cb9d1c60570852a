//! Settings are stored as they were written, and the file's reader takes `"5"` for a number or `5` for a name.
//! An answer gives each value the type that its schema says, with the meaning that the reader gives it.

use serde_json::{Value, json};

pub fn conform(value: &mut Value, schema: &Value) {
    let types = schema.get("type").unwrap_or_default();
    let takes = |name: &str| {
        types == name || types.as_array().is_some_and(|types| types.iter().any(|one| one == name))
    };
    match value {
        _ if types.is_null() => {}
        Value::Object(members) => {
            for (key, member) in members {
                let own = schema.get("properties").and_then(|keys| keys.get(key));
                conform(member, own.or(schema.get("additionalProperties")).unwrap_or_default());
            }
        }
        Value::Array(items) => {
            items.iter_mut().for_each(|item| conform(item, schema.get("items").unwrap_or_default()))
        }
        Value::Null if takes("null") => {}
        Value::Null if takes("array") => *value = json!([]),
        Value::Null if takes("object") => *value = json!({}),
        Value::Number(_) if !takes("number") && !takes("integer") => *value = value.to_string().into(),
        Value::Bool(_) if !takes("boolean") => *value = value.to_string().into(),
        Value::String(text) if !takes("string") && takes("boolean") => {
            *value = matches!(text.to_lowercase().as_str(), "true" | "yes" | "on").into();
        }
        Value::String(text) if !takes("string") => {
            *value = text.trim().parse::<i64>().map_or(json!(text), Value::from)
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn values_get_the_types_of_their_schema() {
        let mut binding = json!({
            "name": 7, "enforce": "No", "except": null, "request_headers": {"X-A": 5}, "oauth_server": {"a": null},
            "policies": [{"priority": " 5", "require_users": [1, true]}],
        });
        super::conform(&mut binding, &super::super::schemas::ANSWERS["Binding"]);
        let expected = json!({
            "name": "7", "enforce": false, "except": [], "request_headers": {"X-A": 5}, "oauth_server": {"a": null},
            "policies": [{"priority": 5, "require_users": ["1", "true"]}],
        });
        assert_eq!(binding, expected);
    }
}
