//! The groups that Entra ID leaves out, from a stand-in that follows Microsoft Graph's documentation.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::{Value, json};

use crate::support::admin::Api;
use crate::support::mock::{Mock, form, json_response};
use crate::support::{Gateway, Provider, Visitor, merged};

const PAGE: usize = 100;

/// Like an object id, it does not compress.
fn group(number: usize) -> String {
    format!("{:032x}", fastrand::Rng::with_seed(number as u64).u128(..))
}

/// The user has `count` groups and one directory role. `next` replaces the origin of each further page.
fn graph(count: usize, next: Option<String>) -> Mock {
    Mock::start(move |request, _| {
        if request.uri.path() != "/v1.0/me/transitiveMemberOf"
            || request.headers["authorization"] != "Bearer opaque"
        {
            return StatusCode::UNAUTHORIZED.into_response();
        }
        let start = form(request.uri.query().unwrap().as_bytes())
            .get("$skiptoken")
            .map_or(0, |text| text.parse().unwrap());
        let item = |kind, id| json!({"@odata.type": format!("#microsoft.graph.{kind}"), "id": id});
        let groups = (start..count.min(start + PAGE)).map(|number| item("group", group(number)));
        let items: Value = groups.chain([item("directoryRole", "role".into())]).collect();
        let origin = next.clone().unwrap_or(format!("http://{}", request.headers["host"].to_str().unwrap()));
        let link = format!("{origin}{}?$skiptoken={}", request.uri.path(), start + PAGE);
        json_response(merged(
            json!({"value": items}),
            json!({"@odata.nextLink": (start + PAGE < count).then_some(link)}),
        ))
    })
}

/// Counts the calls that it should never get.
fn stranger() -> (Mock, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let server = Mock::start(move |_, _| {
        counter.fetch_add(1, Ordering::Relaxed);
        json_response(json!({"value": []}))
    });
    (server, calls)
}

fn entra(pointer: &str) -> Provider {
    let provider = Provider::start();
    provider.state().id_token_changes =
        json!({"_claim_names": {"groups": "src1"}, "_claim_sources": {"src1": {"endpoint": pointer}}});
    provider
}

fn config(provider: &Provider, graph: &Mock, named: usize) -> String {
    format!(
        "{}bindings:
  - hostname: app.test
    provider: sso
    policies:
      - {{path_pattern: /named, require_any_group: ['{}']}}
      - {{path_pattern: /role, require_any_group: [role]}}
      - {{path_pattern: /script, script: '!(\"banned\" in groups)'}}",
        provider.login_sections(&format!("microsoft_graph: {{api_url: '{}'}}", graph.url())),
        group(named)
    )
}

fn log_in(gateway: &Gateway) -> Visitor {
    let mut visitor = Visitor::of(gateway);
    visitor.log_in("/");
    visitor
}

#[test]
fn the_access_token_goes_to_no_other_origin() {
    let (stranger, calls) = stranger();
    let (provider, graph) = (entra(&stranger.url()), graph(250, Some(stranger.url())));
    let gateway = Gateway::start(&config(&provider, &graph, 1));
    assert_eq!(log_in(&gateway).fetch("/named").outcome(), "401 no_credentials");
    assert_eq!(calls.load(Ordering::Relaxed), 0);
}

#[test]
fn groups_come_from_every_page_and_roles_are_no_groups() {
    let (provider, graph) = (entra("https://graph.test"), graph(250, None));
    let gateway = Gateway::start(&config(&provider, &graph, 249));
    let visitor = log_in(&gateway);
    assert_eq!(visitor.fetch("/role").outcome(), "403 condition_failed");
    assert_eq!(visitor.fetch("/named").send().saw("x-auth-groups").split(',').count(), 250);
    assert_eq!(visitor.fetch("/script").outcome(), "200");
}

#[test]
fn a_partial_list_is_never_taken_for_the_whole() {
    let (provider, graph) = (entra("https://graph.test"), graph(2000, None));
    let (gateway, api) = Api::start("", &config(&provider, &graph, 1999));
    let visitor = log_in(&gateway);
    assert_eq!(visitor.fetch("/script").outcome(), "403 groups_unknown");
    assert_eq!(visitor.fetch("/named").send().saw("x-auth-groups"), group(1999));

    gateway.reconfigure(&api.config("", &config(&provider, &graph, 7)));
    assert_eq!(visitor.fetch("/named").send().status, 401);
    let visitor = log_in(&gateway);
    assert_eq!(visitor.fetch("/named").outcome(), "200");

    api.create("/revocations", json!({"group_id": group(8), "binding_id": "app.test"}));
    assert_eq!(visitor.fetch("/named").send().status, 401);
}
