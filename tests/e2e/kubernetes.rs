//! The Helm chart, the generated objects and service-account tokens, against a real API server.

use serde_json::{Value, json};

use crate::manual::NEEDS_A_CLUSTER;
use crate::support::cluster::Cluster;
use crate::support::page::{Reader, blocks, read};
use crate::support::process::portcullis;
use crate::support::{Gateway, Provider, SECRET, Visitor, assert_has};

const CHART: &str = "envoy/kubernetes/chart";

#[test]
#[ignore = "`make test-peers` runs it"]
fn kubernetes() {
    let cluster = Cluster::start();
    let mut reader = Reader::new(portcullis().get_program());
    reader.run(&format!("export KUBECONFIG={:?}", cluster.kubeconfig()), "");
    reader.follow(NEEDS_A_CLUSTER);

    cluster.load_definitions();
    cluster.run("kubectl create namespace istio-system");
    let upgrade = the_chart_installs_as_the_manual_says(&cluster);
    the_rendered_file_logs_a_user_in(&cluster);
    the_chart_upgrades(&cluster, &upgrade);
    cluster.run("helm uninstall portcullis --namespace portcullis");
    the_server_accepts_all_that_is_generated(&cluster);
}

/// Returns the manual's command.
fn the_chart_installs_as_the_manual_says(cluster: &Cluster) -> String {
    let page = read("docs/proxies/kubernetes.md");
    let [(_, prepare), ("yaml helm", values), (_, install), ..] = blocks(&page)[..] else { panic!("{page}") };
    let values = cluster.write("values.yaml", values);
    cluster.run(&format!("helm lint --strict {CHART} --values {values}"));
    cluster.run(&format!("CLIENT_SECRET=s3cret\n{prepare}"));
    let levels = "pod-security.kubernetes.io/enforce=restricted pod-security.kubernetes.io/warn=restricted";
    cluster.run(&format!("kubectl label namespace portcullis {levels}"));
    let install = install.trim().replace("values.yaml", &values);
    assert_has(&cluster.run(&install), "It must get 401");

    // No controller makes the pod here, so we do, and the server holds it to the restricted standard.
    let template = &cluster.get("deployment portcullis -n portcullis")["spec"]["template"];
    let pod =
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "trial"}, "spec": template["spec"]});
    cluster.run(&format!(
        "kubectl create -n portcullis --dry-run=server -f {}",
        cluster.write("pod.json", &pod.to_string())
    ));
    for selector in [
        &cluster.get("service portcullis -n portcullis")["spec"]["selector"],
        &cluster.get("pdb portcullis -n portcullis")["spec"]["selector"]["matchLabels"],
    ] {
        assert!(
            selector
                .as_object()
                .unwrap()
                .iter()
                .all(|(name, value)| template["metadata"]["labels"][name] == *value)
        );
    }
    install
}

/// The pod's mounts, its ports and the issuer's address are all that is changed.
fn the_rendered_file_logs_a_user_in(cluster: &Cluster) {
    let (provider, gateway) = (Provider::start(), Gateway::prepare(""));
    provider.state().user = json!({"sub": "alice", "groups": ["staff"], "aud": "portcullis"});
    gateway.write("client", "s3cret");
    gateway.write("cookie", SECRET);
    let file = cluster.get("configmap portcullis -n portcullis")["data"]["portcullis.yaml"]
        .as_str()
        .unwrap()
        .to_owned();
    let file = file.replace("/run/secrets/portcullis/", "").replace("https://idp.example.com", &provider.url);
    let file = file.replace("0.0.0.0:9191", &format!("127.0.0.1:{}", gateway.grpc_port));
    gateway
        .write("portcullis.yaml", file.replace("0.0.0.0:9192", &format!("127.0.0.1:{}", gateway.http_port)));
    let gateway = gateway.serve().behind_envoy(|same| same);
    let mut visitor = Visitor { host: "wiki.example.com".into(), ..Visitor::of(&gateway) };
    assert_eq!(visitor.fetch("/").outcome(), "401 no_credentials");
    visitor.log_in("/");
    assert_eq!(visitor.fetch("/").send().saw("x-auth-user"), "alice");
}

