//! Starts each contender on core 0. Envoy shares core 1 with the load.

use std::rc::Rc;

use anyhow::{Result, ensure};
use portcullis_bench::envoy::{self, address, check_cluster, check_filter, filter};
use portcullis_bench::process::{Process, Server, built, free_port, module, on_core, portcullis, tool};
use portcullis_bench::provider::{Key, base64};
use serde_json::{Value, json};

use crate::control::Leader;
use crate::job::{Ask, Job, RULES, SECRET, USERS};
use crate::load::Load;
use crate::rounds::TOKENS_NEEDED;
use crate::wire::Wire;

pub struct Contender {
    pub name: &'static str,
    pub load: Load,
    /// Their costs are added up.
    pub processes: Vec<Rc<Process>>,
    /// Where a Portcullis reports the time of its decisions.
    pub metrics: Option<u16>,
    pub has_new_tokens: bool,
}

pub const BASELINE: &str = "Stock tonic server that allows all";
pub const KNOWN: &str = "Portcullis, known token";
pub const SESSION: &str = "Portcullis, session cookie";
pub const API_KEY: &str = "Portcullis, API key";
pub const NETWORKS: &str = "Portcullis, 1,000 networks";
pub const MINTED: &str = "Portcullis, cached minted token";
pub const NEVER_SEEN: &str = "Portcullis, token never seen";
pub const LARGE: &str = "Portcullis, 10,000 bindings";
pub const UNREVOKED: &str = "Portcullis, control plane";
pub const REVOKED: &str = "Portcullis, 100,000 revocations";
pub const FORWARD_AUTH: &str = "Portcullis, forward-auth";
pub const OPA: &str = "OPA, REST API";
pub const OAUTH2_PROXY: &str = "oauth2-proxy";
pub const ENVOY_FILTERS: &str = "Envoy with jwt_authn and RBAC";
pub const ENVOY_ALONE: &str = "Envoy with no auth";
pub const ENVOY_IDLE: &str = "Envoy with a module that decides nothing";
pub const ENVOY_MODULE: &str = "Envoy with the Portcullis module";
pub const UNTUNED_MODULE: &str = "Envoy with the Portcullis module, not tuned";
pub const IDLE_CHECKING: &str = "Envoy with a module that only checks one signature";
pub const FILTERS_NEVER_SEEN: &str = "Envoy with jwt_authn and RBAC, token never seen";
pub const MODULE_NEVER_SEEN: &str = "Envoy with the Portcullis module, token never seen";
pub const FILTERS_TWO_WORKERS: &str = "Envoy with jwt_authn and RBAC, two workers";
pub const MODULE_TWO_WORKERS: &str = "Envoy with the Portcullis module, two workers";
pub const ENVOY_BASELINE: &str = "Envoy and the stock server";
pub const ENVOY_PORTCULLIS: &str = "Envoy and Portcullis";

pub struct Field<'a> {
    job: &'a Job,
    pub contenders: Vec<Contender>,
}

impl<'a> Field<'a> {
    pub async fn start(job: &'a Job) -> Result<Self> {
        let mut field = Self { job, contenders: Vec::new() };
        let port = free_port();
        let mut command = on_core(0, std::env::current_exe()?.with_file_name("baseline"));
        command.arg(port.to_string());
        let baseline = Rc::new(Process::start(command, &[], port).await?);
        field.add(BASELINE, Load::new(Wire::Check, port, &job.known)?, vec![baseline.clone()]);
        let new_tokens = job.tokens(USERS..2 * USERS + TOKENS_NEEDED)?;
        field.add_portcullis(&new_tokens).await?;
        field.add_peers().await?;
        field.add_modules(&new_tokens).await?;
        field.add_envoys(baseline, port).await?;
        Ok(field)
    }

    fn add(&mut self, name: &'static str, load: Load, processes: Vec<Rc<Process>>) -> &mut Contender {
        self.contenders.push_mut(Contender { name, load, processes, metrics: None, has_new_tokens: false })
    }

