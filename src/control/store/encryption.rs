//! The key that the store and the cache file are encrypted under.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::input::{decode_leniently, read_bounded};
use crate::session::{Sealer, random_secret};

#[derive(Clone)]
pub struct Cipher(std::sync::Arc<Sealer>);

impl Cipher {
    pub fn new(key: [u8; 32]) -> Result<Self> {
        Ok(Self(Sealer::new("store", "", &[key])?.into()))
    }

    /// Without a configured key: the one in `FILE.key`, which is made only while `file` holds nothing.
    pub fn for_file(configured: Option<[u8; 32]>, file: &Path) -> Result<Self> {
        if let Some(key) = configured {
            return Self::new(key);
        }
        let path = file.with_added_extension("key");
        let key = match read_bounded(&path, 1024) {
            Ok(text) => decode_leniently(&String::from_utf8_lossy(&text)).and_then(|key| key.try_into().ok()),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                bail!("cannot read {}: {error}", path.display())
            }
            Err(_) if file.metadata().is_ok_and(|file| file.len() > 0) => {
                bail!(
                    "{} is encrypted, but its encryption key is missing; restore {} or set `control.encryption_key`",
                    file.display(),
                    path.display()
                )
            }
            Err(_) => {
                let key = random_secret()?;
                write_private(&path, format!("{}\n", STANDARD.encode(key)).as_bytes())?;
                Some(key)
            }
        };
        Self::new(key.with_context(|| {
            format!("{} does not hold an encryption key of 32 bytes in base64", path.display())
        })?)
    }

    /// What is sealed under one `label` opens under no other, so rows cannot be swapped.
    pub fn seal(&self, label: &str, value: &impl Serialize) -> Result<String> {
        Ok(self.0.seal(&serde_json::to_vec(value)?, label)?)
    }

    pub fn open<T: DeserializeOwned>(&self, label: &str, sealed: &str) -> Result<T> {
        let json: Vec<u8> = self
            .0
            .open(sealed, label)
            .context("it is damaged, or was written under another encryption key")?;
        // Serde's own message could quote a secret.
        serde_json::from_slice(&json).ok().context("it was written by a newer release")
    }
}

/// Replaces the file whole or not at all, readable by its owner alone.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || {
        let path = std::path::absolute(path)?;
        let folder = path.parent().unwrap_or(&path);
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(bytes)?;
        draft.as_file().sync_all()?;
        draft.persist(&path)?;
        std::fs::File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