fn the_chart_upgrades(cluster: &Cluster, upgrade: &str) {
    let refusal = |flags: &str| {
        let (code, output) = cluster.try_run(&format!("{upgrade} {flags}"));
        assert_ne!(code, 0, "{output}");
        output
    };
    assert_has(&refusal("--set replicas=3"), "replicas");
    assert_has(&refusal("--set istio.enabled=yes"), "boolean");
    assert_has(&refusal("--set image.repository="), "Set image.repository");
    assert_has(&refusal("--set config.control.admin_token.env=TOKEN"), "PostgreSQL");

    let pod = || cluster.get("deployment portcullis -n portcullis")["spec"]["template"].clone();
    let before = pod();
    cluster.run(upgrade);
    assert_eq!(pod(), before);
    let istio = "--set istio.enabled=true --set istio.selector.app=edge";
    let listener =
        "--set config.server.forward_auth.listen=0.0.0.0:9194,config.server.forward_auth.dialect=envoy";
    assert_has(
        &cluster.run(&format!("{upgrade} {istio} {listener}")),
        "service: portcullis.portcullis.svc.cluster.local",
    );
    assert_ne!(pod()["metadata"]["annotations"], before["metadata"]["annotations"]);
    assert_has(&cluster.get("service portcullis -n portcullis")["spec"]["ports"].to_string(), "9194");

    // The chart must make the same policies as `generate`.
    for (arguments, object) in [
        (
            "istio --only policy --namespace istio-system --selector app=edge",
            "authorizationpolicy portcullis.portcullis -n istio-system",
        ),
        ("envoy-gateway", "securitypolicy portcullis.portcullis -n default"),
    ] {
        let generate = format!("portcullis generate {arguments} -c envoy/kubernetes/service/portcullis.yaml");
        let accepted = cluster
            .run(&format!("{generate} | sed '/^---/,$d' | kubectl create --dry-run=server -o json -f -"));
        assert_eq!(cluster.get(object)["spec"], serde_json::from_str::<Value>(&accepted).unwrap()["spec"]);
    }
    let monitoring = "--set image.repository=a,monitoring.alerts=true,monitoring.serviceMonitor=true,monitoring.labels.team=ops";
    let rendered = cluster.run(&format!(
        "helm template portcullis {CHART} {monitoring} --show-only templates/monitoring.yaml 2> /dev/null"
    ));
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    assert!(objects.len() == 2 && objects.iter().all(|object| object["metadata"]["labels"]["team"] == "ops"));
    assert_has(&rendered, "{{ $labels.issuer }}");
}

fn the_server_accepts_all_that_is_generated(cluster: &Cluster) {
    let apply = "kubectl apply --validate=strict";
    cluster.run(&format!("{apply} -k envoy/kubernetes/service && {apply} -k envoy/kubernetes/sidecar"));
    cluster.run(&format!(
        "portcullis generate istio --only policy -c envoy/kubernetes/sidecar/portcullis.yaml | {apply} -f -"
    ));
    let over_http = "forward_auth: {listen: '0.0.0.0:9194', dialect: envoy}";
    for (server, keys) in [("", ""), ("", "hook: h"), (over_http, "")] {
        let file = cluster.write(
            "generated-from.yaml",
            &format!(
                "server: {{grpc: '0.0.0.0:9191', {server}}}
issuers: {{corp: {{issuer: 'https://idp.test', audiences: [app]}}}}
providers: {{sso: {{issuer: corp, client_id: web, cookie_secrets: ['{SECRET}'], callback_host: auth.shop.test}}}}
hooks: {{h: {{endpoint: 'https://hook.test', body: {{}}}}}}
bindings:
  - {{hostname: '*', default_action: deny}}
  - {{hostname: '*.preview.test', provider: sso, upstream: 'http://web.shop.svc:80', response_headers: {{X-A: b}}, {keys}}}"
            ),
        );
        for arguments in [
            "istio --only policy",
            "istio --only policy --namespace shop --gateway waypoint",
            "envoy-gateway",
            "gateway-api --gateway public --namespace default",
        ] {
            cluster.run(&format!("portcullis generate {arguments} -c {file} | {apply} -f -"));
        }
    }
    let misspelt = "portcullis generate envoy-gateway -c envoy/kubernetes/service/portcullis.yaml | sed s/failOpen/failsOpen/";
    assert_has(&cluster.try_run(&format!("{misspelt} | {apply} -f -")).1, "failsOpen");
}
