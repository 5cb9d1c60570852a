//! A real Envoy that asks over HTTP, with the settings that the manual gives for it.

use serde_json::{Value, json};

use super::mock::BACKEND;
use super::page::{blocks, read};
use super::process::free_port;
use super::{Gateway, merged};

/// `server` adds to the keys of that section, and `rest` is the remainder of the file.
pub fn start(server: &str, rest: &str) -> Gateway {
    let port = free_port();
    let listener = format!("forward_auth: {{listen: '127.0.0.1:{port}', dialect: envoy}}");
    let gateway = Gateway::prepare(&format!("server: {{{listener}, {server}}}\n{rest}")).serve();
    let bootstrap = bootstrap(gateway.port, port);
    gateway.with_envoy(&bootstrap.to_string())
}

fn bootstrap(listen: u16, portcullis: u16) -> Value {
    let page = read("docs/proxies/gateway-api.md");
    let (_, settings) = blocks(&page).into_iter().find(|(kind, _)| *kind == "yaml envoy").unwrap();
    let filter = |name: &str, kind: &str, settings: Value| {
        let kind = json!({"@type": format!("type.googleapis.com/envoy.extensions.filters.{kind}")});
        json!({"name": name, "typed_config": merged(kind, settings)})
    };
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "backend"}});
    let manager = json!({
        "stat_prefix": "ingress", "use_remote_address": true,
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [
            filter("check", "http.ext_authz.v3.ExtAuthz", serde_saphyr::from_str(settings).unwrap()),
            filter("router", "http.router.v3.Router", json!({})),
        ],
    });
    let manager = filter("http", "network.http_connection_manager.v3.HttpConnectionManager", manager);
    let address = |port| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    let cluster = |name, port| {
        let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]);
        json!({"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}})
    };
    json!({"static_resources": {
        "listeners": [{"address": address(listen), "filter_chains": [{"filters": [manager]}]}],
        "clusters": [cluster("portcullis", portcullis), cluster("backend", BACKEND.port)],
    }})
}
