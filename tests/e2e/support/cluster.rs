//! A real Kubernetes API server on loopback. It has no nodes and no controllers, so it starts no pod.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::process::{Process, ROOT, free_port, run, tool};
use super::tls::Authority;
use super::{Gateway, within};

pub struct Cluster {
    processes: [Process; 2],
    /// It is here for its folder.
    files: Gateway,
}

impl Cluster {
    pub fn start() -> Self {
        let (files, authority) = (Gateway::prepare("").with_key("accounts.pem", "rsa"), Authority::new());
        authority.issue_to(&files, "server", "localhost");
        let (port, [client, peer]) =
            (free_port(), [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port())));
        let start = |name: &str, flags: String| {
            Process::start(
                tool(name).args(flags.split_whitespace()).current_dir(&files.folder),
                files.path(name),
            )
        };
        let etcd = start(
            "etcd",
            format!(
                "--listen-client-urls={client} --advertise-client-urls={client} --listen-peer-urls={peer}
                 --initial-advertise-peer-urls={peer} --initial-cluster=default={peer}"
            ),
        );
        files.write("tokens.csv", "admin-token,admin,1,system:masters\n");
        let server = start(
            "kube-apiserver",
            format!(
                "--etcd-servers={client} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port}
                 --tls-cert-file=server.pem --tls-private-key-file=server.key --token-auth-file=tokens.csv
                 --authorization-mode=RBAC --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/16
                 --service-account-issuer=https://kubernetes.default.svc.cluster.local
                 --service-account-key-file=accounts.pem --service-account-signing-key-file=accounts.pem"
            ),
        );
        let address = json!({"server": format!("https://localhost:{port}"), "certificate-authority-data": STANDARD.encode(authority.pem())});
        let settings = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": address}],
            "users": [{"name": "test", "user": {"token": "admin-token"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        });
        files.write("kubeconfig", settings.to_string());
        let mut cluster = Self { processes: [server, etcd], files };
        within(Duration::from_secs(120), "the API server is ready", || {
            let server = &mut cluster.processes[0];
            assert!(server.child.try_wait().unwrap().is_none(), "{}", server.log());
            cluster.try_run("kubectl get --raw /readyz").0 == 0
        });
        cluster
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.files.path("kubeconfig")
    }

    /// Returns the file's path.
    pub fn write(&self, name: &str, text: &str) -> String {
        self.files.write(name, text);
        self.files.path(name).display().to_string()
    }

    /// Runs a line of shell in the checkout, with `kubectl`, `helm` and `portcullis` on the PATH.
    pub fn try_run(&self, line: &str) -> (i32, String) {
        let ours = self.files.program.parent().unwrap().display();
        let path = format!("{ours}:{ROOT}/.tools/bin:{}", std::env::var("PATH").unwrap());
        let mut command = Command::new("bash");
        command.args(["-e", "-o", "pipefail", "-c", line]).current_dir(ROOT).env("PATH", path);
        run(command.env("KUBECONFIG", self.kubeconfig()).env("HOME", self.files.folder.path()))
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let (code, output) = self.try_run(line);
        assert_eq!(code, 0, "{line}\n{output}");
        output
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.run(&format!("kubectl get {what} -o json"))).unwrap()
    }

    /// From the Go modules whose types `manifests.rs` uses.
    pub fn load_definitions(&self) {
        let experimental = "config/crd/experimental/gateway.networking.k8s.io";
        for (module, file) in [
            ("istio.io/api", "kubernetes/customresourcedefinitions.gen.yaml".into()),
            ("sigs.k8s.io/gateway-api", format!("{experimental}_httproutes.yaml")),
            ("sigs.k8s.io/gateway-api", format!("{experimental}_referencegrants.yaml")),
            (
                "github.com/envoyproxy/gateway",
                "charts/gateway-helm/charts/crds/crds/generated/gateway.envoyproxy.io_securitypolicies.yaml"
                    .into(),
            ),
        ] {
            let mut find = Command::new("go");
            let (_, folder) = run(find
                .args(["list", "-m", "-f", "{{.Dir}}", module])
                .current_dir(format!("{ROOT}/tests/peers/manifests")));
            self.run(&format!("kubectl create -f '{}/{file}'", folder.trim()));
        }
        within(Duration::from_secs(120), "the definitions are served", || {
            self.try_run("kubectl wait --for=condition=Established crd --all").0 == 0
        });
    }
}
