//! Shipped and generated manifests, against the types of Kubernetes, Istio and Envoy Gateway.

use std::path::Path;

use serde_json::{Value, json};

use crate::support::process::{ROOT, run, tool};
use crate::support::{Gateway, assert_has};

fn checked(path: impl AsRef<Path>) -> Vec<Value> {
    let (code, output) = run(tool("manifests").arg(path.as_ref()));
    assert_eq!(code, 0, "{output}");
    serde_json::from_str(&output).unwrap()
}

fn find<'a>(objects: &'a [Value], kind: &str) -> &'a Value {
    objects.iter().find(|object| object["kind"] == kind).unwrap()
}

/// The kustomization's objects, and a folder with the configuration from its ConfigMap.
fn shipped(form: &str) -> (Vec<Value>, Gateway) {
    let (objects, gateway) = (checked(format!("{ROOT}/envoy/kubernetes/{form}")), Gateway::prepare(""));
    gateway
        .write("portcullis.yaml", find(&objects, "ConfigMap")["data"]["portcullis.yaml"].as_str().unwrap());
    (objects, gateway)
}

fn generated(gateway: &Gateway, arguments: &[&str]) -> Vec<Value> {
    gateway.write("generated.yaml", gateway.generate(arguments));
    checked(gateway.path("generated.yaml"))
}

#[test]
fn the_generated_resources_name_the_shipped_service() {
    let (objects, gateway) = shipped("service");
    let (service, port) =
        (&find(&objects, "Service")["metadata"], &find(&objects, "Service")["spec"]["ports"][0]);
    assert_eq!(port["appProtocol"], "grpc");

    let istio = generated(&gateway, &["istio"]);
    let provider = &istio[0]["spec"]["meshConfig"]["extensionProviders"][0];
    let host = format!("{}.{}.svc.cluster.local", service["name"], service["namespace"]).replace('"', "");
    assert_eq!(
        provider["envoyExtAuthzGrpc"],
        json!({"service": host, "port": port["port"], "timeout": "10s", "failOpen": false, "statusOnError": "503"})
    );
    let selector = json!({"matchLabels": {"istio": "ingressgateway"}});
    assert_eq!(
        istio[1]["spec"],
        json!({"action": "CUSTOM", "provider": {"name": provider["name"]}, "rules": [{}], "selector": selector})
    );

    let resources = generated(&gateway, &["envoy-gateway", "--gateway", "public", "--namespace", "edge"]);
    let backend = json!([{"name": service["name"], "namespace": service["namespace"], "port": port["port"]}]);
    assert_eq!(resources[0]["spec"]["extAuth"]["grpc"]["backendRefs"], backend);
    assert_eq!(find(&resources, "ReferenceGrant")["spec"]["from"][0]["namespace"], "edge");
}

#[test]
fn the_sidecar_form_gets_a_service_entry_for_its_socket() {
    let (_, gateway) = shipped("sidecar");
    let istio = generated(&gateway, &["istio", "--only", "policy"]);
    assert_eq!((istio.len(), &istio[0]["metadata"]["namespace"]), (2, &json!("shop")));
    assert_eq!(istio[1]["spec"]["endpoints"], json!([{"address": "unix:///run/portcullis/check.sock"}]));
    let narrowed = generated(&gateway, &["istio", "--namespace", "shop", "--selector", "app=orders"]);
    assert_eq!(narrowed[1]["spec"]["selector"]["matchLabels"], json!({"app": "orders"}));
}

#[test]
fn the_checker_notices_a_misspelt_key() {
    let (_, gateway) = shipped("service");
    for target in ["istio", "envoy-gateway"] {
        gateway.write("wrong.yaml", gateway.generate(&[target]).replace("failOpen", "failsOpen"));
        assert_has(&run(tool("manifests").arg(gateway.path("wrong.yaml"))).1, "unknown field");
    }
}

#[test]
fn a_hook_that_reads_bodies_has_the_mesh_buffer_them() {
    let gateway = Gateway::prepare(
        "hooks: {h: {endpoint: 'https://a', body: {max_bytes: 99}}}\nbindings: [{hostname: a, hook: h}]",
    );
    let provider = &generated(&gateway, &["istio"])[0]["spec"]["meshConfig"]["extensionProviders"][0];
    assert_eq!(provider["envoyExtAuthzGrpc"]["includeRequestBodyInCheck"]["maxRequestBytes"], 100);
    assert_eq!(
        generated(&gateway, &["envoy-gateway"])[0]["spec"]["extAuth"]["bodyToExtAuth"]["maxRequestBytes"],
        100
    );
}

