//! `portcullis init`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use clap::Args;

use super::{ConfigFile, DEFAULT_FILE};
use crate::outbound::parse_url;
use crate::policy::{parse_hostname, parse_upstream};

const SECRET_FILE: &str = "cookie.secret";
const SECRET_VARIABLE: &str = "PORTCULLIS_CLIENT_SECRET";

#[derive(Args)]
#[command(after_help = "It asks for whatever the flags leave out, and never overwrites a file.

Example:
  portcullis init --issuer https://idp.example.com --client-id portcullis \\
    --hostname wiki.example.com --upstream http://127.0.0.1:3000")]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The identity provider's issuer URL
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// The id of your client at that provider
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// The host that people open
    #[arg(long, value_name = "HOST")]
    hostname: Option<String>,
    /// The address of the backend
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let (path, secret_path) = (&options.file.path, options.file.path.with_file_name(SECRET_FILE));
    if let Some(taken) = [path, &secret_path].into_iter().find(|path| path.symlink_metadata().is_ok()) {
        bail!(
            "{} exists, and init never overwrites a file; move it away, or use another folder",
            taken.display()
        );
    }
    let issuer = ask(
        &options.issuer,
        "--issuer",
        "Your identity provider's issuer URL, such as https://idp.example.com",
        |text| {
            let text = text.strip_suffix("/.well-known/openid-configuration").unwrap_or(text);
            parse_url(text).map(|_| text.into())
        },
    )?;
    let client_id =
        ask(&options.client_id, "--client-id", "The id of your client at that provider", |text| {
            Ok(text.into())
        })?;
    let hostname = ask(
        &options.hostname,
        "--hostname",
        "The host that people will open, such as wiki.example.com",
        |text| match parse_hostname(text)? {
            host if host.starts_with('*') => {
                Err("start with one host; you can add a wildcard to the file later".into())
            }
            host => Ok(host),
        },
    )?;
    let upstream = ask(
        &options.upstream,
        "--upstream",
        "The backend's address, such as http://127.0.0.1:3000",
        |text| parse_upstream(text).map(|_| text.into()),
    )?;

    let is_local = hostname == "localhost" || hostname.ends_with(".localhost") || hostname == "127.0.0.1";
    let has_secret = std::env::var(SECRET_VARIABLE).is_ok_and(|secret| !secret.is_empty());
    let text = file_text(
        [&issuer, &client_id, &hostname, &upstream].map(|value| quoted(value)),
        is_local,
        has_secret,
    );
    create(&secret_path, &format!("{}\n", STANDARD.encode(crate::session::random_secret()?)), 0o600)?;
    create(path, &text, 0o644).inspect_err(|_| drop(std::fs::remove_file(&secret_path)))?;

    let origin = if is_local { format!("http://{hostname}:10000") } else { format!("https://{hostname}") };
    let flag = match path.to_string_lossy() {
        name if name == DEFAULT_FILE => String::new(),
        name => format!(" --config '{}'", name.replace('\'', r"'\''")),
    };
    let mut out = io::stdout();
    writeln!(
        out,
        "Wrote {} and {}. Keep the second out of version control.\n",
        path.display(),
        secret_path.display()
    )?;
    writeln!(out, "At your identity provider, register these addresses for the client:")?;
    writeln!(
        out,
        "  Redirect:        {origin}/__proxy/callback\n  After sign-out:  {origin}/__proxy/signed-out\n"
    )?;
    if !has_secret {
        writeln!(
            out,
            "If the client has a secret, export it as {SECRET_VARIABLE}, and remove the `#` before `client_secret`.\n"
        )?;
    }
    writeln!(out, "Then check the set-up, and start Portcullis and Envoy:")?;
    writeln!(out, "  portcullis validate --online{flag}\n  portcullis generate envoy{flag} > envoy.yaml")?;
    writeln!(out, "  portcullis serve{flag} &\n  envoy --config-path envoy.yaml")?;
    Ok(ExitCode::SUCCESS)
}

/// A flag with a bad value is an error. A bad answer is asked for again.
fn ask(
    given: &Option<String>,
    flag: &str,
    question: &str,
    read: impl Fn(&str) -> Result<String, String>,
) -> Result<String> {
    let read = |text: &str| match text.trim() {
        "" => Err("this cannot be empty".into()),
        text if text.contains(char::is_control) => Err("this must be one line of text".into()),
        text => read(text),
    };
    if let Some(text) = given {
        return read(text).or_else(|cause| bail!("{flag}: {cause}"));
    }
    loop {
        write!(io::stderr(), "{question}: ")?;
        let mut line = String::new();
        ensure!(io::stdin().read_line(&mut line)? > 0, "there was no answer; give {flag}");
        match read(&line) {
            Ok(value) => return Ok(value),
            Err(cause) => writeln!(io::stderr(), "That will not do: {cause}.")?,
        }
    }
}

/// JSON's strings are YAML's too.
fn quoted(text: &str) -> String {
    let mut value = text.into();
    crate::config::escape_variables(&mut value);
    value.to_string()
}

fn file_text(
    [issuer, client_id, hostname, upstream]: [String; 4],
    is_local: bool,
    has_secret: bool,
) -> String {
    let (plain_http, tls) = match is_local {
        true => {
            ("\n    insecure_http: true   # for trying it on this machine; remove it once you have https", "")
        }
        false => (
            "",
            "\n    # Logins need https. Unless something in front of Envoy provides it, name the host's certificate:\n    # tls: {cert_file: server.pem, key_file: server.key}",
        ),
    };
    let unless_secret = if has_secret { "" } else { "# " };
    format!(
        r#"# The identity provider whose tokens are trusted.
issuers:
  idp:
    issuer: {issuer}

# The client with which people log in there.
providers:
  sso:
    issuer: idp
    client_id: {client_id}
    {unless_secret}client_secret: {{env: {SECRET_VARIABLE}}}
    cookie_secrets: [{{file: {SECRET_FILE}}}]{plain_http}

# The protected hosts. Any other host is refused.
bindings:
  - hostname: {hostname}
    upstream: {upstream}
    provider: sso{tls}
    # Everyone who can log in at the provider gets in, until you narrow that:
    # access_groups: [staff]
    # policies:
    #   - {{path_pattern: /health, action: allow}}
    #   - {{path_pattern: "/admin/**", require_any_group: [admins]}}
"#
    )
}

fn create(path: &Path, text: &str, mode: u32) -> Result<()> {
    let file = File::options().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}
