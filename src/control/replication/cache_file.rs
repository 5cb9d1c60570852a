//! The file from which a follower restarts while the control plane is down.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use tokio::time::sleep;
use tracing::warn;

use super::replica::Replica;
use crate::control::store::encryption::{Cipher, write_private};
use crate::control::store::state::Update;

const CACHE_NAME: &str = "portcullis cache ";

const CACHE_HEADER: &str = "portcullis cache 1";

/// A line that gives the format's version, and then a complete [`Update`], sealed.
pub struct CacheFile {
    path: PathBuf,
    cipher: Cipher,
}

impl CacheFile {
    pub fn at(path: &Path, key: Option<[u8; 32]>) -> Result<Self> {
        Ok(Self { path: path.into(), cipher: Cipher::for_file(key, path)? })
    }

    pub fn read(&self) -> Result<Option<Update>> {
        let read = || {
            let bytes = match crate::input::read_bounded(&self.path, 1 << 30) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                bytes => bytes?,
            };
            match String::from_utf8_lossy(&bytes).split_once('\n') {
                Some((CACHE_HEADER, sealed)) => self.cipher.open(CACHE_HEADER, sealed.trim_end()).map(Some),
                Some((header, _)) if header.starts_with(CACHE_NAME) => {
                    bail!("it was written by a newer release")
                }
                _ => bail!("it is damaged, or is no cache file"),
            }
        };
        read().with_context(|| {
            format!("cannot use the cache file {}, which may be deleted to start afresh", self.path.display())
        })
    }

    pub fn write(&self, replica: &Replica) {
        let sealed = self.cipher.seal(CACHE_HEADER, &replica.current().0.as_update());
        if let Err(cause) = sealed
            .and_then(|sealed| write_private(&self.path, format!("{CACHE_HEADER}\n{sealed}\n").as_bytes()))
        {
            warn!("{cause:#}");
        }
    }

    pub async fn keep_current(self: Arc<Self>, replica: Arc<Replica>) {
        let mut cursor = replica.cursor.subscribe();
        cursor.mark_changed();
        while cursor.changed().await.is_ok() {
            if cursor.borrow().is_some() {
                let (started, cache, replica) = (Instant::now(), self.clone(), replica.clone());
                tokio::task::spawn_blocking(move || cache.write(&replica)).await.ok();
                // A burst of changes to a large state takes at most a fifth of one core.
                sleep(started.elapsed() * 4).await;
            }
        }
    }
}
