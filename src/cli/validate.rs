//! `portcullis validate`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Args;

use super::{ConfigFile, count};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Exit with 1 on a warning too, as a CI job should
    #[arg(long)]
    strict: bool,
}

pub fn run(Options { file, strict }: &Options) -> anyhow::Result<ExitCode> {
    let loaded = file.load();
    let Some(snapshot) = loaded.snapshot else { return Ok(ExitCode::FAILURE) };
    if *strict && !loaded.report.faults.is_empty() {
        let warnings = count(loaded.report.faults.len(), "warning", "warnings");
        anyhow::bail!("{} loads, but has {warnings}, and --strict allows none", file.path.display());
    }
    let issuers = count(snapshot.issuers.len(), "issuer", "issuers");
    let bindings = count(snapshot.bindings.all().count(), "binding", "bindings");
    writeln!(io::stdout(), "{} is valid: {issuers}, {bindings}", file.path.display())?;
    Ok(ExitCode::SUCCESS)
}
