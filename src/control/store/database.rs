//! The database: the same statements on SQLite and on PostgreSQL. `migrations/` describes the tables.

use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;
use sqlx::any::AnyPoolOptions;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{Any, AnyConnection, AnyPool, SqlSafeStr, Transaction, query, query_as, query_scalar};

use super::encryption::Cipher;
use super::objects::{Fields, Object, User};
use super::state::{Change, Cursor, Update};
use crate::config::Database;
use crate::request::encode_component;

const MIGRATIONS: [(i64, &str); 1] = [(1, include_str!("../../../migrations/0001_first.sql"))];
const KEY_CHECK: &str = "key check";
pub const CHANNEL: &str = "portcullis";

pub struct Store {
    pool: AnyPool,
    pub cipher: Cipher,
    is_postgres: bool,
}

/// A transaction that holds the store's write lock.
pub struct WriteTransaction {
    transaction: Transaction<'static, Any>,
    pub revision: i64,
}

/// The search text and the page that a list call asks for.
pub struct Paging {
    pub search: String,
    pub limit: u32,
    pub offset: u32,
}

impl Store {
    /// Changes nothing. The database must then be readable by this release, under this key.
    pub async fn open(database: &Database, key: Option<[u8; 32]>) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let (url, cipher, is_postgres) = match database {
            Database::Sqlite(path) => {
                let cipher = Cipher::for_file(key, path)?;
                if !path.exists() {
                    let created = std::fs::File::options().append(true).create(true).mode(0o600).open(path);
                    created.with_context(|| format!("cannot create {}", path.display()))?;
                }
                (
                    format!("sqlite:{}", encode_component(&std::path::absolute(path)?.to_string_lossy())),
                    cipher,
                    false,
                )
            }
            Database::Postgres(url) => {
                (url.clone(), Cipher::new(key.context("PostgreSQL needs `encryption_key`")?)?, true)
            }
        };
        // A node that freezes in mid-write must not hold up the others for long.
        let settings = if is_postgres {
            "SET idle_in_transaction_session_timeout = '20s'"
        } else {
            "PRAGMA synchronous = FULL"
        };
        let options = AnyPoolOptions::new().max_connections(4).acquire_timeout(Duration::from_secs(3));
        let options = options.after_connect(move |connection, _| {
            Box::pin(async move { query(settings).execute(connection).await.map(drop) })
        });
        // Unlike the pool, a lone connection tells why it failed.
        drop(<AnyConnection as sqlx::Connection>::connect(&url).await?);
        let store = Self { pool: options.connect(&url).await?, cipher, is_postgres };
        store.check_usable().await?;
        Ok(store)
    }

    /// In a new database both queries fail, and there is nothing to check.
    async fn check_usable(&self) -> Result<()> {
        if let Ok(version) =
            query_scalar::<_, i64>("SELECT MAX(version) FROM _sqlx_migrations").fetch_one(&self.pool).await
        {
            let known = MIGRATIONS.iter().any(|(known, _)| *known == version);
            ensure!(
                known,
                "the database is from a newer release (format {version}); upgrade, or restore a backup"
            );
        }
        if let Ok(sealed) =
            query_scalar::<_, String>("SELECT key_check FROM meta").fetch_one(&self.pool).await
        {
            ensure!(
                self.cipher.open::<String>(KEY_CHECK, &sealed).is_ok(),
                "the database was written under another encryption key"
            );
        }
        Ok(())
    }

    pub async fn migrate(&self) -> Result<()> {
        if !self.is_postgres {
            query("PRAGMA journal_mode = WAL").execute(&self.pool).await?;
        }
        let migration = |(version, sql): (i64, &'static str)| {
            Migration::new(version, "".into(), MigrationType::Simple, sql.into_sql_str(), false)
        };
        Migrator::with_migrations(MIGRATIONS.map(migration).into()).run(&self.pool).await?;
        let first = query("INSERT INTO meta VALUES (1, 0, $1) ON CONFLICT DO NOTHING")
            .bind(self.cipher.seal(KEY_CHECK, &KEY_CHECK)?);
        first.execute(&self.pool).await?;
        self.check_usable().await
    }

    pub async fn update_since(&self, known: Option<&Cursor>) -> Result<Update> {
        self.read(&mut *self.pool.acquire().await?, known).await
    }

    /// The cursor is read before the objects. A write that lands between the two is then applied twice, and never missed.
    async fn read(&self, connection: &mut AnyConnection, known: Option<&Cursor>) -> Result<Update> {
        let latest = query_as("SELECT revision, stamp FROM audit ORDER BY revision DESC LIMIT 1")
            .fetch_optional(&mut *connection)
            .await?;
        let cursor = latest.map(|(revision, stamp)| Cursor { revision, stamp }).unwrap_or_default();
        let since = match known {
            Some(known) if *known == cursor => {
                return Ok(Update { cursor, is_complete: false, changes: Vec::new() });
            }
            Some(known) => {
                let stamp = query_scalar::<_, String>("SELECT stamp FROM audit WHERE revision = $1")
                    .bind(known.revision);
                stamp
                    .fetch_optional(&mut *connection)
                    .await?
                    .filter(|stamp| *stamp == known.stamp)
                    .map(|_| known.revision)
            }
            None => None,
        };
        let rows = query_as::<_, (String, String)>("SELECT id, body FROM objects WHERE revision > $1")
            .bind(since.unwrap_or(0));
        let change = |(id, body): (String, String)| {
            let object = (!body.is_empty()).then(|| self.cipher.open(&id, &body)).transpose();
            Ok(Change { object: object.with_context(|| format!("cannot read the stored object {id}"))?, id })
        };
        let changes = rows.fetch_all(connection).await?.into_iter().map(change).collect::<Result<_>>()?;
        Ok(Update { cursor, is_complete: since.is_none(), changes })
    }

    /// Also returns what other nodes wrote while this one waited for the lock.
    pub async fn begin(&self, known: Option<&Cursor>) -> Result<(WriteTransaction, Update)> {
        let mut transaction = self.pool.begin().await?;
        query("UPDATE meta SET revision = revision + 1").execute(&mut *transaction).await?;
        let revision = query_scalar("SELECT revision FROM meta").fetch_one(&mut *transaction).await?;
        let update = self.read(&mut transaction, known).await?;
        Ok((WriteTransaction { transaction, revision }, update))
    }

    pub async fn commit(
        &self,
        WriteTransaction { mut transaction, revision }: WriteTransaction,
        changes: Vec<Change>,
        audit: &Value,
    ) -> Result<Update> {
        for Change { id, object } in &changes {
            let body =
                object.as_ref().map(|object| self.cipher.seal(id, object)).transpose()?.unwrap_or_default();
            let expires_at =
                if let Some(Object::Revocation(entry)) = object { entry.expires_at } else { None };
            let upsert = "INSERT INTO objects VALUES ($1, $2, $3, $4)
                ON CONFLICT (id) DO UPDATE SET revision = excluded.revision, body = excluded.body, expires_at = excluded.expires_at";
            query(upsert)
                .bind(id)
                .bind(revision)
                .bind(body)
                .bind(signed(expires_at.unwrap_or(0)))
                .execute(&mut *transaction)
                .await?;
        }
        let stamp = format!("{:.12}", super::objects::hash(&crate::session::random_text()?));
        let entry = query("INSERT INTO audit VALUES ($1, $2, $3, $4)")
            .bind(revision)
            .bind(&stamp)
            .bind(audit.to_string());
        entry.bind(search_text(audit)).execute(&mut *transaction).await?;
        if self.is_postgres {
            query("SELECT CAST(pg_notify($1, '') AS TEXT)").bind(CHANNEL).execute(&mut *transaction).await?;
        }
        transaction.commit().await?;
        Ok(Update { cursor: Cursor { revision, stamp }, is_complete: false, changes })
    }

    pub async fn drop_expired(&self, now: u64) -> Result<()> {
        query("DELETE FROM objects WHERE expires_at BETWEEN 1 AND $1")
            .bind(signed(now))
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    pub async fn record_users(&self, users: &[User], now: u64) -> Result<()> {
        // Nodes lock rows in one order, or they could deadlock.
        let rows: std::collections::BTreeMap<String, Value> =
            users.iter().map(|user| (user.id(), serde_json::json!(user))).collect();
        let mut transaction = self.pool.begin().await?;
        for (id, body) in rows {
            let upsert = "INSERT INTO users VALUES ($1, $2, $3, $4)
                ON CONFLICT (id) DO UPDATE SET body = excluded.body, search = excluded.search WHERE users.body <> excluded.body";
            query(upsert)
                .bind(id)
                .bind(signed(now))
                .bind(body.to_string())
                .bind(search_text(&body))
                .execute(&mut *transaction)
                .await?;
        }
        Ok(transaction.commit().await?)
    }

    /// With the time at which it was first seen.
    pub async fn user(&self, id: &str) -> Result<Option<(i64, User)>> {
        let row = query_as("SELECT created_at, body FROM users WHERE id = $1")
            .bind(id.replace('\0', ""))
            .fetch_optional(&self.pool)
            .await?;
        row.map(parse_row).transpose()
    }

    pub async fn users(&self, paging: &Paging) -> Result<(Vec<(i64, User)>, i64)> {
        let rows = r"SELECT created_at, body FROM users WHERE search LIKE $1 ESCAPE '\' ORDER BY created_at, id LIMIT $2 OFFSET $3";
        self.page(rows, r"SELECT COUNT(*) FROM users WHERE search LIKE $1 ESCAPE '\'", paging).await
    }

    /// The newest first, each with its revision.
    pub async fn audit(&self, paging: &Paging) -> Result<(Vec<(i64, Fields)>, i64)> {
        let rows = r"SELECT revision, body FROM audit WHERE search LIKE $1 ESCAPE '\' ORDER BY revision DESC LIMIT $2 OFFSET $3";
        self.page(rows, r"SELECT COUNT(*) FROM audit WHERE search LIKE $1 ESCAPE '\'", paging).await
    }

    async fn page<T: DeserializeOwned>(
        &self,
        rows: &'static str,
        count: &'static str,
        paging: &Paging,
    ) -> Result<(Vec<(i64, T)>, i64)> {
        let pattern = format!(
            "%{}%",
            paging.search.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_").replace('\0', " ")
        );
        let rows = query_as(rows)
            .bind(&pattern)
            .bind(i64::from(paging.limit))
            .bind(i64::from(paging.offset))
            .fetch_all(&self.pool)
            .await?;
        let total = query_scalar(count).bind(&pattern).fetch_one(&self.pool).await?;
        Ok((rows.into_iter().map(parse_row).collect::<Result<_>>()?, total))
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

fn parse_row<T: DeserializeOwned>((number, body): (i64, String)) -> Result<(i64, T)> {
    Ok((number, serde_json::from_str(&body)?))
}

fn signed(time: u64) -> i64 {
    time.try_into().unwrap_or(i64::MAX)
}

/// What `q` searches: the texts in a value but for its own id and time, in lower case.
pub fn search_text(value: &Value) -> String {
    match value {
        // PostgreSQL takes no NUL in text.
        Value::String(text) => text.to_lowercase().replace('\0', " ") + "\n",
        Value::Array(items) => items.iter().map(search_text).collect(),
        Value::Object(members) => {
            let is_searched = |key: &str| !matches!(key, "id" | "provider_id" | "binding_id" | "created_at");
            members.iter().filter(|(key, _)| is_searched(key)).map(|(_, value)| search_text(value)).collect()
        }
        _ => String::new(),
    }
}
