//! Every route of the admin API but the OpenAPI document.

use axum::response::Response;
use futures_util::future::BoxFuture;
use http::Method;
use schemars::JsonSchema;
use serde_json::Value;

use super::operation::Operation;
use super::{Answer, Call, accounts, bindings, export, feed, members, providers, records, revocations};
use crate::config::model;
use crate::control::store::draft::Draft;
use crate::control::store::objects::Scope::{Manage, ReadFeed, Revoke};
use Handler::{Custom, Get, List, StoredList, Stream, Write};

pub struct Route {
    pub operation: Operation,
    pub(super) handler: Handler,
}

impl std::ops::Deref for Route {
    type Target = Operation;

    fn deref(&self) -> &Operation {
        &self.operation
    }
}

type Serve = fn(Call) -> BoxFuture<'static, Answer<Response>>;

#[derive(Clone, Copy)]
pub(super) enum Handler {
    Get(fn(&Draft, &Call) -> Answer),
    List(fn(&Draft, &Call) -> Answer<Vec<Value>>),
    Write(fn(&mut Draft, &Call) -> Answer),
    /// A list that the database pages.
    StoredList(Serve),
    Stream(Serve),
    Custom(Serve),
}

macro_rules! routes {
    ($($method:ident $template:literal $([$($query:literal),*])? $scope:ident $command:literal $summary:literal $handler:expr $(, $body:ty)?;)*) => {
        &[$(Route {
            operation: Operation {
                method: Method::$method,
                template: $template,
                command: $command,
                summary: $summary,
                query: &[$($($query),*)?],
                scope: $scope,
                body: routes!(@body $($body)?),
            },
            handler: $handler,
        }),*]
    };
    (@body) => { None };
    (@body $body:ty) => { Some(<$body>::json_schema) };
}

