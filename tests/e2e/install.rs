//! The ways to install, each tried outside the checkout, and a newcomer's mistakes.

use std::path::Path;
use std::process::Command;

use crate::manual::DEFAULT_PORTS;
use crate::support::page::Reader;
use crate::support::peers::succeed;
use crate::support::process::{ROOT, portcullis, run};
use crate::support::{Gateway, assert_has};

fn does_the_main_job(program: &Path, page: &str) {
    let _ports = DEFAULT_PORTS.lock();
    Reader::new(program).follow(page);
}

fn unpack(archives: &Path) -> Reader {
    let mut reader = Reader::new("/nowhere/portcullis");
    reader.run(
        &format!("cp {archives:?}/* . && sha256sum --check *.sha256"),
        "portcullis-…-linux-gnu.tar.gz: OK",
    );
    reader.run("tar -xzf *.tar.gz --strip-components=1", "");
    reader
}

#[test]
fn an_archive_holds_all_that_the_manual_promises() {
    let folder = tempfile::tempdir().unwrap();
    succeed(
        Command::new(format!("{ROOT}/packaging/archive")).arg(portcullis().get_program()).arg(folder.path()),
    );
    let reader = unpack(folder.path());
    for (file, text) in [
        ("share/man/man1/portcullis.1", "explain"),
        ("share/man/man1/portcullis-validate.1", "strict"),
        ("share/bash-completion/completions/portcullis", "validate"),
        ("share/zsh/site-functions/_portcullis", "#compdef"),
        ("share/fish/vendor_completions.d/portcullis.fish", "validate"),
        ("lib/systemd/system/portcullis.service", "/usr/local/bin/portcullis serve"),
        ("envoy/kubernetes/chart/files/alerts.yaml", "PortcullisReloadFailed"),
        ("docs/tutorial.md", "# Tutorial"),
    ] {
        assert_has(&std::fs::read_to_string(reader.path(file)).unwrap(), text);
    }
    does_the_main_job(&reader.path("bin/portcullis"), "docs/guides/protect-an-api.md");
}

/// These build the program again, which takes too long for CI.
mod rebuilding {
    use super::*;

    fn cargo(arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO"));
        command.args(arguments).arg("--locked").env("CARGO_TARGET_DIR", format!("{ROOT}/target/install"));
        command
    }

    fn installs(source: &[&str], folder: &Path) {
        succeed(cargo(&["install", "--debug", "--root", "."]).args(source).current_dir(folder));
        does_the_main_job(&folder.join("bin/portcullis"), "docs/tutorial.md");
    }

    #[test]
    #[ignore = "`make test-install` runs it"]
    fn the_release_archive() {
        let reader = unpack(&Path::new(ROOT).join("dist"));
        does_the_main_job(&reader.path("bin/portcullis"), "docs/tutorial.md");
    }

    #[test]
    #[ignore = "`make test-install` runs it"]
    fn the_packaged_crate() {
        let (folder, name) =
            (tempfile::tempdir().unwrap(), concat!("portcullis-", env!("CARGO_PKG_VERSION")));
        succeed(cargo(&["package", "--no-verify", "--allow-dirty"]).current_dir(ROOT));
        let packaged = format!("{ROOT}/target/install/package/{name}.crate");
        succeed(Command::new("tar").args(["-xzf", &packaged]).current_dir(&folder));
        installs(&["--path", name], folder.path());
    }

    #[test]
    #[ignore = "`make test-install` runs it"]
    fn a_git_url() {
        installs(&["--git", &format!("file://{ROOT}"), "portcullis"], tempfile::tempdir().unwrap().path());
    }
}

#[test]
fn a_missing_tool_is_named_with_the_way_to_get_it() {
    let folder = tempfile::tempdir().unwrap();
    let check = |need| {
        run(Command::new(format!("{ROOT}/packaging/check-tools"))
            .arg(need)
            .env_clear()
            .env("PATH", folder.path()))
    };
    assert_has(&check("pip").1, "python3-pip");
    for (tool, advice) in [("cargo", "rustup.rs"), ("cc", "build-essential")] {
        let (code, output) = check("rust");
        assert!(code == 1 && output.contains(advice), "{output}");
        std::os::unix::fs::symlink("/bin/sh", folder.path().join(tool)).unwrap();
    }
    assert_eq!(check("rust"), (0, String::new()));
}

#[test]
fn a_busy_port_is_named_with_the_setting_to_change() {
    let running = Gateway::prepare("").serve();
    assert_has(&running.command(&["serve"]).1, "is using it; stop that, or change `server.");
    let flags =
        ["demo", "--services", "--provider-port", "0", "--backend-port", &running.http_port.to_string()];
    assert_has(&run(portcullis().args(flags)).1, "stop that, or change `--backend-port`");
}
