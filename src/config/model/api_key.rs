//! The `api_keys` section.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

/// A key for a script or a service. Its user is `key:NAME`.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ApiKey {
    /// The SHA-256 of the key, in hex. `portcullis keygen api-key` makes a key and prints this.
    pub sha256: String,
    /// The groups that it is in.
    #[serde(default)]
    pub groups: Vec<String>,
    /// The roles that it has.
    #[serde(default)]
    pub roles: Vec<String>,
    /// The scopes that it has.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// Values for `require_attributes` and for scripts.
    #[serde(default)]
    pub attributes: BTreeMap<String, serde_json::Value>,
    /// When it stops working, in RFC 3339, such as `2030-06-01T00:00:00Z`. Default: never.
    pub expires: Option<String>,
}
