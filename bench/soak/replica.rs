//! One Portcullis whose file can be rewritten, and whose decision log nobody reads.

use std::fs::File;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use portcullis_bench::credentials::{SECRET, introspection_endpoint};
use portcullis_bench::process::{Process, free_port, metric, portcullis, tool, wait_until};
use portcullis_bench::provider::base64;
use portcullis_bench::{client, envoy, mock};

use crate::database::ADMIN_TOKEN;
use crate::traffic::{API_KEY, USERS, claims};

const FILE: &str = "portcullis.yaml";
/// Without these the file is still valid, and lets too much through.
const LAST_POLICIES: &str = "      - {path_pattern: '/admin/**', require_any_group: [ops]}
      - {path_pattern: /closed, action: deny}
";

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Server,
    Module,
    Gateway,
}

/// What every replica's file says, but for its ports.
pub struct Shared {
    pub backend: String,
    sections: String,
    database: String,
}

impl Shared {
    pub async fn start(issuer: &str, database: &str) -> Result<Self> {
        let backend = mock::serve(|headers, _| {
            let mut response = http::Response::new(String::new());
            response.headers_mut().extend(
                headers
                    .get("x-auth-user")
                    .map(|user| (http::HeaderName::from_static("x-auth-user"), user.clone())),
            );
            response
        });
        let hook = mock::serve(|headers, _| {
            let mut response = http::Response::new(String::new());
            let is_in_ops = headers.get("x-auth-groups").is_some_and(|groups| groups == "ops");
            *response.status_mut() =
                if is_in_ops { http::StatusCode::OK } else { http::StatusCode::FORBIDDEN };
            response
        });
        let introspection =
            introspection_endpoint((0..USERS).map(|user| claims(issuer, user, 3600)).collect());
        let (backend, hook, introspection) = tokio::try_join!(backend, hook, introspection)?;
        let key: String =
            digest(&SHA256, API_KEY.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        let secret = base64(SECRET);
        let sections = format!(
            "issuers:
  corp:
    issuer: '{issuer}'
    audiences: [app]
    jwks_refresh: 300ms
    introspection: {{endpoint: '{introspection}', client_id: c, client_secret: s, cache: 5s, prefix: opaque-}}
providers: {{sso: {{issuer: corp, client_id: web, cookie_secrets: ['{secret}']}}}}
api_keys: {{ci: {{sha256: '{key}', groups: [ops]}}}}
hooks: {{risk: {{endpoint: '{hook}', timeout: 10s}}}}
bindings:
  - hostname: app.example.com
    provider: sso
    api_keys: [ci]
    audiences: [app]
    upstream: '{backend}'
    resource: {{path: /mcp, tools: [{{name: drop, require_any_group: [ops]}}, {{name: read}}]}}
    policies:
      - {{path_pattern: '/public/**', action: allow}}
      - {{path_pattern: /orders, enforce: false, require_any_group: [ops]}}
      - {{path_pattern: /orders, rate_limit: {{requests: 100000, per: 1s}}}}
      - {{path_pattern: /scarce, action: allow, rate_limit: {{requests: 1, per: 24h, by: address}}}}
      - {{path_pattern: /office, require_networks: [10.0.0.0/8]}}
      - {{path_pattern: /risky, hook: risk}}
      - {{path_pattern: /scripted, script: '\"ops\" in groups'}}
"
        );
        Ok(Self { backend, sections, database: database.into() })
    }
}

pub struct Replica {
    pub process: Process,
    pub ports: (u16, u16),
    pub admin_port: u16,
    /// Where Envoy takes requests, if this replica has its own.
    pub envoy_port: Option<u16>,
    start_of_file: String,
}

impl Replica {
    pub async fn start(
        shared: &Shared,
        ports @ (grpc, http): (u16, u16),
        transport: Transport,
    ) -> Result<Self> {
        let (Shared { sections, database, .. }, secret) = (shared, base64(SECRET));
        let (admin_port, gateway_port) = (free_port(), (transport == Transport::Gateway).then(free_port));
        let gateway = gateway_port.map(|port| {
            format!("gateway: {{listen: ['127.0.0.1:{port}'], allowed_upstreams: ['http://127.0.0.1:*']}}")
        });
        // The cache is small so that it is full early, and any later growth is a leak.
        let start_of_file = format!(
            "server: {{grpc: '127.0.0.1:{grpc}', http: '127.0.0.1:{http}', decision_log: all, token_cache_size: 2MiB}}
control: {{listen: '127.0.0.1:{admin_port}', admin_token: {ADMIN_TOKEN}, store: '{database}', encryption_key: '{secret}'}}
{}
{sections}",
            gateway.unwrap_or_default()
        );
        let text = format!("{start_of_file}{LAST_POLICIES}");
        let mut command =
            Command::new(if transport == Transport::Module { tool("envoy") } else { portcullis() });
        command.stdout(Stdio::piped());
        match transport {
            Transport::Server => command.args(["serve", "--config", FILE]),
            Transport::Module => command.args(["--concurrency", "2"]),
            Transport::Gateway => command.args(["gateway", "--config", FILE, "--envoy"]).arg(tool("envoy")),
        };
        let (process, envoy_port) = match transport {
            Transport::Module => {
                envoy::with_module(command, &portcullis_bench::process::module(), FILE, &text)
                    .await
                    .map(|(process, port)| (process, Some(port)))?
            }
            _ => (Process::start(command, &[(FILE, &text)], http).await?, gateway_port),
        };
        wait_until("the replica is ready", async || client::get(http, "/readyz").await.is_ok()).await?;
        Ok(Self { process, ports, admin_port, envoy_port, start_of_file })
    }

    /// Writes the file in place: its start, then a pause, and then `end`.
    async fn rewrite(&self, pause: Duration, end: &str, result: &str) -> Result<()> {
        let series = format!("portcullis_config_reloads_total{{result=\"{result}\"}}");
        let (before, mut file) =
            (metric(self.ports.1, &series).await?, File::create(self.process.folder.path().join(FILE))?);
        file.write_all(self.start_of_file.as_bytes())?;
        // Blocking, so that the load cannot stretch the pause past the server's 250 ms.
        std::thread::sleep(pause);
        file.write_all(end.as_bytes())?;
        wait_until("the file is reloaded", async || {
            metric(self.ports.1, &series).await.is_ok_and(|now| now > before)
        })
        .await
    }

    pub async fn reload_in_every_way(&self) -> Result<()> {
        self.rewrite(Duration::ZERO, LAST_POLICIES, "success").await?;
        self.rewrite(Duration::ZERO, "      - {path_pattern: '/admin/[', action: allow}\n", "failure")
            .await?;
        self.rewrite(Duration::from_millis(150), LAST_POLICIES, "success").await
    }

    /// Until it has the key set as it is now.
    pub async fn wait_for_keys(&self) -> Result<()> {
        // The fetch that is under way may have read the old set.
        for _ in 0..2 {
            let since = Instant::now();
            let is_fresh = async || {
                let elapsed = since.elapsed().as_secs_f64();
                tokio::time::sleep(Duration::from_millis(50)).await;
                metric(self.ports.1, "portcullis_jwks_age_seconds").await.is_ok_and(|age| age < elapsed)
            };
            wait_until("the keys are fetched", is_fresh).await?;
        }
        Ok(())
    }

    pub async fn terminate(&mut self) -> Result<()> {
        self.process.signal("TERM")?;
        wait_until("the replica has ended", async || !self.process.is_running()).await?;
        ensure!(self.process.child.wait()?.success(), "the replica ended badly:\n{}", self.process.log());
        Ok(())
    }
}
