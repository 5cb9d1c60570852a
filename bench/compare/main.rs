//! Measures all contenders side by side, in alternating rounds. `docs/reference/performance.md` gives the method.
//!
//! With arguments, it measures only the contenders whose names contain one of them. The argument `gateway`,
//! `memory`, `analysis`, `machines` or `console` runs that part alone.

mod analysis;
mod console;
mod contenders;
mod control;
mod gateway;
mod job;
mod load;
mod machines;
mod report;
mod rounds;
mod scale;
mod wire;

use anyhow::Result;
use portcullis_bench::process::ROOT;

use contenders::*;
use job::Job;
use load::quantile;
use report::{Figures, Target};
use rounds::{ROUNDS, move_to};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (job, only) = (Job::new().await?, std::env::args().skip(1).collect::<Vec<_>>());
    if let Some(targets) = part(only.first().map_or("", String::as_str), &job).await? {
        report::print(&[], &targets);
        return Ok(());
    }
    move_to("1")?;
    let mut field = Field::start(&job, ROUNDS).await?.contenders;
    field.retain(|contender| only.is_empty() || only.iter().any(|part| contender.name.contains(part)));
    let all = rounds::measure(&job, &field).await?;
    drop(field);
    if !only.is_empty() {
        report::print(&all, &[]);
        return Ok(());
    }

    move_to("0,1")?;
    eprintln!("large configurations, a million tokens and the control plane");
    let mut targets = targets(&all);
    targets.extend(scale::loading(&job).await?);

    targets.push(scale::a_million_tokens(&job).await?);
    targets.extend(control::measure(&job).await?);
    for name in ["memory", "gateway", "analysis", "machines", "console"] {
        targets.extend(part(name, &job).await?.into_iter().flatten());
    }
    report::print(&all, &targets);
    let charted = [
        KNOWN,
        FORWARD_AUTH,
        BASELINE,
        OPA,
        OAUTH2_PROXY,
        ENVOY_ALONE,
        ENVOY_MODULE,
        ENVOY_FILTERS,
        ENVOY_PORTCULLIS,
    ];
    std::fs::write(
        format!("{ROOT}/target/performance.svg"),
        report::chart(&charted.map(|name| find(&all, name)))?,
    )?;
    eprintln!("the chart is in target/performance.svg");
    Ok(())
}

async fn part(name: &str, job: &Job) -> Result<Option<Vec<Target>>> {
    Ok(Some(match name {
        "memory" => scale::memory_when_large(job).await?,
        "gateway" => gateway::measure().await?,
        "machines" => {
            move_to("1")?;
            let targets = machines::measure(job).await?;
            move_to("0,1")?;
            targets
        }
        "analysis" => analysis::measure()?,
        "console" => console::measure(job).await?,
        _ => return Ok(None),
    }))
}

fn find<'a>(all: &'a [Figures], name: &str) -> &'a Figures {
    all.iter().find(|figures| figures.name == name).expect("each named contender is in the field")
}

/// Ratios are taken within each round, since the machine's speed drifts between rounds.
fn targets(all: &[Figures]) -> Vec<Target> {
    let rounds = |first, second| find(all, first).cpu.iter().zip(&find(all, second).cpu);
    let ratio = |first, second| quantile(&rounds(first, second).map(|(a, b)| a / b).collect::<Vec<_>>(), 0.5);
    let added = |name: &str, new, known| {
        let checks = &find(all, new).signature_check;
        let extra: Vec<f64> =
            rounds(new, known).zip(checks).map(|((new, known), check)| (new - known) / check).collect();
        let check = quantile(checks, 0.5);
        let measure =
            format!("What a token never seen adds {name}, against one bare signature check ({check:.1} µs)");
        Target::at_most(&measure, quantile(&extra, 0.5), 1.5, " ×")
    };
    let p50 = |name| quantile(&find(all, name).p50, 0.5);
    vec![
        Target::at_most(
            "The module against Envoy's own filters",
            ratio(ENVOY_MODULE, ENVOY_FILTERS),
            0.75,
            " ×",
        ),
        Target::at_most("The same, by p50", p50(ENVOY_MODULE) / p50(ENVOY_FILTERS), 1.0, " ×"),
        Target::at_most(
            "The same, for tokens never seen",
            ratio(MODULE_NEVER_SEEN, FILTERS_NEVER_SEEN),
            1.0,
            " ×",
        ),
        Target::at_most(
            "The same, with two workers",
            ratio(MODULE_TWO_WORKERS, FILTERS_TWO_WORKERS),
            1.0,
            " ×",
        ),
        Target::plain(
            "A module that decides nothing, and no auth at all, against Envoy's own filters",
            format!("{:.2} ×; {:.2} ×", ratio(ENVOY_IDLE, ENVOY_FILTERS), ratio(ENVOY_ALONE, ENVOY_FILTERS)),
        ),
        Target::at_most(
            "Memory that the module adds to Envoy on the job",
            find(all, ENVOY_MODULE).megabytes - find(all, ENVOY_ALONE).megabytes,
            25.0,
            " MB",
        ),
        Target::at_most("A known token against the stock server", ratio(KNOWN, BASELINE), 0.7, " ×"),
        Target::at_most(
            "The same, with Envoy's CPU added to both",
            ratio(ENVOY_PORTCULLIS, ENVOY_BASELINE),
            1.1,
            " ×",
        ),
        Target::plain(
            "Envoy and the gRPC server against Envoy's own filters",
            format!("{:.2} ×", ratio(ENVOY_PORTCULLIS, ENVOY_FILTERS)),
        ),
        Target::at_least("OPA against a known token", ratio(OPA, KNOWN), 10.0),
        Target::at_least("oauth2-proxy against our forward-auth", ratio(OAUTH2_PROXY, FORWARD_AUTH), 5.0),
        added("to the server", NEVER_SEEN, KNOWN),
        added("to the module", MODULE_NEVER_SEEN, ENVOY_MODULE),
        Target::at_most("A session cookie against a known token", ratio(SESSION, KNOWN), 1.3, " ×"),
        Target::at_most("An API key, one of 1,000, against a known token", ratio(API_KEY, KNOWN), 1.1, " ×"),
        Target::at_most(
            "A binding with 1,000 networks against one without",
            ratio(NETWORKS, KNOWN),
            1.2,
            " ×",
        ),
        Target::at_most("A cached minted token against a known token", ratio(MINTED, KNOWN), 1.3, " ×"),
        Target::at_most(
            "10,000 bindings, 1,000 policies on the one hit, against the small file",
            ratio(LARGE, KNOWN),
            1.2,
            " ×",
        ),
        Target::at_most("100,000 revocations against none", ratio(REVOKED, UNREVOKED), 1.1, " ×"),
        Target::at_most("Memory on the job", find(all, KNOWN).megabytes, 30.0, " MB"),
    ]
}
