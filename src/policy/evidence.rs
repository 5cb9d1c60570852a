//! What a request has in the place that a failed condition looked at. It is for the log, and never for the client.

use serde_json::Value;

use super::Subject;
use crate::identity::{Identity, Sources};
use crate::reply::clip;

const MOST_ITEMS: usize = 12;
const LONGEST_ITEM: usize = 60;

/// `wanted` are the values of the condition under `key`.
pub fn describe(key: &str, wanted: &[String], subject: &Subject<'_>) -> Option<String> {
    match key {
        "require_networks" => Some(format!(
            "the client's address is {}",
            subject.address().map_or("unknown".into(), |address| address.to_string())
        )),
        "require_principals" => Some(match subject.request.peers.source {
            Some(principal) => format!("the peer is `{}`", clip(principal, 200)),
            None => "the connection has no client certificate".into(),
        }),
        "require_app_mapping" if !subject.domain_roles.is_empty() => {
            Some(format!("the domain roles are {}", listed(subject.domain_roles)))
        }
        "max_auth_age" => Some(match subject.identity?.login.time {
            Some(time) => format!(
                "the login was {} s ago",
                i128::from(crate::clock::since_epoch(subject.now).as_secs()) - i128::from(time)
            ),
            None => "the claim `auth_time` is missing".into(),
        }),
        _ => of_identity(key, wanted, subject.identity?),
    }
}

fn of_identity(key: &str, wanted: &[String], identity: &Identity) -> Option<String> {
    let Sources { email, groups, roles, scopes, tenant, authz_version, .. } = &*identity.sources;
    let missing = |claim: &str| format!("the claim `{claim}` is missing or empty");
    let list = |what: &str, items: &[compact_str::CompactString], claim: &str| match items {
        [] => missing(claim),
        items => format!("the {what} are {}", listed(&Vec::from_iter(items.iter().map(ToString::to_string)))),
    };
    let single = |what: &str, value: Option<&Value>, claim: &str| {
        value.map_or_else(|| missing(claim), |value| format!("the {what} is {}", shown(value)))
    };
    Some(match key {
        "access_groups" | "require_any_group" | "require_all_groups" | "require_app_mapping" => {
            list("groups", identity.groups.as_ref()?, groups)
        }
        "require_roles" => list("roles", &identity.roles, roles),
        "require_scopes" | "require_any_scope" => list("scopes", &identity.scopes, scopes),
        "require_users" => format!("the user is `{}`", clip(&identity.user, 200)),
        "require_issuers" => format!("the issuer is `{}`", identity.issuer),
        "require_emails" => match &identity.email {
            Some(address) => format!("the e-mail address is `{}`", clip(address, 200)),
            None if identity.has_unverified_email => "the e-mail address was dropped as unverified".into(),
            None => missing(email),
        },
        "require_acr" => identity
            .login
            .acr
            .as_ref()
            .map_or_else(|| missing("acr"), |acr| format!("the `acr` is `{}`", clip(acr, 200))),
        "require_amr" => list("methods", &identity.login.amr, "amr"),
        "require_bound_token" => {
            "the credential is not bound to a key or a certificate, or its issuer has `ignore_token_binding`"
                .into()
        }
        "require_tenant" => single("tenant", identity.tenant.as_ref(), tenant),
        "min_authz_version" => single("version", identity.authz_version.as_ref(), authz_version),
        "require_attributes" => {
            let names = wanted.iter().filter_map(|pair| Some(pair.split_once('=')?.0)).take(4);
            let of_each = names.map(|name| match identity.attributes.get(name) {
                Some(value) => format!("the attribute `{name}` is {}", shown(value)),
                None => format!("the attribute `{name}` is missing"),
            });
            of_each.collect::<Vec<_>>().join(", and ")
        }
        _ => return None,
    })
}

fn shown(value: &Value) -> String {
    clip(&value.to_string(), 2 * LONGEST_ITEM).into_owned()
}

fn listed(items: &[impl AsRef<str>]) -> String {
    let shown: Vec<_> = items.iter().take(MOST_ITEMS).map(|item| clip(item.as_ref(), LONGEST_ITEM)).collect();
    match items.len() - shown.len() {
        0 => format!("[{}]", shown.join(", ")),
        more => format!("[{}] and {more} more", shown.join(", ")),
    }
}
