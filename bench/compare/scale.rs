//! Large configurations, and memory under endless new tokens.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aws_lc_rs::hmac;
use portcullis_bench::envoy;
use portcullis_bench::process::{Server, metric, portcullis, tool};
use portcullis_bench::provider::base64;

use crate::job::{Ask, Job, RULES};
use crate::load::{Load, quantile};
use crate::report::Target;
use crate::wire::Wire;

pub async fn loading(job: &Job) -> Result<Vec<Target>> {
    let (mut times, mut sizes) = ([vec![], vec![]], [vec![], vec![]]);
    let folder = tempfile::tempdir()?;
    for (index, bindings) in [1000, 10_000].into_iter().enumerate().cycle().take(10) {
        let (file, config) = (folder.path().join("large.json"), job.large_config(bindings));
        std::fs::write(&file, config.to_string())?;
        let started = Instant::now();
        ensure!(
            Command::new(portcullis()).args(["validate", "--config"]).arg(file).output()?.status.success()
        );
        times[index].push(started.elapsed().as_secs_f64() * 1e3);
        sizes[index]
            .push(Server::start(Command::new(portcullis()), config).await?.process.megabytes("VmHWM"));
    }
    let [times, sizes] = [times, sizes].map(|pair| pair.map(|values| quantile(&values, 0.5)));

    let server = Server::start(Command::new(portcullis()), job.large_config(10_000)).await?;
    let load = Load::new(Wire::Check, server.grpc, &job.known)?;
    server.process.signal("HUP")?;
    let slowest = quantile(&load.pace(3000).await?, 1.0) / 1e3;
    ensure!(
        metric(server.http, "portcullis_config_reloads_total{result=\"success\"}").await? == 1.0,
        "the reload outlasted the load"
    );
    Ok(vec![
        Target::at_most(
            &format!("Loading 10,000 bindings against 1,000: time ({:.0} and {:.0} ms)", times[1], times[0]),
            times[1] / times[0],
            12.0,
            " ×",
        ),
        Target::at_most(
            &format!("The same: peak memory ({:.0} and {:.0} MB)", sizes[1], sizes[0]),
            sizes[1] / sizes[0],
            12.0,
            " ×",
        ),
        Target::plain("The slowest request while 10,000 bindings reload", format!("{slowest:.1} ms")),
    ])
}

/// With 10,000 bindings of 5 policies each: the server's memory, and what the module adds to Envoy's.
pub async fn memory_when_large(job: &Job) -> Result<Vec<Target>> {
    let config = job.large_config(10_000);
    let (alone, _) = envoy::start(Command::new(tool("envoy")), Vec::new(), None).await?;
    let (inside, _) = envoy::with_module(
        Command::new(tool("envoy")),
        &portcullis_bench::process::module(),
        "large.json",
        &config.to_string(),
    )
    .await?;
    let server = Server::start(Command::new(portcullis()), config).await?.process;
    tokio::time::sleep(Duration::from_secs(3)).await;
    let mut targets = Vec::new();
    for (field, when, bound) in [("VmRSS", "once loaded", 60.0), ("VmHWM", "at its peak", 150.0)] {
        let added = inside.megabytes(field) - alone.megabytes(field);
        for (name, size) in
            [("The server's memory", server.megabytes(field)), ("What the module adds to Envoy", added)]
        {
            targets.push(Target::at_most(
                &format!("{name} with 10,000 bindings, {when}"),
                size,
                bound,
                " MB",
            ));
        }
    }
    Ok(targets)
}

/// With HS256, because signing a million RS256 tokens takes minutes. The cache keeps the same of both.
pub async fn a_million_tokens(job: &Job) -> Result<Target> {
    const SECRET: &str = "a shared secret of more than 32 bytes";
    const BATCH: usize = 50_000;
    let mut config = job.config(RULES);
    config["issuers"]["corp"]["secret"] = SECRET.into();
    let (server, key) = (
        Server::start(Command::new(portcullis()), config).await?,
        hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()),
    );
    let ask = |serial| {
        let text = format!("{}.{}", base64(r#"{"alg":"HS256"}"#), base64(job.claims(serial).to_string()));
        Ask::bearer(serial, &format!("{text}.{}", base64(hmac::sign(&key, text.as_bytes()))))
    };
    let mut sizes = Vec::new();
    for start in (0..1_000_000).step_by(BATCH) {
        let asks: Vec<Ask> = (start..start + BATCH).map(ask).collect();
        ensure!(
            Load::new(Wire::Check, server.grpc, &asks)?.saturate(BATCH, Duration::from_secs(60)).await?
                == BATCH
        );
        sizes.push(server.process.megabytes("VmRSS"));
    }
    let figure = format!("{:.0}; {:.0}; {:.0} MB", sizes[4], sizes[9], sizes[19]);
    Ok(Target::plain("Memory after 250,000; 500,000; a million distinct tokens", figure))
}