    /// First proves that it lets a user in by name, and refuses the wrong group and a forged credential.
    async fn add_proven(
        &mut self,
        name: &'static str,
        (wire, port): (Wire, u16),
        asks: &[Ask],
        processes: Vec<Rc<Process>>,
    ) -> Result<&mut Contender> {
        let mut client = wire.connect(port).await?.remove(0);
        let response = client.send(wire.request(&asks[0])?).await?;
        ensure!(
            wire.is_allowed(&response) && wire.header(&response, "x-auth-user")?.ends_with("user-0"),
            "{name} refused: {response:?}"
        );
        ensure!(name != MINTED || wire.header(&response, "authorization").is_ok(), "nothing was minted");
        let mut expired = self.job.claims(0);
        expired["exp"] = 1000.into();
        let bad_tokens = [Key::new("k1")?.sign(&self.job.claims(0))?, self.job.key.sign(&expired)?];
        for ask in bad_tokens.map(|token| Ask::bearer(0, &token)).into_iter().chain([asks[0].elsewhere()]) {
            ensure!(
                !wire.is_allowed(&client.send(wire.request(&ask)?).await?),
                "{name} let a bad request through"
            );
        }
        let contender = self.add(name, Load::new(wire, port, asks)?, processes);
        contender.has_new_tokens = asks.len() > USERS;
        Ok(contender)
    }

    async fn add_server(
        &mut self,
        name: &'static str,
        server: Server,
        asks: &[Ask],
    ) -> Result<&mut Contender> {
        let contender =
            self.add_proven(name, (Wire::Check, server.grpc), asks, vec![Rc::new(server.process)]).await?;
        contender.metrics = Some(server.http);
        Ok(contender)
    }

    async fn add_portcullis(&mut self, new_tokens: &[Ask]) -> Result<()> {
        let (job, plain) = (self.job, self.job.config(RULES));
        self.add_server(KNOWN, serve(plain.clone()).await?, &job.known).await?;

        self.add_server(SESSION, serve(job.with_login()).await?, &job.sessions()?).await?;

        let (config, keys) = job.with_api_keys();
        self.add_server(API_KEY, serve(config).await?, &keys).await?;

        let mut config = plain.clone();
        let others = (1..1000).map(|number| format!("10.{}.{}.0/24", number / 100, number % 100 * 2));
        config["bindings"][0]["require_networks"] = others.chain(["127.0.0.0/24".into()]).collect();
        self.add_server(NETWORKS, serve(config).await?, &job.known).await?;

        self.add_server(MINTED, serve(job.with_minting()?).await?, &job.known).await?;

        let mut config = plain.clone();
        let script = |number| json!({"path_pattern": format!("/service-{number}/**"), "script": format!("\"team-{number}\" in groups")});
        config["bindings"][0]["policies"] = (0..RULES).map(script).collect();
        self.add_server("Portcullis, script", serve(config).await?, &job.known).await?;

        let denied = self
            .add_server("Portcullis, denial with its log line", serve(plain.clone()).await?, &job.known)
            .await?;
        denied.load = Load::new(
            Wire::Check,
            denied.load.port,
            &job.known.iter().map(Ask::elsewhere).collect::<Vec<_>>(),
        )?;
        denied.load.expects_allow = Some(false);

        self.add_server(NEVER_SEEN, serve(plain.clone()).await?, new_tokens).await?;
        self.add_server(LARGE, serve(job.large_config(10_000)).await?, &job.known).await?;
        for (name, count) in [(UNREVOKED, 0), (REVOKED, 100_000)] {
            let mut leader = Leader::start(on_core(0, portcullis()), plain.clone()).await?;
            leader.revoke_strangers(count).await?;
            self.add_server(name, leader.server, &job.known).await?;
        }

        let (mut config, port) = (plain, free_port());
        config["server"]["forward_auth"] =
            json!({"listen": format!("127.0.0.1:{port}"), "dialect": "traefik"});
        self.add_proven(
            FORWARD_AUTH,
            (Wire::ForwardAuth, port),
            &job.known,
            vec![Rc::new(serve(config).await?.process)],
        )
        .await?;
        Ok(())
    }

