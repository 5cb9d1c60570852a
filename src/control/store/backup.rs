//! The backup file: a line that names the format and this backup, and then sealed parts, one to a line.
//!
//! Each part is sealed with the first line and its own number, so none can be dropped, moved or swapped.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use sqlx::query_as;

use super::audit::AuditRow;
use super::database::Store;
use super::encryption::{Cipher, Key};
use super::journal::WriteTransaction;
use super::state::Change;
use super::users::{self, Columns, UserRow};

pub const MAX_BACKUP: usize = 512 << 20;
const NAME: &str = "portcullis backup ";
const FORMAT: &str = "1";
pub const PART_SIZE: u16 = 500;

/// A stored format.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    Objects(Vec<Change>),
    /// Each with the providers that they were seen at.
    Users(Vec<(UserRow, Vec<String>)>),
    /// Each with its revision.
    Audit(Vec<(i64, AuditRow)>),
    End {
        revision: i64,
    },
}

pub struct BackupWriter {
    key: Key,
    header: String,
    parts: usize,
    text: String,
}

impl BackupWriter {
    pub fn new(key: Key) -> Result<Self> {
        let header = format!("{NAME}{FORMAT} {}", crate::session::random_text()?);
        Ok(Self { key, text: format!("{header}\n"), header, parts: 0 })
    }

    pub fn add(&mut self, part: &Part) -> Result<()> {
        self.text += &self.key.seal(&label(&self.header, self.parts), part)?;
        self.text.push('\n');
        self.parts += 1;
        ensure!(
            self.text.len() <= MAX_BACKUP,
            "the backup would be larger than the limit of 512 MiB; set `control.retention`, or use the database's own tools"
        );
        Ok(())
    }

    pub fn finish(mut self, revision: i64) -> Result<String> {
        self.add(&Part::End { revision }).map(|()| self.text)
    }
}

fn label(header: &str, number: usize) -> String {
    format!("{header} {number}")
}

/// Every part but the last, and the revision that the backup was made at.
pub fn read_backup(cipher: &Cipher, bytes: &[u8]) -> Result<(Vec<Part>, i64)> {
    let mut lines = str::from_utf8(bytes).unwrap_or_default().lines();
    let header = lines.next().unwrap_or_default();
    match header.strip_prefix(NAME).and_then(|rest| rest.split_once(' ')) {
        Some((FORMAT, _)) => {}
        Some(_) => bail!("the backup was made by a newer release"),
        None => bail!("this is not a file that `portcullis admin backup` has made"),
    }
    let open = |(number, line): (usize, &str)| {
        cipher
            .open(&label(header, number), line)
            .with_context(|| format!("cannot read line {} of the backup", number + 2))
    };
    let mut parts: Vec<Part> =
        lines.filter(|line| !line.is_empty()).enumerate().map(open).collect::<Result<_>>()?;
    let Some(Part::End { revision }) = parts.pop() else { bail!("the backup file is incomplete") };
    Ok((parts, revision))
}

impl Store {
    /// Some users after the one with this id.
    pub async fn users_after(&self, id: &str) -> Result<Vec<(UserRow, Vec<String>)>> {
        let rows = "SELECT created_at, last_seen_at, body FROM users WHERE id > $1 ORDER BY id LIMIT $2";
        let rows: Vec<Columns> =
            query_as(rows).bind(id).bind(i64::from(PART_SIZE)).fetch_all(&self.pool).await?;
        let rows: Vec<UserRow> = rows.into_iter().map(users::parse).collect::<Result<_>>()?;
        let last = rows.last().map(|row| row.user.id()).unwrap_or_default();
        let links = "SELECT user_id, provider_id FROM user_providers WHERE user_id > $1 AND user_id <= $2";
        let links: Vec<(String, String)> = query_as(links).bind(id).bind(last).fetch_all(&self.pool).await?;
        let links = BTreeSet::from_iter(links);
        let with_providers = |row: UserRow| {
            let id = row.user.id();
            let own = links.range((id.clone(), String::new())..).take_while(|(user_id, _)| *user_id == id);
            let providers = own.map(|(_, provider_id)| provider_id.clone()).collect();
            (row, providers)
        };
        Ok(rows.into_iter().map(with_providers).collect())
    }

    /// Some audit rows after the revision `after`, and up to `last`.
    pub async fn audit_between(&self, after: i64, last: i64) -> Result<Vec<(i64, AuditRow)>> {
        let rows = "SELECT revision, created_at, provider_id, body FROM audit
            WHERE revision > $1 AND revision <= $2 AND search <> '' ORDER BY revision LIMIT $3";
        let rows =
            query_as(rows).bind(after).bind(last).bind(i64::from(PART_SIZE)).fetch_all(&self.pool).await?;
        let parse = |(revision, created_at, provider_id, body): (i64, i64, String, String)| {
            Ok((
                revision,
                AuditRow {
                    created_at: created_at.unsigned_abs(),
                    provider_id,
                    body: serde_json::from_str(&body)?,
                },
            ))
        };
        rows.into_iter().map(parse).collect()
    }
}

impl WriteTransaction {
    /// Adds a backup's users and audit rows. The rows go after any that the store has, and this write after them.
    pub async fn restore_records(&mut self, parts: &[Part], last_revision: i64) -> Result<()> {
        let offset = self.revision - 1;
        for part in parts {
            match part {
                Part::Users(rows) => {
                    for (row, providers) in rows {
                        users::upsert(&mut self.transaction, row).await?;
                        for provider_id in providers {
                            users::link(&mut self.transaction, provider_id, &row.user.id()).await?;
                        }
                    }
                }
                Part::Audit(rows) => {
                    for (revision, row) in rows {
                        self.insert_audit(revision + offset, "", row).await?;
                    }
                }
                Part::Objects(_) | Part::End { .. } => {}
            }
        }
        self.revision += last_revision;
        self.raise_horizon(self.revision).await
    }
}
