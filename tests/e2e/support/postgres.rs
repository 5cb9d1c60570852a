//! A real PostgreSQL server with a folder of its own.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::eventually;
use super::peers::succeed;
use super::process::{Process, free_port};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    port: u16,
    server: Option<Process>,
    folder: TempDir,
    needs_other_user: bool,
}

impl Postgres {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let needs_other_user = folder.path().metadata().unwrap().uid() == 0;
        if needs_other_user {
            chown(&folder, Some(NOBODY), None).unwrap();
        }
        let mut postgres = Self { port: free_port(), server: None, folder, needs_other_user };
        succeed(postgres.command("initdb").args([
            "-D",
            "data",
            "--auth=trust",
            "--username=test",
            "--no-sync",
            "--locale=C",
            "--encoding=UTF8",
        ]));
        postgres.resume();
        postgres
    }

    pub fn url(&self) -> String {
        format!("postgres://test@127.0.0.1:{}/postgres", self.port)
    }

    pub fn resume(&mut self) {
        let mut command = self.command("postgres");
        command.args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()]);
        self.server = Some(Process::start(&mut command, self.folder.path().join("log")));
        eventually("PostgreSQL is ready", || {
            self.command("pg_isready").args(["-d", &self.url()]).output().unwrap().status.success()
        });
    }

    /// Without a checkpoint, as in a crash.
    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal("QUIT");
            server.child.wait().unwrap();
        }
    }

    /// Restarts it with a certificate and its key. From then on it takes no plain connection.
    pub fn require_tls(&mut self, (certificate, key): (String, String)) {
        self.stop();
        for (name, text) in [
            ("server.crt", certificate.as_str()),
            ("server.key", &key),
            ("postgresql.auto.conf", "ssl = on\n"),
            ("pg_hba.conf", "hostssl all all 127.0.0.1/32 trust\n"),
        ] {
            let path = self.folder.path().join("data").join(name);
            std::fs::write(&path, text).unwrap();
            std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
            chown(&path, self.needs_other_user.then_some(NOBODY), None).unwrap();
        }
        self.resume();
    }

    /// Where Debian keeps the newest server's programs, which are not on the `PATH`.
    pub fn programs() -> Option<PathBuf> {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
        versions
            .map(|version| version.unwrap().path().join("bin"))
            .filter(|bin| bin.join("initdb").exists())
            .max()
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(Self::programs().unwrap_or_default().join(name));
        command.current_dir(&self.folder);
        if self.needs_other_user {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
