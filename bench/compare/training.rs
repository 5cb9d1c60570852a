//! The usual kinds of request, for `packaging/tune-module` to learn from. Nothing is measured here.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use portcullis_bench::envoy;
use portcullis_bench::process::{module, tool};

use crate::job::{Ask, Job, RULES, USERS};
use crate::load::Load;
use crate::wire::Wire;

pub async fn run(job: &Job) -> Result<()> {
    let (with_keys, keys) = job.with_api_keys();
    let refused: Vec<Ask> = job.known.iter().map(Ask::elsewhere).collect();
    for (config, asks, is_allowed, count) in [
        (job.config(RULES), &job.known, true, 60 * USERS),
        (job.with_login(), &job.sessions()?, true, 10 * USERS),
        (job.with_minting()?, &job.known, true, 5 * USERS),
        (with_keys, &keys, true, 5 * USERS),
        (job.config(RULES), &refused, false, 2 * USERS),
    ] {
        let mut command = Command::new(tool("envoy"));
        command.stdout(Stdio::null());
        let (mut envoy, port) =
            envoy::with_module(command, &module(), "portcullis.json", &config.to_string()).await?;
        let mut load = Load::new(Wire::Envoy, port, asks)?;
        load.expects_allow = Some(is_allowed);
        load.saturate(count, Duration::from_secs(60)).await?;
        // The counts are written when Envoy ends by itself.
        envoy.signal("TERM")?;
        ensure!(envoy.child.wait()?.success(), "Envoy did not end cleanly:\n{}", envoy.log());
    }
    Ok(())
}
