//! Follows a page of the manual as a reader would, in an empty folder and one shell.
//!
//! A block marked `yaml` is saved as `portcullis.yaml`, and one marked `yaml NAME.yaml` under that name. In a
//! `console` block, each line with `$ ` is run, and must print the lines below it, in which `…` stands for any text.
//! A comment that starts with `browser:` lists steps for Chromium.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use regex::Regex;
use tempfile::TempDir;

use super::eventually;
use super::peers::{node, succeed};
use super::process::ROOT;

/// The kind and the text of each fenced block, and of each comment for the browser.
pub fn blocks(page: &str) -> Vec<(&str, &str)> {
    let pattern = Regex::new(r"(?ms)^ *```(.*?)\n(.*?)^ *```$|<!-- (browser): (.*?) -->").unwrap();
    pattern.captures_iter(page).map(|found| found.extract().1.into()).collect()
}

pub fn file_name(kind: &str) -> Option<&str> {
    match kind {
        "yaml" => Some("portcullis.yaml"),
        _ => kind.strip_prefix("yaml ").filter(|name| name.ends_with(".yaml")),
    }
}

pub fn read(page: &str) -> String {
    std::fs::read_to_string(format!("{ROOT}/{page}")).unwrap()
}

pub struct Reader {
    shell: Child,
    /// It holds the reader's own folder, and beside that the output of each command.
    folder: TempDir,
    commands: usize,
}

impl Reader {
    pub fn new(program: impl AsRef<Path>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("work")).unwrap();
        let programs = program.as_ref().parent().unwrap().display();
        let path = format!("{programs}:{ROOT}/.tools/bin:{}", std::env::var("PATH").unwrap());
        let mut command = Command::new("bash");
        command
            .env_clear()
            .env("PATH", path)
            .env("HOME", folder.path())
            .current_dir(folder.path().join("work"));
        let shell = command.stdin(Stdio::piped()).spawn().unwrap();
        Self { shell, folder, commands: 0 }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("work").join(name)
    }

    pub fn follow(&mut self, page: &str) {
        for (kind, text) in blocks(&read(page)) {
            match (kind, file_name(kind)) {
                (_, Some(name)) => {
                    std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
                    std::fs::write(self.path(name), text).unwrap();
                }
                ("console", _) => {
                    for step in format!("\n{}", text.trim_end()).split("\n$ ").skip(1) {
                        let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                        self.run(command, expected);
                    }
                }
                ("browser", _) => succeed(node("browser.mjs").args(["steps", text])),
                _ => {}
            }
        }
    }

    /// A reader is slower than we are, so a command is repeated while a server may still be starting or reloading.
    pub fn run(&mut self, command: &str, expected: &str) {
        let pattern = regex::escape(expected)
            .replace("…\n", "(?s:.*)\n")
            .replace("\n…", "\n(?s:.*)")
            .replace('…', ".*");
        let pattern = Regex::new(&format!("^{pattern}$")).unwrap();
        let deadline = Instant::now() + Duration::from_secs(30);
        let mut files = self.start(command);
        loop {
            let [output, code] =
                files.each_ref().map(|path| std::fs::read_to_string(path).unwrap_or_default());
            let is_right =
                if expected.is_empty() { code == "0\n" } else { pattern.is_match(output.trim_end()) };
            if is_right && !code.is_empty() {
                return;
            }
            assert!(
                Instant::now() < deadline + Duration::from_secs(if code.is_empty() { 30 } else { 0 }),
                "$ {command}\nshould print:\n{expected}\nbut printed:\n{output}\n{}",
                self.logs()
            );
            std::thread::sleep(Duration::from_millis(50));
            if !code.is_empty() && ["curl ", "grep "].iter().any(|asks| command.contains(asks)) {
                files = self.start(command);
            }
        }
    }

    /// Returns the files that will get the output and the exit code.
    fn start(&mut self, command: &str) -> [PathBuf; 2] {
        self.commands += 1;
        let [output, code] =
            ["output", "code"].map(|name| self.folder.path().join(format!("{name}{}", self.commands)));
        let line = format!("{{ {command}\n}} > {output:?} 2>&1 < /dev/null; echo $? > {code:?}");
        writeln!(self.shell.stdin.as_ref().unwrap(), "{line}").unwrap();
        [output, code]
    }

    fn logs(&self) -> String {
        let text = |name| std::fs::read_to_string(self.path(name)).unwrap_or_default();
        ["demo.log", "portcullis.log"].map(text).concat()
    }
}

impl Drop for Reader {
    /// The next page needs the same ports.
    fn drop(&mut self) {
        writeln!(
            self.shell.stdin.as_ref().unwrap(),
            "kill -KILL $(jobs -p) 2> /dev/null; wait 2> /dev/null; exit"
        )
        .ok();
        eventually("the shell has ended", || self.shell.try_wait().unwrap().is_some());
    }
}
