//! A real database of either kind, and the things that go wrong with one.

use std::path::PathBuf;
use std::process::Command;

use sqlx::{AssertSqlSafe, Connection};
use tempfile::TempDir;

use super::RUNTIME;
use super::peers::succeed;
use super::postgres::Postgres;
use super::process::ROOT;

pub struct Store {
    pub postgres: Option<Postgres>,
    folder: TempDir,
}

/// Makes two tests of each function that takes a [`Store`].
macro_rules! on_both_stores {
    ($($story:ident,)*) => {$(
        mod $story {
            #[test]
            fn sqlite() {
                super::$story(crate::support::Store::sqlite());
            }

            #[test]
            fn postgresql() {
                super::$story(crate::support::Store::postgresql());
            }
        }
    )*};
}
pub(crate) use on_both_stores;

impl Store {
    pub fn sqlite() -> Self {
        Self { postgres: None, folder: tempfile::tempdir().unwrap() }
    }

    pub fn postgresql() -> Self {
        Self { postgres: Some(Postgres::start()), ..Self::sqlite() }
    }

    pub fn of_the_other_kind(&self) -> Self {
        if self.postgres.is_some() { Self::sqlite() } else { Self::postgresql() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn url(&self) -> String {
        let file = || format!("sqlite://{}", self.path("portcullis.db").display());
        self.postgres.as_ref().map_or_else(file, Postgres::url)
    }

    pub fn sql(&self, statement: &str) -> Vec<String> {
        sql(&self.url(), statement)
    }

    pub fn count(&self, rows: &str) -> usize {
        self.sql(&format!("SELECT CAST(COUNT(*) AS TEXT) FROM {rows}"))[0].parse().unwrap()
    }

    /// Reads go on working and every new revision fails, as on a full disk.
    pub fn refuse_writes(&self) {
        self.refuse_audit_rows("true");
    }

    /// Fails the writes whose audit row meets the condition.
    pub fn refuse_audit_rows(&self, condition: &str) {
        self.sql(&match self.postgres {
            Some(_) => {
                format!("ALTER TABLE audit ADD CONSTRAINT no_room CHECK (NOT ({condition})) NOT VALID")
            }
            None => format!(
                "CREATE TRIGGER no_room AFTER INSERT ON audit BEGIN SELECT RAISE(ABORT, 'no_room')
                FROM audit WHERE revision = NEW.revision AND {condition}; END"
            ),
        });
    }

    pub fn accept_writes(&self) {
        self.sql(
            self.postgres
                .as_ref()
                .map_or("DROP TRIGGER no_room", |_| "ALTER TABLE audit DROP CONSTRAINT no_room"),
        );
    }

    pub fn take_copy(&self) {
        self.run_from_the_manual(
            self.postgres.as_ref().map_or("sqlite3 portcullis.db \".backup", |_| "pg_dump "),
        );
    }

    pub fn restore_copy(&self) {
        self.run_from_the_manual(
            self.postgres.as_ref().map_or("sqlite3 portcullis.db \".timeout", |_| "psql "),
        );
    }

    fn run_from_the_manual(&self, start: &str) {
        let page =
            std::fs::read_to_string(format!("{ROOT}/docs/reference/backup.md")).unwrap().replace("\\\n", "");
        let line = page.lines().find(|line| line.starts_with(start)).unwrap();
        let path = Postgres::programs().map(|bin| format!("{}:", bin.display())).unwrap_or_default();
        let variables =
            [("PATH", path + std::env::var("PATH").unwrap().as_str()), ("DATABASE_URL", self.url())];
        succeed(Command::new("sh").args(["-c", line]).envs(variables).current_dir(&self.folder));
    }
}

/// The first column of each row.
pub fn sql(url: &str, statement: &str) -> Vec<String> {
    sqlx::any::install_default_drivers();
    RUNTIME.block_on(async {
        let mut connection = sqlx::AnyConnection::connect(url).await.unwrap();
        let rows = sqlx::query_scalar(AssertSqlSafe(statement)).fetch_all(&mut connection).await.unwrap();
        connection.close().await.unwrap();
        rows
    })
}
