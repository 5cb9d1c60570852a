//! A file that holds one encrypted value, after a line that names its kind and its format's version.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::control::store::encryption::{Cipher, write_private};

pub struct SealedFile {
    pub path: PathBuf,
    pub cipher: Cipher,
    kind: &'static str,
}

impl SealedFile {
    pub fn new(kind: &'static str, path: &Path, cipher: Cipher) -> Self {
        Self { path: path.into(), cipher, kind }
    }

    fn header(&self) -> String {
        format!("portcullis {} 1", self.kind)
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let Self { path, cipher, kind } = self;
        let read = || {
            let bytes = match crate::input::read_bounded(path, 1 << 30) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                bytes => bytes?,
            };
            match String::from_utf8_lossy(&bytes).split_once('\n') {
                Some((header, sealed)) if header == self.header() => {
                    cipher.open(header, sealed.trim_end()).map(Some)
                }
                Some((header, _)) if header.starts_with(&format!("portcullis {kind} ")) => {
                    bail!("it was written by a newer release")
                }
                _ => bail!("it is damaged, or is not a {kind} file"),
            }
        };
        read().with_context(|| {
            format!("cannot use the {kind} file {}, which may be deleted to start afresh", path.display())
        })
    }

    pub fn is_under_older_key(&self) -> bool {
        let text = std::fs::read_to_string(&self.path).unwrap_or_default();
        let key =
            text.split_once('\n').and_then(|(header, sealed)| self.cipher.key_of(header, sealed.trim_end()));
        key.is_some_and(|key| key.id != self.cipher.first.id)
    }

    pub fn write(&self, value: &impl Serialize) -> Result<()> {
        let header = self.header();
        write_private(
            &self.path,
            format!("{header}\n{}\n", self.cipher.first.seal(&header, value)?).as_bytes(),
        )
    }

    pub fn remove(&self) -> Result<()> {
        match std::fs::remove_file(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome.with_context(|| format!("cannot remove {}", self.path.display())),
        }
    }
}