#[test]
fn policies_for_different_targets_never_replace_each_other() {
    let (_, gateway) = shipped("service");
    let long = "g".repeat(60);
    let commands = [
        "istio --only policy --namespace shop".to_owned(),
        "istio --only policy --namespace shop --selector app=a-b".into(),
        "istio --only policy --namespace shop --selector app=A_b".into(),
        "istio --only policy --namespace shop --selector tier=a-b".into(),
        "istio --only policy --namespace shop --selector app=a --selector tier=b".into(),
        "istio --only policy --namespace shop --gateway a-b".into(),
        format!("envoy-gateway --namespace portcullis --gateway {long}1"),
        format!("envoy-gateway --namespace portcullis --gateway {long}2"),
        "envoy-gateway --namespace edge".into(),
        "envoy-gateway --namespace inner".into(),
    ];
    let objects = |command: &str| generated(&gateway, &command.split(' ').collect::<Vec<_>>());
    let mut names = std::collections::HashSet::new();
    for object in commands.iter().flat_map(|command| objects(command)) {
        let name = object["metadata"]["name"].as_str().unwrap();
        assert!(name.len() <= 63 && name != "portcullis", "{name}");
        assert!(names.insert(format!("{} {}", object["kind"], object["metadata"])), "{object}");
    }
    let reordered = objects("istio --only policy --namespace shop --selector tier=b --selector app=a");
    assert_eq!(reordered, objects(&commands[4]));
    assert_eq!(objects("envoy-gateway --name mine")[0]["metadata"]["name"], "mine");
    assert_has(&gateway.command(&["generate", "istio", "--name", "Mine"]).1, "a Kubernetes name has");
}

#[test]
fn an_istio_policy_can_attach_to_a_gateway_and_a_guess_is_told() {
    let (_, gateway) = shipped("service");
    let policy = &generated(&gateway, &["istio", "--gateway", "waypoint", "--namespace", "shop"])[1]["spec"];
    let reference = json!([{"group": "gateway.networking.k8s.io", "kind": "Gateway", "name": "waypoint"}]);
    assert_eq!((&policy["targetRefs"], policy.get("selector")), (&reference, None));
    assert_has(&gateway.command(&["generate", "istio"]).1, "installed by Helm");
    assert_has(&gateway.command(&["generate", "istio", "--gateway", "public"]).1, "give --namespace");
}

#[test]
fn gateway_api_routes_list_what_a_decision_reads_and_sets() {
    let rest = "issuers: {corp: {issuer: 'https://idp.test', audiences: [app], token_from: [{header: x-token}]}}
bindings: [{hostname: '*.shop.test', upstream: 'http://orders.shop.svc:8080', claim_headers: {X-Tenant: tenant}}]";
    let gateway = Gateway::prepare(rest);
    let objects = || generated(&gateway, &["gateway-api", "--gateway", "public", "--namespace", "edge"]);
    let rule = || find(&objects(), "HTTPRoute")["spec"]["rules"][0].clone();
    assert_eq!(rule()["filters"][0]["externalAuth"]["protocol"], "GRPC");

    gateway.configure(&format!(
        "server: {{forward_auth: {{listen: '127.0.0.1:9194', dialect: envoy}}}}\n{rest}"
    ));
    let (backend, filter) = (rule()["backendRefs"][0].clone(), rule()["filters"][0]["externalAuth"].clone());
    assert_eq!(backend, json!({"name": "orders", "namespace": "shop", "port": 8080}));
    assert_eq!(
        [&filter["http"]["path"], &filter["backendRef"]["port"]],
        [&json!("/proxy/auth"), &json!(9194)]
    );
    for (list, names) in [
        ("allowedHeaders", ["x-token", "cookie", "x-forwarded-for"]),
        ("allowedResponseHeaders", ["x-auth-user", "x-tenant", "x-token"]),
    ] {
        names.iter().for_each(|name| assert_has(&filter["http"][list].to_string(), &format!("\"{name}\"")));
    }
    assert_eq!(objects().iter().filter(|object| object["kind"] == "ReferenceGrant").count(), 2);
}
