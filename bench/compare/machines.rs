//! Opaque tokens, DPoP, rate limits and tool calls, each against a known token.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, KeyPair, ParsedPublicKey};
use portcullis_bench::credentials::{self, introspection_endpoint};
use portcullis_bench::process::{Server, on_core, portcullis};
use serde_json::{Value, json};

use crate::job::{Ask, Job, RULES, USERS};
use crate::load::{Load, quantile};
use crate::report::Target;
use crate::wire::Wire;

/// Many short rounds, since the machine's speed changes within a second.
const ROUNDS: usize = 75;
const PROOFS_PER_ROUND: usize = 1000;

/// A client with a key of its own, and a token that is bound to it.
struct Holder {
    key: credentials::Holder,
    token: String,
}

impl Holder {
    fn new(job: &Job, user: usize) -> Result<Self> {
        let (key, mut claims) = (credentials::Holder::new()?, job.claims(user));
        claims["cnf"] = key.confirmation.clone();
        Ok(Self { key, token: job.key.sign(&claims)? })
    }

    fn ask(&self, serial: usize) -> Result<Ask> {
        let mut ask = Ask::new(serial, ("authorization", format!("DPoP {}", self.token)));
        ask.extra = Some(("dpop", self.key.proof(&self.token, &ask.path(), serial as u64)?));
        Ok(ask)
    }

    /// One ES256 check with a parsed key, in microseconds.
    fn bare_signature_check(&self) -> Result<f64> {
        let (key, text) =
            (ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, self.key.pair.public_key())?, [0; 450]);
        let (signature, started) = (self.key.pair.sign(&SystemRandom::new(), &text)?, Instant::now());
        ensure!((0..500).all(|_| key.verify_sig(&text, signature.as_ref()).is_ok()));
        Ok(started.elapsed().as_secs_f64() * 1e6 / 500.0)
    }
}

fn changed(job: &Job, pointer: &str, key: &str, value: Value) -> Value {
    let mut config = job.config(RULES);
    config.pointer_mut(pointer).expect("the job's file has it")[key] = value;
    config
}

/// In microseconds for each request.
async fn cpu(server: &Server, load: &Load, most: usize) -> Result<f64> {
    let before = server.process.cpu();
    let count =
        load.saturate(most, Duration::from_millis(if most == usize::MAX { 100 } else { 30_000 })).await?;
    Ok((server.process.cpu() - before).as_secs_f64() * 1e6 / count as f64)
}

