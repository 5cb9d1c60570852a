//! Gives the contenders short turns, one after another, so that each meets the same changes in the machine's speed.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use portcullis_bench::client::Client;
use portcullis_bench::process::metric;

use crate::contenders::Contender;
use crate::job::Job;
use crate::load::{RATE, quantile};
use crate::report::Figures;

const ROUNDS: usize = 7;
/// How many turns each contender has in a round. Together they last a second.
const TURNS: u32 = 10;
/// Each turn starts with this many requests that do not count, since the others' turns have emptied the caches.
const WARM_UP: usize = 128;
/// No token is sent twice to a contender that gets tokens never seen.
pub const TOKENS_NEEDED: usize =
    NEW_TOKENS + ROUNDS * (NEW_TOKENS + TURNS as usize * WARM_UP + RATE as usize);
/// How many of them count in a round.
const NEW_TOKENS: usize = 6000;

/// What one contender has done in one round.
#[derive(Default)]
struct Tally {
    clients: Vec<Client>,
    requests: f64,
    cpu: Duration,
    /// In seconds, by the server's own histogram.
    deciding: f64,
    signature_checks: Duration,
    times: Vec<f64>,
}

pub async fn measure(job: &Job, field: &[Contender]) -> Result<Vec<Figures>> {
    let mut all = Vec::new();
    for contender in field {
        contender.load.saturate(NEW_TOKENS, Duration::from_secs(5)).await.context(contender.name)?;
        all.push(Figures { name: contender.name, ..Figures::default() });
    }
    for number in 1..=ROUNDS {
        eprintln!("round {number} of {ROUNDS}");
        round(job, field, &mut all).await?;
    }
    Ok(all)
}

async fn round(job: &Job, field: &[Contender], all: &mut [Figures]) -> Result<()> {
    let mut tallies = Vec::new();
    for contender in field {
        tallies.push((contender, Tally { clients: contender.load.connect().await?, ..Tally::default() }));
    }
    // The order turns round each time, so that nobody always follows the same neighbour. An even number restores it.
    for _ in 0..TURNS {
        for (contender, tally) in &mut tallies {
            saturate(job, contender, tally).await.context(contender.name)?;
        }
        tallies.reverse();
    }
    for ((contender, tally), figures) in tallies.iter_mut().zip(&mut *all) {
        tally.clients.clear();
        figures.decision.extend(contender.metrics.map(|_| tally.deciding * 1e6 / tally.requests));
        figures.cpu.push(tally.cpu.as_secs_f64() * 1e6 / tally.requests);
        figures.signature_check.push((tally.signature_checks / TURNS).as_secs_f64() * 1e6);
    }
    for _ in 0..TURNS / 2 {
        for (contender, tally) in &mut tallies {
            tally.times.extend(contender.load.pace(2 * RATE / TURNS).await.context(contender.name)?);
        }
    }
    for ((contender, tally), figures) in tallies.iter().zip(all) {
        figures.p50.push(quantile(&tally.times, 0.5));
        figures.p99.push(quantile(&tally.times, 0.99));
        figures.megabytes = contender.processes.iter().map(|process| process.megabytes("VmRSS")).sum();
    }
    Ok(())
}

async fn saturate(job: &Job, contender: &Contender, tally: &mut Tally) -> Result<()> {
    let cpu = || contender.processes.iter().map(|process| process.cpu()).sum::<Duration>();
    let most = if contender.has_new_tokens { NEW_TOKENS / TURNS as usize } else { usize::MAX };
    let decided = time_deciding(contender).await?;
    contender.load.saturate_on(&mut tally.clients, WARM_UP, Duration::from_secs(1)).await?;
    let before = cpu();
    let count = contender.load.saturate_on(&mut tally.clients, most, Duration::from_secs(1) / TURNS).await?;
    tally.cpu += cpu() - before;
    tally.requests += count as f64;
    tally.deciding += (time_deciding(contender).await? - decided) * count as f64 / (count + WARM_UP) as f64;
    if contender.has_new_tokens {
        // The two cores differ in speed from moment to moment, so this runs on the contender's.
        move_to("0")?;
        tally.signature_checks += job.bare_signature_check()?;
        move_to("1")?;
    }
    Ok(())
}

async fn time_deciding(contender: &Contender) -> Result<f64> {
    match contender.metrics {
        Some(port) => metric(port, "portcullis_decision_duration_seconds_sum").await,
        None => Ok(0.0),
    }
}

pub fn move_to(cores: &str) -> Result<()> {
    let moved = Command::new("taskset")
        .args(["--cpu-list", "--pid", cores, &std::process::id().to_string()])
        .output()?;
    ensure!(moved.status.success(), "the benchmark needs cores 0 and 1");
    Ok(())
}
