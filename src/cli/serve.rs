//! `portcullis serve`.

use std::num::NonZero;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::ConfigFile;
use super::reload::Reloader;
use crate::config::FileStamp;
use crate::control::Control;
use crate::gate::Gate;
use crate::snapshot::Loaded;
use crate::telemetry::{ServerLog, Telemetry};
use crate::transport::{Listener, Protocol, Shutdown, forward_auth, grpc, operations};

/// Below Kubernetes' default grace period of 30 s.
const DRAIN_LIMIT: Duration = Duration::from_secs(20);

pub fn run(file: &ConfigFile) -> anyhow::Result<ExitCode> {
    let Loaded { snapshot: Some(snapshot), files, .. } = file.load() else { return Ok(ExitCode::FAILURE) };
    let (log, _flush_log) = ServerLog::start(snapshot.server.log_level);
    let (telemetry, _flush_decisions) = Telemetry::new(snapshot.server.otlp_endpoint.as_deref())?;
    let runtime = runtime(snapshot.server.threads)?;
    let gate = runtime.block_on(async { Gate::new(snapshot, telemetry) });
    let outcome = runtime.block_on(serve(gate.clone(), file, files, log));
    gate.telemetry.flush();
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome.map(|()| ExitCode::SUCCESS)
}

fn runtime(threads: Option<u16>) -> std::io::Result<Runtime> {
    match threads.map_or_else(|| std::thread::available_parallelism().map_or(1, NonZero::get), usize::from) {
        // One thread needs no work stealing and no wake-ups across cores, which is markedly cheaper.
        1 => super::single_threaded_runtime(),
        threads => Builder::new_multi_thread().worker_threads(threads).enable_all().build(),
    }
}

async fn serve(
    gate: Arc<Gate>,
    file: &ConfigFile,
    files: Vec<FileStamp>,
    log: ServerLog,
) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let hangup = signal(SignalKind::hangup())?;
    let control = match gate.snapshot().control.clone() {
        Some(settings) => Some(Control::start(gate.clone(), settings).await?),
        None => None,
    };
    let reloader = Reloader::new(gate.clone(), control.as_ref(), (file.path.clone(), files), log, hangup);
    let server = gate.snapshot().server.clone();
    let (checks, probes) = (Shutdown::default(), Shutdown::default());
    let is_ready = Arc::new(AtomicBool::new(false));

    let grpc_listener = Listener::bind("server.grpc", &server.grpc).await?;
    let http_listener = Listener::bind("server.http", &server.http).await?;
    if let Some(settings) = server.forward_auth {
        let listener = Listener::bind("server.forward_auth.listen", &settings.listen).await?;
        info!(forward_auth = %listener.address, "listening");
        listener.serve(Protocol::Http1, forward_auth::service(gate.clone(), settings), &checks);
    }
    info!(grpc = %grpc_listener.address, http = %http_listener.address, "listening");
    let (service, health) = grpc::service(gate.clone());
    health.set(false).await;
    let for_tls = gate.clone();
    grpc_listener.with_tls(move || for_tls.snapshot().tls.clone()).serve(Protocol::Http2, service, &checks);
    http_listener.serve(Protocol::Http1, operations::router(gate.clone(), is_ready.clone()), &probes);

    let become_ready = async {
        for issuer in gate.snapshot().issuers.values() {
            issuer.keys.tried_once().await;
        }
        if let Some(control) = &control {
            control.wait_for_state().await;
        }
        health.set(true).await;
        is_ready.store(true, Ordering::Relaxed);
        info!("ready");
    };
    tokio::select! {
        _ = async { tokio::join!(become_ready, reloader.run()) } => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }

    info!("draining");
    is_ready.store(false, Ordering::Relaxed);
    health.set(false).await;
    health.close().await;
    if !checks.drain(DRAIN_LIMIT).await {
        warn!("some connections were still open after {DRAIN_LIMIT:?}");
    }
    if let Some(control) = &control {
        control.stop().await;
    }
    probes.drain(Duration::from_secs(1)).await;
    Ok(())
}