pub async fn measure(job: &Job) -> Result<Vec<Target>> {
    let introspection = json!({"endpoint": introspection_endpoint((0..USERS).map(|user| job.claims(user)).collect()).await?, "client_id": "c", "client_secret": "s", "cache": "1h"});
    let with_introspection = changed(job, "/issuers/corp", "introspection", introspection);
    let limited = changed(job, "/bindings/0", "rate_limit", json!({"requests": 1_000_000, "per": "1s"}));
    let tools =
        (0..20).map(|number| json!({"name": format!("tool_{number}_*"), "require_any_group": ["staff"]}));
    let with_tools =
        changed(job, "/bindings/0", "resource", json!({"path": "/", "tools": tools.collect::<Value>()}));
    let arguments: Value = (0..20).map(|number| (format!("argument_{number}"), "x".repeat(29))).collect();
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "tool_19_search", "arguments": arguments}});
    let calls: Vec<Ask> = job
        .known
        .iter()
        .map(|ask| Ask { body: Some(format!("{:1024}", call.to_string())), ..ask.clone() })
        .collect();
    let opaque: Vec<Ask> = (0..USERS).map(|user| Ask::bearer(user, &format!("opaque-{user:036}"))).collect();

    let mut contenders = Vec::new();
    for (config, asks) in [
        (job.config(RULES), &job.known),
        (with_introspection.clone(), &opaque),
        (limited, &job.known),
        (with_tools, &calls),
    ] {
        let server = Server::start(on_core(0, portcullis()), config).await?;
        let load = Load::new(Wire::Check, server.grpc, asks)?;
        cpu(&server, &load, 2 * USERS).await?;
        contenders.push((server, load));
    }
    let holders = (0..USERS).map(|user| Holder::new(job, user)).collect::<Result<Vec<_>>>()?;
    let proofs = |serials: std::ops::Range<usize>| {
        serials.map(|serial| holders[serial % USERS].ask(serial)).collect::<Result<Vec<_>>>()
    };
    let (mut rounds, mut checks) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let (asks, server) =
            (proofs(round * PROOFS_PER_ROUND..(round + 1) * PROOFS_PER_ROUND)?, &contenders[0].0);
        let mut figures =
            vec![cpu(server, &Load::new(Wire::Check, server.grpc, &asks)?, PROOFS_PER_ROUND).await?];
        for (server, load) in &contenders {
            figures.push(cpu(server, load, usize::MAX).await?);
        }
        checks.push(holders[0].bare_signature_check()?);
        rounds.push(figures);
    }
    drop(contenders);
    let ratio = |index: usize| {
        quantile(&rounds.iter().map(|figures| figures[index] / figures[1]).collect::<Vec<_>>(), 0.5)
    };
    let added: Vec<f64> =
        rounds.iter().zip(&checks).map(|(figures, check)| (figures[0] - figures[1]) / check).collect();
    let dpop =
        format!("What a DPoP proof adds, against one bare ES256 check ({:.1} µs)", quantile(&checks, 0.5));

    let by_address =
        changed(job, "/bindings/0", "rate_limit", json!({"requests": 10, "per": "1h", "by": "address"}));
    let from = |serial: usize| {
        Some(("x-forwarded-for", format!("2001:db8:{:x}:{:x}::1", serial >> 16, serial & 0xFFFF)))
    };
    Ok(vec![
        Target::at_most("A cached opaque token against a known token", ratio(2), 1.1, " ×"),
        Target::at_most("A rate limit against none", ratio(3), 1.1, " ×"),
        Target::at_most("A tool call of 1 KB against a known token", ratio(4), 1.5, " ×"),
        Target::at_most(&dpop, quantile(&added, 0.5), 1.5, " ×"),
        memory("DPoP proofs", job.config(RULES), |serial| holders[serial % USERS].ask(serial)).await?,
        memory("rubbish tokens", with_introspection, |serial| {
            Ok(Ask { extra: from(serial), ..Ask::bearer(serial, &format!("rubbish-{serial}")) })
        })
        .await?,
        memory("addresses under a rate limit", by_address, |serial| {
            Ok(Ask { extra: from(serial), ..job.known[serial % USERS].clone() })
        })
        .await?,
    ])
}

async fn memory(what: &str, mut config: Value, ask: impl Fn(usize) -> Result<Ask>) -> Result<Target> {
    const BATCH: usize = 25_000;
    config["server"] = json!({"load_balancers": ["127.0.0.1"], "decision_log": "off"});
    let (server, mut sizes) = (Server::start(Command::new(portcullis()), config).await?, Vec::new());
    for start in (0..1_000_000).step_by(BATCH) {
        let mut load = Load::new(
            Wire::Check,
            server.grpc,
            &(start..start + BATCH).map(&ask).collect::<Result<Vec<_>>>()?,
        )?;
        // A full table refuses, which is as it should be.
        load.expects_allow = None;
        ensure!(load.saturate(BATCH, Duration::from_secs(60)).await? == BATCH);
        sizes.push(server.process.megabytes("VmRSS"));
    }
    let figure = format!("{:.0}; {:.0}; {:.0} MB", sizes[19], sizes[29], sizes[39]);
    Ok(Target::plain(&format!("Memory after 500,000; 750,000; a million distinct {what}"), figure))
}
