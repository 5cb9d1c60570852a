//! The keys that the store, the cache file and backups are encrypted under.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::objects::hash;
use crate::input::{decode_leniently, read_bounded};
use crate::session::{Sealer, random_secret};

pub type KeyBytes = [u8; 32];

/// One or more keys. Any of them decrypts.
#[derive(Clone)]
pub struct Cipher {
    pub first: Key,
    others: Vec<Key>,
}

#[derive(Clone)]
pub struct Key {
    /// It tells nothing of the key, so it may be stored.
    pub id: String,
    sealer: Arc<Sealer>,
}

impl Key {
    fn new(bytes: &KeyBytes) -> Result<Self> {
        let id = format!("{:.16}", hash(&format!("portcullis key id {}", STANDARD.encode(bytes))));
        Ok(Self { id, sealer: Sealer::new("store", "", &[*bytes])?.into() })
    }

    /// What is sealed under one `label` opens under no other, so rows cannot be swapped.
    pub fn seal(&self, label: &str, value: &impl Serialize) -> Result<String> {
        Ok(self.sealer.seal(&serde_json::to_vec(value)?, label)?)
    }
}

impl Cipher {
    pub fn new(keys: &[KeyBytes]) -> Result<Self> {
        let (first, others) = keys.split_first().context("`control.encryption_key` is required")?;
        Ok(Self { first: Key::new(first)?, others: others.iter().map(Key::new).collect::<Result<_>>()? })
    }

    /// Without a configured key, this takes the one in `FILE.key`. That is made only while `file` holds nothing.
    pub fn for_file(configured: &[KeyBytes], file: &Path, holds_data: bool) -> Result<Self> {
        if !configured.is_empty() {
            return Self::new(configured);
        }
        let path = key_file(file);
        let key = match read_key(&path)? {
            Some(key) => key,
            None if holds_data => bail!(
                "{} is encrypted, but its encryption key is missing; restore {} or set `control.encryption_key`",
                file.display(),
                path.display()
            ),
            None => {
                let key = random_secret()?;
                write_private(&path, format!("{}\n", STANDARD.encode(key)).as_bytes())?;
                key
            }
        };
        Self::new(&[key])
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        [&self.first].into_iter().chain(&self.others)
    }

    /// The key that `sealed` is under, and its JSON.
    fn decrypt(&self, label: &str, sealed: &str) -> Result<(&Key, Vec<u8>)> {
        let opened = self.keys().find_map(|key| Some((key, key.sealer.open(sealed, label)?)));
        opened.context("it is damaged, or was written under another encryption key")
    }

    pub fn key_of(&self, label: &str, sealed: &str) -> Option<&Key> {
        self.decrypt(label, sealed).ok().map(|(key, _)| key)
    }

    pub fn open<T: DeserializeOwned>(&self, label: &str, sealed: &str) -> Result<T> {
        // Serde's own message could quote a secret.
        serde_json::from_slice(&self.decrypt(label, sealed)?.1)
            .ok()
            .context("it was written by a newer release")
    }

    /// The same bytes under `wanted`, or `None` if they are under it already.
    pub fn reseal(&self, label: &str, sealed: &str, wanted: &Key) -> Result<Option<String>> {
        let (key, json) = self.decrypt(label, sealed)?;
        Ok((key.id != wanted.id).then(|| wanted.sealer.seal(&json, label)).transpose()?)
    }
}

pub fn key_file(file: &Path) -> PathBuf {
    file.with_added_extension("key")
}

pub fn read_key(path: &Path) -> Result<Option<KeyBytes>> {
    match read_bounded(path, 1024) {
        Ok(text) => decode_leniently(&String::from_utf8_lossy(&text))
            .and_then(|key| key.try_into().ok())
            .map(Some)
            .with_context(|| {
                format!("{} does not hold an encryption key of 32 bytes in base64", path.display())
            }),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => bail!("cannot read {}: {error}", path.display()),
    }
}

pub fn has_contents(file: &Path) -> bool {
    file.metadata().is_ok_and(|file| file.len() > 0)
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