pub static ROUTES: &[Route] = routes! {
    GET "/proxy-providers" Manage "providers list" "List the providers" List(providers::list);
    POST "/proxy-providers" Manage "providers create" "Add a provider; a name alone only groups bindings"
        Custom(|call| Box::pin(providers::create(call))), providers::NewProvider;
    GET "P" Manage "providers get" "Show a provider" Get(providers::get);
    PATCH "P" Manage "providers update" "Change a provider" Write(providers::update), providers::NewProvider;
    DELETE "P" Manage "providers delete" "Delete a provider and its bindings" Custom(|call| Box::pin(providers::delete(call)));
    POST "P/rotate-cookie-secret" Manage "providers rotate-cookie-secret" "Seal with a new secret; the last one still opens"
        Write(providers::rotate_cookie_secret);
    POST "P/revoke" Revoke "providers revoke" "Revoke a user, a session or a group on this provider's bindings"
        Write(revocations::create), revocations::NewRevocation;

    GET "P/bindings" Manage "bindings list" "List a provider's bindings" List(bindings::list);
    POST "P/bindings" Manage "bindings create" "Add a binding" Write(bindings::create), model::Binding;
    GET "B" Manage "bindings get" "Show a binding" Get(bindings::get);
    PATCH "B" ["force"] Manage "bindings update" "Change a binding" Write(bindings::update), model::Binding;
    DELETE "B" Manage "bindings delete" "Delete a binding" Write(bindings::delete);

    GET "B/policies" Manage "bindings policies" "List a binding's policies" List(members::list_policies);
    POST "B/policies" Manage "policies create" "Add a policy" Write(members::create_policy), model::Policy;
    GET "P/policies" ["domain"] Manage "policies list" "List a provider's policies" List(members::list_policies);
    GET "P/policies/{policy}" Manage "policies get" "Show a policy" Get(members::get_policy);
    PATCH "P/policies/{policy}" Manage "policies update" "Change a policy" Write(members::update_policy), model::Policy;
    DELETE "P/policies/{policy}" Manage "policies delete" "Delete a policy" Write(members::delete_policy);

    GET "B/access/groups" Manage "groups list" "List a binding's access groups" List(members::list_groups);
    POST "B/access/groups" Manage "groups add" "Add an access group" Write(members::add_group), members::Group;
    DELETE "B/access/groups/{group_id}" ["force"] Manage "groups remove" "Remove an access group; the last needs force"
        Write(members::remove_group);

    GET "P/roles" ["domain"] Manage "roles list" "List a provider's domain roles" List(members::list_roles);
    POST "P/roles" Manage "roles create" "Add a domain role" Write(members::create_role), members::NewRole;
    GET "P/roles/{role}" Manage "roles get" "Show a domain role" Get(members::get_role);
    DELETE "P/roles/{role}" Manage "roles delete" "Delete a domain role" Write(members::delete_role);
    POST "P/roles/{role}/groups" Manage "roles add-group" "Give the role to a group" Write(members::grant_role), members::Group;
    DELETE "P/roles/{role}/groups/{group_id}" Manage "roles remove-group" "Take the role from a group" Write(members::withdraw_role);

    GET "/revocations" Revoke "revocations list" "List the revocations" List(revocations::list);
    POST "/revocations" Revoke "revocations create" "Revoke a user, a session or a group everywhere"
        Write(revocations::create), revocations::NewRevocation;
    GET "/revocations/{revocation}" Revoke "revocations get" "Show a revocation" Get(revocations::get);
    DELETE "/revocations/{revocation}" Manage "revocations delete" "Lift a revocation" Write(revocations::delete);
    POST "/applications/{application}/mapping-changes" Revoke "applications mapping-change"
        "Revoke a group on the bindings that are linked to an application" Write(revocations::mapping_change), members::Group;

    GET "/users" Manage "users list" "List the identities that were seen" StoredList(|call| Box::pin(records::list_users(call)));
    GET "/users/{user}" Manage "users get" "Show a user" Custom(|call| Box::pin(records::get_user(call)));
    PATCH "/users/{user}" Manage "users update" "Disable or enable a user"
        Custom(|call| Box::pin(records::update_user(call))), records::UserChange;

    GET "/service-accounts" Manage "service-accounts list" "List the service accounts" List(accounts::list);
    POST "/service-accounts" Manage "service-accounts create" "Add a service account" Write(accounts::create), accounts::NewAccount;
    GET "/service-accounts/{account}" Manage "service-accounts get" "Show a service account" Get(accounts::get);
    DELETE "/service-accounts/{account}" Manage "service-accounts delete" "Delete a service account and its tokens" Write(accounts::delete);
    GET "/service-accounts/{account}/tokens" Manage "tokens list" "List a service account's tokens" List(accounts::list_tokens);
    POST "/service-accounts/{account}/tokens" Manage "tokens create" "Make a token, which is shown once"
        Write(accounts::create_token), accounts::NewToken;
    DELETE "/service-accounts/{account}/tokens" Manage "tokens delete-all" "Withdraw all of a service account's tokens" Write(accounts::delete_tokens);
    DELETE "/service-accounts/{account}/tokens/{token_id}" Manage "tokens delete" "Withdraw a token" Write(accounts::delete_token);

    GET "/audit" Manage "audit" "List who changed what, the newest first" StoredList(|call| Box::pin(records::list_audit(call)));
    GET "/export" Manage "export" "Show the stored configuration in the file's format, without secrets" Get(export::export);

    GET "/proxy/v1/config" ["since"] ReadFeed "feed config" "The followers' feed, with secrets" Custom(|call| Box::pin(feed::config(call)));
    GET "/proxy/v1/events" ReadFeed "feed events" "An event for each change" Stream(|call| Box::pin(feed::events(call)));
    POST "/proxy/v1/reports" Revoke "feed report" "A follower's sign-outs and new users"
        Custom(|call| Box::pin(feed::report(call))), serde_json::Map<String, Value>;
};
