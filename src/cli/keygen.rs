//! `portcullis keygen`.

use std::io::{self, Write};
use std::process::ExitCode;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use clap::{Args, ValueEnum};

use crate::identity::{API_KEY_PREFIX, fingerprint};
use crate::mint::{KeyKind, generate_key};

#[derive(Args)]
#[command(
    after_help = "Examples:\n  portcullis keygen > cookie.secret\n  portcullis keygen signing > current.pem\n  portcullis keygen api-key"
)]
pub struct Options {
    #[arg(value_enum, default_value = "cookie")]
    kind: Kind,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// A secret of 32 bytes in base64, for `cookie_secrets`, `encryption_key` or `admin_token`
    Cookie,
    /// A key for a script or a service, followed by the entry to paste into `api_keys`
    ApiKey,
    /// A P-256 key, for `signing.keys`
    Signing,
    /// An Ed25519 key, for `signing.keys`
    Ed25519,
    /// An RSA key of 2048 bits, for `signing.keys`
    Rsa,
}

pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let text = match options.kind {
        Kind::Cookie => STANDARD.encode(crate::session::random_secret()?),
        Kind::ApiKey => api_key()?,
        Kind::Signing => private_key(KeyKind::P256)?,
        Kind::Ed25519 => private_key(KeyKind::Ed25519)?,
        Kind::Rsa => private_key(KeyKind::Rsa)?,
    };
    writeln!(io::stdout(), "{}", text.trim_end())?;
    Ok(ExitCode::SUCCESS)
}

/// 192 random bits, and then the CRC-32 of all before it, by which a secret scanner tells a key from a lookalike.
fn api_key() -> anyhow::Result<String> {
    let mut key = format!("{API_KEY_PREFIX}{:.48}", hex::encode(crate::session::random_secret()?));
    key = format!("{key}{:08x}", crc32fast::hash(key.as_bytes()));
    Ok(format!(
        "{key}
# The key above is shown only once. Put this entry into the file under a name of your choice,
# and list that name in the `api_keys` of each binding that the key may open.
api_keys:
  my-key: {{sha256: \"{}\"}}",
        hex::encode(fingerprint(&key))
    ))
}

fn private_key(kind: KeyKind) -> anyhow::Result<String> {
    let block = pem::Pem::new("PRIVATE KEY", generate_key(kind)?);
    Ok(pem::encode_config(&block, pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF)))
}
