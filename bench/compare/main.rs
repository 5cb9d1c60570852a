//! Measures all contenders side by side, in alternating rounds. `docs/reference/performance.md` gives the method.
//!
//! With arguments, it measures only the contenders whose names contain one of them. The argument `gateway`,
//! `memory`, `analysis`, `machines` or `console` runs that part alone, and `training` only sends the module requests.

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
mod targets;
mod training;
mod wire;

use anyhow::Result;
use portcullis_bench::process::ROOT;

use contenders::*;
use job::Job;
use report::Target;
use rounds::move_to;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (job, only) = (Job::new().await?, std::env::args().skip(1).collect::<Vec<_>>());
    if only == ["training"] {
        return training::run(&job).await;
    }
    if let Some(targets) = part(only.first().map_or("", String::as_str), &job).await? {
        report::print(&[], &targets);
        return Ok(());
    }
    move_to("1")?;
    let mut field = Field::start(&job).await?.contenders;
    field.retain(|contender| only.is_empty() || only.iter().any(|part| contender.name.contains(part)));
    let all = rounds::measure(&job, &field).await?;
    drop(field);
    if !only.is_empty() {
        report::print(&all, &targets::of(&all));
        return Ok(());
    }

    move_to("0,1")?;
    eprintln!("large configurations, a million tokens and the control plane");
    let mut targets = targets::of(&all);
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
        report::chart(&Vec::from_iter(charted.iter().filter_map(|name| targets::find(&all, name))))?,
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
