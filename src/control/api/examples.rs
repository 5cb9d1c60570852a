//! An example of each call that has a body, for `--help` and for the OpenAPI document.

use serde_json::{Value, json};

use super::operation::Operation;

impl Operation {
    pub fn example_body(&self) -> Value {
        let (login, group) = (
            json!({"issuer": "corp", "client_id": "shop", "client_secret": "s3cret"}),
            json!({"group_id": "eng"}),
        );
        match self.command {
            "providers create" => json!({"name": "shop"}),
            "providers put" => login,
            "providers update" => json!({"session_duration": "2h"}),
            "providers revoke" | "revocations create" => json!({"user_id": "alice"}),
            "bindings create" | "bindings put" => {
                json!({"hostname": "orders.example.com", "access_groups": ["eng"]})
            }
            "bindings update" => json!({"except": ["/health"]}),
            "policies create" => json!({"path_pattern": "/admin/**", "require_any_group": ["admins"]}),
            "policies update" => json!({"priority": 10}),
            "groups add" => json!({"group_id": "support"}),
            "roles add-group" | "applications mapping-change" => group,
            "roles create" => json!({"binding_id": "orders.example.com", "role_name": "owner"}),
            "users update" => json!({"disabled": true}),
            "service-accounts create" => json!({
                "name": "shop-team", "scopes": ["proxy_providers.manage"], "providers": ["shop"], "hostnames": ["*.shop.example.com"],
            }),
            "tokens create" => json!({"name": "terraform", "expires_at": "2040-01-31T12:00:00Z"}),
            _ => json!({}),
        }
    }
}

/// For a parameter in the path: what it is, and an example.
pub fn describe_path_parameter(name: &str) -> (&'static str, &'static str) {
    match name {
        "provider" => ("The provider's name or id", "shop"),
        "binding" => ("The binding's hostname or id", "orders.example.com"),
        "policy" => ("The policy's id", "POLICY_ID"),
        "role" => ("The role's id", "ROLE_ID"),
        "group_id" => ("The group, as tokens spell it", "eng"),
        "revocation" => ("The revocation's id", "REVOCATION_ID"),
        "application" => ("The `linked_application_id` of some bindings", "orders"),
        "user" => ("A user id, an e-mail address, or our id for the user", "alice"),
        "account" => ("The service account's name or id", "shop-team"),
        _ => ("The token's id, which is its part before the dot", "TOKEN_ID"),
    }
}