    async fn add_peers(&mut self) -> Result<()> {
        let (job, port) = (self.job, free_port());
        let rules: Value =
            (0..RULES).map(|number| (format!("service-{number}"), format!("team-{number}"))).collect();
        let constraints = json!({"cert": json!({"keys": [job.key.jwk()]}).to_string(), "iss": job.provider.url, "aud": "app"});
        let data = json!({"rules": rules, "constraints": constraints}).to_string();
        let mut command = on_core(0, tool("opa"));
        command.args([
            "run",
            "--server",
            "--skip-version-check",
            "--log-level=error",
            "--optimize-store-for-read-speed",
        ]);
        command.arg("--set=caching.inter_query_builtin_value_cache.named.io_jwt.max_num_entries=10000");
        command.args([&format!("--addr=127.0.0.1:{port}"), "check.rego", "data.json"]);
        let opa = Process::start(
            command,
            &[("check.rego", include_str!("check.rego")), ("data.json", &data)],
            port,
        )
        .await?;
        self.add_proven(OPA, (Wire::Opa, port), &job.known, vec![Rc::new(opa)]).await?;

        let (port, mut command) = (free_port(), on_core(0, tool("oauth2-proxy")));
        command.args([
            format!("--http-address=127.0.0.1:{port}"),
            format!("--oidc-issuer-url={}", job.provider.url),
        ]);
        command.args([
            "--provider=oidc",
            "--client-id=app",
            "--client-secret=unused",
            "--email-domain=*",
            "--upstream=static://202",
        ]);
        command.args([
            "--skip-jwt-bearer-tokens",
            "--set-xauthrequest",
            "--request-logging=false",
            "--auth-logging=false",
        ]);
        command.arg(format!("--cookie-secret={}", base64(SECRET))).stdout(std::process::Stdio::null());
        let proxy = Process::start(command, &[], port).await?;
        self.add_proven(OAUTH2_PROXY, (Wire::OAuth2Proxy, port), &job.known, vec![Rc::new(proxy)]).await?;
        Ok(())
    }

    /// Envoy by itself, with its own filters and with a module. Each has core 0 to itself, as a server does.
    async fn add_modules(&mut self, new_tokens: &[Ask]) -> Result<()> {
        let job = self.job;
        let idle = |task| vec![envoy::module_filter(&built("examples/libidle.so"), task)];
        for (name, filters) in
            [(ENVOY_ALONE, vec![]), (ENVOY_IDLE, idle("nothing")), (IDLE_CHECKING, idle("check"))]
        {
            let (envoy, port) = envoy::start(on_core(0, tool("envoy")), filters, None).await?;
            self.add(name, Load::new(Wire::Envoy, port, &job.known)?, vec![Rc::new(envoy)]);
        }
        let file = job.config(RULES).to_string();
        let (envoy, port) =
            envoy::with_module(envoy_with_workers(1), &built("libportcullis.so"), "portcullis.json", &file)
                .await?;
        self.add_proven(UNTUNED_MODULE, (Wire::Envoy, port), &job.known, vec![Rc::new(envoy)]).await?;
        for (names, asks, workers) in [
            ([ENVOY_FILTERS, ENVOY_MODULE], &job.known[..], 1),
            ([FILTERS_NEVER_SEEN, MODULE_NEVER_SEEN], new_tokens, 1),
            ([FILTERS_TWO_WORKERS, MODULE_TWO_WORKERS], &job.known, 2),
        ] {
            let pair = [
                envoy::start(envoy_with_workers(workers), built_in_filters(job), None).await?,
                envoy::with_module(envoy_with_workers(workers), &module(), "portcullis.json", &file).await?,
            ];
            for (name, (envoy, port)) in names.into_iter().zip(pair) {
                self.add_proven(name, (Wire::Envoy, port), asks, vec![Rc::new(envoy)]).await?;
            }
        }
        Ok(())
    }

