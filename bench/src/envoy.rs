//! Envoy, with one worker unless the command asks for more. It answers allowed requests itself, with `X-Auth-User` as the backend would get it.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use crate::process::{Process, free_port};

pub fn filter(name: &str, kind: &str, mut settings: Value) -> Value {
    settings["@type"] = format!("type.googleapis.com/envoy.extensions.filters.{kind}").into();
    json!({"name": name, "typed_config": settings})
}

pub fn address(port: u16) -> Value {
    json!({"socket_address": {"address": "127.0.0.1", "port_value": port}})
}

/// Asks the cluster `check`. An outage shows as 511.
pub fn check_filter(mut settings: Value) -> Value {
    settings["grpc_service"]["envoy_grpc"]["cluster_name"] = "check".into();
    settings["grpc_service"]["timeout"] = "10s".into();
    settings["status_on_error"] = json!({"code": 511});
    filter("check", "http.ext_authz.v3.ExtAuthz", settings)
}

pub fn module_filter(library: &Path, filter_config: &str) -> Value {
    let settings = json!({
        "dynamic_module_config": {"module": {"local": {"filename": library}}, "do_not_close": true},
        "filter_name": "portcullis",
        "filter_config": {"@type": "type.googleapis.com/google.protobuf.StringValue", "value": filter_config},
    });
    filter("portcullis", "http.dynamic_modules.v3.DynamicModuleFilter", settings)
}

/// Envoy with our module, which reads `text` from the file `name` in Envoy's folder.
pub async fn with_module(command: Command, library: &Path, name: &str, text: &str) -> Result<(Process, u16)> {
    start_with(command, vec![module_filter(library, name)], None, Some((name, text))).await
}

pub fn check_cluster(addresses: &[Value]) -> Value {
    let endpoints: Vec<Value> =
        addresses.iter().map(|address| json!({"endpoint": {"address": address}})).collect();
    let name = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions";
    json!({
        "name": "check",
        "connect_timeout": "1s",
        "typed_extension_protocol_options": {
            name: {"@type": format!("type.googleapis.com/{name}"), "explicit_http_config": {"http2_protocol_options": {}}},
        },
        "load_assignment": {"cluster_name": "check", "endpoints": [{"lb_endpoints": endpoints}]},
    })
}

pub async fn start(command: Command, filters: Vec<Value>, cluster: Option<Value>) -> Result<(Process, u16)> {
    start_with(command, filters, cluster, None).await
}

async fn start_with(
    mut command: Command,
    mut filters: Vec<Value>,
    cluster: Option<Value>,
    file: Option<(&str, &str)>,
) -> Result<(Process, u16)> {
    let port = free_port();
    filters.push(filter("router", "http.router.v3.Router", json!({})));
    let echo = json!({"header": {"key": "x-auth-user", "value": "%REQ(x-auth-user)%"}});
    let route = json!({"match": {"prefix": "/"}, "direct_response": {"status": 200}, "response_headers_to_add": [echo]});
    let settings = json!({
        "stat_prefix": "in",
        "http_filters": filters,
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
    });
    let manager = filter("http", "network.http_connection_manager.v3.HttpConnectionManager", settings);
    let listener = json!({"address": address(port), "filter_chains": [{"filters": [manager]}]});
    let bootstrap =
        json!({"static_resources": {"listeners": [listener], "clusters": Vec::from_iter(cluster)}});
    if command.get_args().all(|argument| argument != "--concurrency") {
        command.args(["--concurrency", "1"]);
    }
    command.args(["--config-path", "envoy.json", "--disable-hot-restart", "--log-level", "error"]);
    let bootstrap = bootstrap.to_string();
    let files: Vec<_> = file.into_iter().chain([("envoy.json", &*bootstrap)]).collect();
    Ok((Process::start(command, &files, port).await?, port))
}
