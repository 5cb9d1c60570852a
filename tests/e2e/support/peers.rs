//! The peers that run under Node: `oidc-provider` and Chromium.

use std::path::Path;
use std::process::Command;

use super::SECRET;
use super::process::{Process, ROOT, free_port, run};

pub fn node(script: &str) -> Command {
    let mut command = Command::new("node");
    command.arg(format!("{ROOT}/tests/peers/{script}"));
    command
}

#[track_caller]
pub fn succeed(command: &mut Command) {
    let (code, output) = run(command);
    assert_eq!(code, 0, "{output}");
}

pub struct RealProvider {
    pub url: String,
    _process: Process,
}

impl RealProvider {
    /// Its client `web` returns to `origin`.
    pub fn start(origin: &str, folder: &Path) -> Self {
        let port = free_port();
        let process = Process::start(
            node("identity-provider.mjs").args([&port.to_string(), origin]).current_dir(folder),
            folder.join("provider.log"),
        );
        Self { url: format!("http://127.0.0.1:{port}"), _process: process.listening_on(port) }
    }

    pub fn login_sections(&self, keys: &str) -> String {
        let client = format!(
            "issuer: corp, client_id: web, client_secret: 's3cret+/ :', cookie_secrets: ['{SECRET}']"
        );
        format!(
            "issuers: {{corp: {{issuer: '{}'}}}}\nproviders: {{sso: {{{client}, insecure_http: true, {keys}}}}}\n",
            self.url
        )
    }

    #[track_caller]
    pub fn browse(&self, scenario: &str, origin: &str) {
        succeed(node("browser.mjs").args([scenario, origin, &self.url]));
    }
}
