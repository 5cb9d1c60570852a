//! Child processes that end with us, and what they cost.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::client;

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

pub fn tool(name: &str) -> PathBuf {
    Path::new(ROOT).join(".tools/bin").join(name)
}

/// The server under test: `PORTCULLIS`, or the release build.
pub fn portcullis() -> PathBuf {
    std::env::var_os("PORTCULLIS")
        .map_or_else(|| Path::new(ROOT).join("target/release/portcullis"), Into::into)
}

/// A file that Cargo has built beside the server.
pub fn built(name: &str) -> PathBuf {
    portcullis().with_file_name(name)
}

/// The module under test: `PORTCULLIS_MODULE`, or the tuned one that the release archive has.
pub fn module() -> PathBuf {
    std::env::var_os("PORTCULLIS_MODULE")
        .map_or_else(|| Path::new(ROOT).join("target/tuned/libportcullis.so"), Into::into)
}

/// From below the range that the kernel hands out.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(15_000);
    loop {
        let port = NEXT.fetch_add(1, Ordering::Relaxed);
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

pub fn on_core(core: usize, program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", &core.to_string()]).arg(program.as_ref());
    command
}

pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds().await {
        ensure!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(())
}

pub struct Process {
    pub child: Child,
    pub folder: TempDir,
}

impl Process {
    /// Runs in a folder of its own that holds `files`, and waits until it listens on `port`.
    pub async fn start(mut command: Command, files: &[(&str, &str)], port: u16) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        for (name, text) in files {
            fs::write(folder.path().join(name), text)?;
        }
        let log = File::create(folder.path().join("log"))?;
        let child = command.current_dir(&folder).stdin(Stdio::null()).stderr(log).spawn();
        let mut process = Self { child: child.with_context(|| format!("cannot run {command:?}"))?, folder };
        let is_settled = async || !process.is_running() || TcpStream::connect(("127.0.0.1", port)).is_ok();
        wait_until("the process listens", is_settled).await?;
        ensure!(process.is_running(), "{command:?} ended:\n{}", process.log());
        Ok(process)
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    pub fn signal(&self, name: &str) -> Result<()> {
        let line = format!("kill -{name} {}", self.child.id());
        ensure!(Command::new("sh").args(["-c", &line]).status()?.success());
        Ok(())
    }

    /// User and system time of all its threads, to the nanosecond.
    pub fn cpu(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).into_iter().flatten().flatten();
        let time = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
        };
        Duration::from_nanos(threads.filter_map(time).sum())
    }

    /// `VmRSS`, or `VmHWM` for its peak.
    pub fn megabytes(&self, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap_or_default();
        let kibibytes = status
            .lines()
            .find(|line| line.starts_with(field))
            .and_then(|line| line.split_whitespace().nth(1));
        kibibytes.and_then(|text| text.parse::<f64>().ok()).map_or(f64::NAN, |size| size * 1024.0 / 1e6)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// A running Portcullis.
pub struct Server {
    pub process: Process,
    pub grpc: u16,
    pub http: u16,
}

impl Server {
    /// With one worker, and on free ports unless `config` has its own.
    pub async fn start(mut command: Command, mut config: Value) -> Result<Self> {
        let (grpc, http) = (free_port(), free_port());
        for (key, value) in [
            ("grpc", json!(format!("127.0.0.1:{grpc}"))),
            ("http", json!(format!("127.0.0.1:{http}"))),
            ("threads", json!(1)),
        ] {
            if config["server"][key].is_null() {
                config["server"][key] = value;
            }
        }
        if command.get_args().all(|argument| argument != "gateway") {
            command.arg("serve");
        }
        command.args(["--config", "portcullis.json"]).stdout(Stdio::null());
        let process = Process::start(command, &[("portcullis.json", &config.to_string())], http).await?;
        wait_until("the server is ready", async || client::get(http, "/readyz").await.is_ok()).await?;
        Ok(Self { process, grpc, http })
    }
}

/// The sum of the series that start with `prefix`.
pub async fn metric(port: u16, prefix: &str) -> Result<f64> {
    let page = client::get(port, "/metrics").await?;
    Ok(page
        .lines()
        .filter(|line| line.starts_with(prefix))
        .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
        .sum())
}
