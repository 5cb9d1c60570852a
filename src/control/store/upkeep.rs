//! Changes to the database that make no new revision: dropping what has served its time, and changing the key.

use anyhow::{Context, Result};
use sqlx::{query, query_as, query_scalar};

use super::database::{KEY_CHECK, Store, signed};

const BATCH: i64 = 200;

/// Where the store's key stands among those that this node lists.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyState {
    /// The store is under the first, and has never been under any of the others.
    First,
    /// The store has moved to the first from one of the others.
    MovedToFirst,
    /// The store has moved away from the first, and never moves back.
    FirstIsRetired,
}

impl Store {
    pub async fn drop_expired(&self, now: u64) -> Result<()> {
        let expired = query("DELETE FROM objects WHERE expires_at BETWEEN 1 AND $1");
        expired.bind(signed(now)).execute(&self.pool).await?;
        Ok(())
    }

    /// Drops the rows of the objects that were deleted by `cutoff`.
    pub async fn trim_tombstones(&self, cutoff: u64) -> Result<()> {
        let last = "SELECT COALESCE(MAX(revision), 0) FROM objects WHERE body = ''
            AND revision NOT IN (SELECT revision FROM audit WHERE created_at > $1)";
        let last: i64 = query_scalar(last).bind(signed(cutoff)).fetch_one(&self.pool).await?;
        if last > 0 {
            let mut write = self.lock().await?;
            write.raise_horizon(last).await?;
            let tombstones = query("DELETE FROM objects WHERE body = '' AND revision <= $1").bind(last);
            tombstones.execute(&mut *write.transaction).await?;
            write.transaction.commit().await?;
        }
        Ok(())
    }

    /// Makes this node's first key the one that every node encrypts with, unless the store has left it before.
    pub async fn adopt_first_key(&self) -> Result<KeyState> {
        let (mut write, first) = (self.lock().await?, &self.cipher.first);
        let mut retired: String =
            query_scalar("SELECT retired_keys FROM meta").fetch_one(&mut *write.transaction).await?;
        if retired.contains(&first.id) {
            return Ok(KeyState::FirstIsRetired);
        }
        if write.key.id != first.id {
            retired = format!("{retired} {}", write.key.id);
            let update = query("UPDATE meta SET key_check = $1, retired_keys = $2");
            let update = update.bind(first.seal(KEY_CHECK, &KEY_CHECK)?).bind(retired.trim());
            update.execute(&mut *write.transaction).await?;
            write.transaction.commit().await?;
        }
        let has_moved = self.cipher.keys().any(|key| retired.contains(&key.id));
        Ok(if has_moved { KeyState::MovedToFirst } else { KeyState::First })
    }

    /// Brings some objects after `id` under the store's key. Returns the last id, or `None` at the end.
    pub async fn reencrypt_after(&self, id: &str) -> Result<Option<String>> {
        let mut write = self.lock().await?;
        let rows = "SELECT id, body FROM objects WHERE id > $1 AND body <> '' ORDER BY id LIMIT $2";
        let mut rows: Vec<(String, String)> =
            query_as(rows).bind(id).bind(BATCH).fetch_all(&mut *write.transaction).await?;
        for (id, body) in &rows {
            let resealed = self.cipher.reseal(id, body, &write.key);
            if let Some(body) = resealed.with_context(|| format!("cannot read the stored object {id}"))? {
                let update = query("UPDATE objects SET body = $1 WHERE id = $2").bind(body).bind(id);
                update.execute(&mut *write.transaction).await?;
            }
        }
        write.transaction.commit().await?;
        Ok(rows.pop().map(|(id, _)| id))
    }
}
