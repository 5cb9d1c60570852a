//! The objects in the database: reading what has changed since a cursor, and committing the next revision.

use anyhow::{Context, Result};
use sqlx::{Any, AnyConnection, Transaction, query, query_as, query_scalar};

use super::audit::AuditRow;
use super::database::{Store, signed};
use super::encryption::Key;
use super::objects::{Object, hash};
use super::state::{Change, Cursor, Update};

pub const CHANNEL: &str = "portcullis";

pub struct Reading {
    pub update: Update,
    /// The store lacks the revision that the reader knew, so it has gone back to an older copy.
    pub is_rollback: bool,
}

/// A transaction that holds the store's write lock. Dropping it stores nothing.
pub struct WriteTransaction {
    pub(super) transaction: Transaction<'static, Any>,
    pub(super) key: Key,
    /// The revision that it will be stored as.
    pub revision: i64,
}

impl Store {
    pub async fn read_since(&self, known: Option<&Cursor>) -> Result<Reading> {
        self.read(&mut *self.pool.acquire().await?, known).await
    }

    /// The cursor is read before the objects. A write that lands between the two is then applied twice, and never missed.
    async fn read(&self, connection: &mut AnyConnection, known: Option<&Cursor>) -> Result<Reading> {
        let cursor = latest(connection).await?;
        let adding = |cursor, changes| Reading {
            update: Update { cursor, is_complete: false, changes },
            is_rollback: false,
        };
        let mut is_rollback = false;
        if let Some(known) = known {
            if *known == cursor {
                return Ok(adding(cursor, Vec::new()));
            }
            let stamp = query_scalar::<_, String>("SELECT stamp FROM audit WHERE revision = $1");
            let stamp = stamp.bind(known.revision).fetch_optional(&mut *connection).await?;
            let changes = match stamp.is_some_and(|stamp| stamp == known.stamp) {
                true => Some(self.changes_after(connection, known.revision).await?),
                false => None,
            };
            // Read last, since tombstones may be trimmed while the changes are being read.
            let horizon: i64 =
                query_scalar("SELECT MAX(horizon) FROM meta").fetch_one(&mut *connection).await?;
            match changes {
                _ if known.revision < horizon.max(1) => {}
                Some(changes) => return Ok(adding(cursor, changes)),
                None => is_rollback = true,
            }
        }
        let changes = self.changes_after(connection, 0).await?;
        Ok(Reading { update: Update { cursor, is_complete: true, changes }, is_rollback })
    }

    async fn changes_after(&self, connection: &mut AnyConnection, revision: i64) -> Result<Vec<Change>> {
        let rows = query_as::<_, (String, String)>("SELECT id, body FROM objects WHERE revision > $1");
        let change = |(id, body): (String, String)| {
            let object = (!body.is_empty()).then(|| self.cipher.open(&id, &body)).transpose();
            Ok(Change { object: object.with_context(|| format!("cannot read the stored object {id}"))?, id })
        };
        rows.bind(revision).fetch_all(connection).await?.into_iter().map(change).collect()
    }

    /// The number of objects that last beyond `time`, and the cursor just after they were counted.
    pub async fn count_lasting(&self, time: u64) -> Result<(usize, Cursor)> {
        let mut connection = self.pool.acquire().await?;
        let count = "SELECT COUNT(*) FROM objects WHERE body <> '' AND (expires_at = 0 OR expires_at > $1)";
        let count: i64 = query_scalar(count).bind(signed(time)).fetch_one(&mut *connection).await?;
        Ok((count.try_into()?, latest(&mut connection).await?))
    }

    /// Takes the write lock, which all nodes share.
    pub(super) async fn lock(&self) -> Result<WriteTransaction> {
        let mut transaction = self.pool.begin().await?;
        query("UPDATE meta SET revision = revision").execute(&mut *transaction).await?;
        let meta =
            query_as::<_, (i64, String)>("SELECT revision, key_check FROM meta ORDER BY revision DESC");
        let (last, key_check) = meta.fetch_one(&mut *transaction).await?;
        Ok(WriteTransaction { transaction, key: self.key_behind(&key_check)?, revision: last + 1 })
    }

    /// Also returns what other nodes wrote while this one waited for the lock.
    pub async fn begin(&self, known: Option<&Cursor>) -> Result<(WriteTransaction, Reading)> {
        let mut write = self.lock().await?;
        let reading = self.read(&mut write.transaction, known).await?;
        write.revision = write.revision.max(reading.update.cursor.revision + 1);
        Ok((write, reading))
    }

    pub async fn commit(
        &self,
        mut write: WriteTransaction,
        changes: &[Change],
        audit: &AuditRow,
    ) -> Result<Cursor> {
        let revision = write.revision;
        for Change { id, object } in changes {
            let body = object.as_ref().map(|object| write.key.seal(id, object)).transpose()?;
            let expires_at =
                if let Some(Object::Revocation(entry)) = object { entry.expires_at } else { None };
            let upsert = "INSERT INTO objects VALUES ($1, $2, $3, $4) ON CONFLICT (id)
                DO UPDATE SET revision = excluded.revision, body = excluded.body, expires_at = excluded.expires_at";
            let upsert = query(upsert).bind(id).bind(revision).bind(body.unwrap_or_default());
            upsert.bind(signed(expires_at.unwrap_or(0))).execute(&mut *write.transaction).await?;
        }
        let stamp = format!("{:.12}", hash(&crate::session::random_text()?));
        write.insert_audit(revision, &stamp, audit).await?;
        query("UPDATE meta SET revision = $1").bind(revision).execute(&mut *write.transaction).await?;
        if self.is_postgres {
            let notify = query("SELECT CAST(pg_notify($1, '') AS TEXT)").bind(CHANNEL);
            notify.execute(&mut *write.transaction).await?;
        }
        write.transaction.commit().await?;
        Ok(Cursor { revision, stamp })
    }
}

impl WriteTransaction {
    /// Declares that history before `revision` is incomplete.
    pub(super) async fn raise_horizon(&mut self, revision: i64) -> Result<()> {
        // Nodes of the first release know no horizon. A stamp that does not match makes them read everything.
        let blank =
            "UPDATE audit SET stamp = '' WHERE revision >= (SELECT MAX(horizon) FROM meta) AND revision < $1";
        for statement in [blank, "UPDATE meta SET horizon = $1 WHERE horizon < $1"] {
            query(statement).bind(revision).execute(&mut *self.transaction).await?;
        }
        Ok(())
    }
}

async fn latest(connection: &mut AnyConnection) -> Result<Cursor> {
    let row = query_as("SELECT revision, stamp FROM audit ORDER BY revision DESC LIMIT 1");
    let row = row.fetch_optional(connection).await?;
    Ok(row.map(|(revision, stamp)| Cursor { revision, stamp }).unwrap_or_default())
}
