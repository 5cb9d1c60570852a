//! The manual: its commands, its examples and its links, and that it leaves nothing out.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Mutex;

use regex::Regex;
use serde_json::Value;

use crate::support::page::{Reader, blocks, file_name, read};
use crate::support::process::{ROOT, portcullis, run};
use crate::support::tls::Authority;
use crate::support::{Gateway, SECRET, assert_has};

/// The pages use the default ports, so only one is followed at a time.
pub static DEFAULT_PORTS: Mutex<()> = Mutex::new(());
/// `kubernetes.rs` follows this one.
pub const NEEDS_A_CLUSTER: &str = "docs/guides/kubernetes-tokens.md";

fn pages() -> Vec<String> {
    let found = ["*.md", "docs/**/*.md"]
        .into_iter()
        .flat_map(|pattern| glob::glob(&format!("{ROOT}/{pattern}")).unwrap());
    found.map(|path| path.unwrap().strip_prefix(ROOT).unwrap().display().to_string()).collect()
}

fn schema() -> Value {
    serde_json::from_str(&run(portcullis().arg("schema")).1).unwrap()
}

#[test]
fn the_tutorial_and_each_guide_print_what_they_say() {
    let _ports = DEFAULT_PORTS.lock();
    let has_commands = |page: &String| page != NEEDS_A_CLUSTER && read(page).contains("```console");
    let pages: Vec<String> = pages().into_iter().filter(has_commands).collect();
    assert!(pages.len() >= 12, "{pages:?}");
    for page in pages {
        println!("following {page}");
        Reader::new(portcullis().get_program()).follow(&page);
    }
}

#[test]
fn each_example_loads() {
    let gateway = Gateway::prepare("").with_key("current.pem", "signing");
    let (schema, authority) = (jsonschema::validator_for(&schema()).unwrap(), Authority::new());
    gateway.write("cookie.secret", SECRET);
    gateway.write("token", SECRET);
    gateway.write("ca.pem", authority.pem());
    authority.issue_to(&gateway, "server", "localhost");
    let secret = Regex::new(r"\{env: (\w+)").unwrap();
    let mut examples = 0;
    for page in pages().iter().map(|page| read(page)) {
        for (kind, text) in blocks(&page).into_iter().filter(|(kind, _)| kind.starts_with("yaml")) {
            let parsed: Value = serde_saphyr::from_str(text).unwrap();
            if file_name(kind) != Some("portcullis.yaml") {
                continue;
            }
            schema.validate(&parsed).unwrap();
            gateway.write("portcullis.yaml", text);
            let mut command = portcullis();
            command.envs(secret.captures_iter(text).map(|found| (found.extract::<1>().1[0], SECRET)));
            let (code, output) = run(command
                .env("CI_KEY_SHA256", "ab".repeat(32))
                .arg("validate")
                .current_dir(&gateway.folder));
            assert_eq!(code, 0, "{text}\n{output}");
            examples += 1;
        }
    }
    assert!(examples >= 40, "{examples}");
}

/// As GitHub makes them.
fn anchors(page: &str) -> Vec<String> {
    let titles =
        page.lines().filter_map(|line| line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' '));
    let is_kept = |letter: &char| letter.is_alphanumeric() || "-_".contains(*letter);
    titles.map(|title| title.to_lowercase().replace(' ', "-").chars().filter(is_kept).collect()).collect()
}

#[test]
fn each_link_leads_somewhere_and_each_page_and_picture_has_one() {
    let link = Regex::new(r#"(?:\]\(|src=")([^)":#]*)(?:#([^)]*))?[)"]"#).unwrap();
    let (mut reached, mut broken) = (BTreeSet::new(), Vec::new());
    for page in pages() {
        for found in link.captures_iter(&read(&page)) {
            let here = Path::new(ROOT).join(&page);
            let target = if found[1].is_empty() { here } else { here.with_file_name(&found[1]) };
            let has =
                |anchor: &str| anchors(&std::fs::read_to_string(&target).unwrap()).contains(&anchor.into());
            match target.canonicalize() {
                Ok(path) if found.get(2).is_none_or(|anchor| has(anchor.as_str())) => {
                    reached.insert(path);
                }
                _ => broken.push(format!("{page}: {}", &found[0])),
            }
        }
    }
    assert_eq!(broken, [""; 0]);
    for file in glob::glob(&format!("{ROOT}/docs/**/*.*")).unwrap() {
        let file = file.unwrap().canonicalize().unwrap();
        assert!(reached.contains(&file), "nothing links to {file:?}");
    }
}

fn keys_in(schema: &Value, keys: &mut BTreeSet<String>) {
    keys.extend(schema["properties"].as_object().into_iter().flat_map(|members| members.keys().cloned()));
    let members = schema.as_object().into_iter().flat_map(|members| members.values());
    members.chain(schema.as_array().into_iter().flatten()).for_each(|child| keys_in(child, keys));
}

#[test]
fn each_key_command_reason_and_metric_is_described() {
    let is_reference = |page: &&String| page.contains("reference/") || page.contains("proxies/");
    let reference: String = pages().iter().filter(is_reference).map(|page| read(page)).collect();
    let mut keys = BTreeSet::new();
    keys_in(&schema(), &mut keys);
    assert!(keys.len() > 150);
    keys.retain(|key| !Regex::new(&format!("[`.{{]{key}[`:]")).unwrap().is_match(&reference));
    assert_eq!(keys, [].into());

    let names = |pattern: &str, text: &str| -> Vec<String> {
        let found: Vec<String> =
            Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].into()).collect();
        assert!(found.len() > 8, "{pattern}");
        found
    };
    for command in names(r"(?m)^  ([a-z]+)  +[A-Z]", &run(portcullis().arg("--help")).1)
        .iter()
        .filter(|name| *name != "help")
    {
        assert_has(&read("docs/reference/commands.md"), &format!("| `{command}"));
    }
    for reason in names(
        r#"\(\s*"([a-z_]+)",\s+(?:bad|unknown|forbidden|down|StatusCode)"#,
        &read("src/reply/denial.rs"),
    ) {
        assert_has(&read("docs/troubleshooting.md"), &format!("| `{reason}` |"));
    }
    for metric in names(r#""(portcullis_\w+)""#, &read("src/telemetry/metrics.rs")) {
        assert_has(&read("docs/reference/telemetry.md"), &format!("| `{metric}"));
    }
}