    async fn add_envoys(&mut self, baseline: Rc<Process>, baseline_port: u16) -> Result<()> {
        let job = self.job;
        let start = async |filters, address: Option<Value>| {
            let cluster = address.map(|address| check_cluster(&[address]));
            envoy::start(on_core(1, tool("envoy")), filters, cluster)
                .await
                .map(|(process, port)| (Rc::new(process), port))
        };
        let (envoy, port) = start(vec![check_filter(json!({}))], Some(address(baseline_port))).await?;
        self.add(ENVOY_BASELINE, Load::new(Wire::Envoy, port, &job.known)?, vec![envoy, baseline]);

        let only_the_token = json!({"allowed_headers": {"patterns": [{"exact": "authorization"}]}});
        for (name, settings, uses_socket) in [
            (ENVOY_PORTCULLIS, json!({}), false),
            ("Envoy and Portcullis, Unix socket", json!({}), true),
            ("Envoy and Portcullis, socket and raw headers", json!({"encode_raw_headers": true}), true),
            ("Envoy and Portcullis, socket and one header", only_the_token, true),
        ] {
            let mut config = job.config(RULES);
            if uses_socket {
                config["server"]["grpc"] = "unix:check.sock".into();
            }
            let server = serve(config).await?;
            let socket = json!({"pipe": {"path": server.process.folder.path().join("check.sock")}});
            let (envoy, port) = start(
                vec![check_filter(settings)],
                Some(if uses_socket { socket } else { address(server.grpc) }),
            )
            .await?;
            self.add_proven(name, (Wire::Envoy, port), &job.known, vec![envoy, Rc::new(server.process)])
                .await?;
        }
        Ok(())
    }
}

fn envoy_with_workers(workers: usize) -> std::process::Command {
    let mut command = std::process::Command::new("taskset");
    command.args(["--cpu-list", if workers == 1 { "0" } else { "0,1" }]).arg(tool("envoy"));
    command.args(["--concurrency", &workers.to_string()]).stdout(std::process::Stdio::null());
    command
}

async fn serve(config: Value) -> Result<Server> {
    Server::start(on_core(0, portcullis()), config).await
}

fn built_in_filters(job: &Job) -> Vec<Value> {
    let headers = [("user", "sub"), ("email", "email"), ("name", "name"), ("groups", "groups")];
    let provider = json!({
        "issuer": job.provider.url,
        "audiences": ["app"],
        "local_jwks": {"inline_string": json!({"keys": [job.key.jwk()]}).to_string()},
        "jwt_cache_config": {"jwt_cache_size": 10_000},
        "payload_in_metadata": "claims",
        "claim_to_headers": headers.map(|(field, claim)| json!({"header_name": format!("x-auth-{field}"), "claim_name": claim})),
    });
    let tokens = json!({"providers": {"corp": provider}, "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "corp"}}]});
    let policy = |number| {
        let group = json!({"list_match": {"one_of": {"string_match": {"exact": format!("team-{number}")}}}});
        let matcher = json!({"filter": "envoy.filters.http.jwt_authn", "path": [{"key": "claims"}, {"key": "groups"}], "value": group});
        let path = json!({"url_path": {"path": {"prefix": format!("/service-{number}/")}}});
        (
            format!("rule-{number}"),
            json!({"permissions": [path], "principals": [{"sourced_metadata": {"metadata_matcher": matcher}}]}),
        )
    };
    let rules = json!({"rules": {"action": "ALLOW", "policies": (0..RULES).map(policy).collect::<Value>()}});
    vec![
        filter("envoy.filters.http.jwt_authn", "http.jwt_authn.v3.JwtAuthentication", tokens),
        filter("rbac", "http.rbac.v3.RBAC", rules),
    ]
}
