//! What editors, shells and `man` need to know of us.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::CommandFactory;
use clap_complete::Shell;

pub fn schema() -> anyhow::Result<ExitCode> {
    writeln!(io::stdout(), "{:#}", crate::config::schema().as_value())?;
    Ok(ExitCode::SUCCESS)
}

/// Writes one page for the program, and one for each command below it.
pub fn man_pages(folder: &Path) -> anyhow::Result<ExitCode> {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(super::CommandLine::command(), folder)?;
    Ok(ExitCode::SUCCESS)
}

pub fn completions(shell: Shell) -> anyhow::Result<ExitCode> {
    // Through a buffer, because the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::CommandLine::command(), "portcullis", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}
