//! A history of migrations: a store's own, or an extension's beside it.

use std::collections::BTreeMap;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::sql_types::{Integer, Text};
use eyrie_shared::db::{Connection, Dialect, Sql};

use crate::{MigrationError, StoreKind};

/// One change to an extension's tables, in the SQL of each database that it supports.
///
/// MySQL cannot undo DDL and several servers may migrate at once, so write each statement for it
/// to be safe when run twice, as `CREATE TABLE IF NOT EXISTS` is.
#[derive(Clone, Debug)]
pub struct Migration {
    store: StoreKind,
    sqlite: Option<&'static str>,
    mysql: Option<&'static str>,
    postgres: Option<&'static str>,
}

impl Migration {
    /// A change to each node's shard.
    pub fn shard() -> Self {
        Self::of(StoreKind::Shard)
    }

    /// A change to the commons, the database that all nodes share.
    pub fn commons() -> Self {
        Self::of(StoreKind::Commons)
    }

    pub(crate) fn of(store: StoreKind) -> Self {
        Self { store, sqlite: None, mysql: None, postgres: None }
    }

    /// The statements for SQLite.
    pub fn sqlite(self, sql: &'static str) -> Self {
        Self { sqlite: Some(sql), ..self }
    }

    /// The statements for MySQL and MariaDB.
    pub fn mysql(self, sql: &'static str) -> Self {
        Self { mysql: Some(sql), ..self }
    }

    /// The statements for PostgreSQL. They run in one transaction.
    ///
    /// Keep users' text in `BYTEA` columns, which Diesel's `Text` reads and writes. `TEXT` cannot hold a NUL,
    /// and sorts by the database's language.
    pub fn postgres(self, sql: &'static str) -> Self {
        Self { postgres: Some(sql), ..self }
    }
}

/// A [`Migration`] from the files `NAME.sqlite.sql`, `NAME.mysql.sql` and `NAME.postgres.sql`.
#[macro_export]
macro_rules! migration {
    ($start:expr, $name:literal) => {
        $start
            .sqlite(include_str!(concat!($name, ".sqlite.sql")))
            .mysql(include_str!(concat!($name, ".mysql.sql")))
            .postgres(include_str!(concat!($name, ".postgres.sql")))
    };
}

/// In place of an extension's name: the store's own history.
pub(crate) const OWN: &str = "";

/// All of one extension's migrations, the oldest first.
#[derive(Clone, Debug)]
pub struct History {
    pub extension: &'static str,
    pub migrations: Vec<Migration>,
}

impl History {
    /// The version that this build gives the extension's tables in `store`.
    pub fn version(&self, store: StoreKind) -> usize {
        self.of(store).count()
    }

    /// The version that they have in `conn`.
    pub fn stored_version(&self, store: StoreKind, conn: &mut Connection) -> QueryResult<usize> {
        Ok(stored_versions(store, conn)?.remove(self.extension).unwrap_or(0))
    }

    /// The words in its SQL for `store` that stand where the name of a new table would.
    pub fn tables_named(&self, store: StoreKind) -> Vec<String> {
        let sql = self
            .of(store)
            .flat_map(|migration| [migration.sqlite, migration.mysql, migration.postgres])
            .flatten();
        let words = sql
            .flat_map(|sql| sql.split(|c: char| !c.is_alphanumeric() && c != '_'))
            .filter(|word| !word.is_empty());
        let words: Vec<String> = words.map(str::to_lowercase).collect();
        words
            .windows(2)
            .filter(|pair| matches!(&*pair[0], "table" | "exists" | "to"))
            .map(|pair| pair[1].clone())
            .collect()
    }

    /// Its first `version` migrations of `store`, for SQLite. Also tells whether each has SQL for that; if not, they do nothing.
    pub(crate) fn for_sqlite(&self, store: StoreKind, version: usize) -> (Self, bool) {
        let mut migrations: Vec<Migration> = self.of(store).take(version).cloned().collect();
        let has_sql = migrations.iter().all(|migration| migration.sqlite.is_some());
        if !has_sql {
            migrations.fill(Migration::of(store).sqlite(""));
        }
        (Self { extension: self.extension, migrations }, has_sql)
    }

    /// Gives the number of migrations that it took.
    pub(crate) fn apply(&self, store: StoreKind, conn: &mut Connection) -> Result<usize, MigrationError> {
        let (extension, known, found) =
            (self.extension, self.version(store), self.stored_version(store, conn)?);
        if found > known {
            return Err(match extension {
                OWN => MigrationError::Newer { store, found, known },
                _ => MigrationError::NewerExtension { store, extension, found, known },
            });
        }
        for (version, migration) in (1..).zip(self.of(store)).skip(found) {
            let failed = |cause: String| MigrationError::Extension { store, extension, version, cause };
            let sql = match conn.dialect() {
                Dialect::Sqlite => migration.sqlite,
                Dialect::Mysql => migration.mysql,
                Dialect::Postgres => migration.postgres,
            };
            let sql = sql.ok_or_else(|| failed("it has no SQL for this kind of database".into()))?;
            // An account without the right to create tables can still open a finished schema.
            conn.batch_execute(if extension == OWN { OWN_VERSIONS } else { EXTENSIONS_VERSIONS })?;
            if let Err(error) = conn.batch_execute(sql) {
                if extension == OWN || crate::is_overtaken(&error) {
                    return Err(error.into());
                }
                let _ = conn.rollback();
                // This fails if the connection was lost, which is no fault of the migration.
                conn.batch_execute("SELECT 1")?;
                return Err(failed(error.to_string()));
            }
            let insert = match extension {
                OWN => Sql::new("INSERT INTO eyrie_migrations (store, version) VALUES (?, ?)"),
                _ => Sql::new(
                    "INSERT INTO eyrie_extension_migrations (extension, store, version) VALUES (?, ?, ?)",
                )
                .bind(extension),
            };
            insert.bind(&*store.to_string()).bind(i64::from(version)).execute(conn)?;
        }
        Ok(known - found)
    }

    fn of(&self, store: StoreKind) -> impl Iterator<Item = &Migration> {
        self.migrations.iter().filter(move |migration| migration.store == store)
    }
}

/// The version of each history that `conn` has for `store`, by its extension's name.
pub(crate) fn stored_versions(
    store: StoreKind,
    conn: &mut Connection,
) -> QueryResult<BTreeMap<String, usize>> {
    let (name, mut versions) = (store.to_string(), BTreeMap::new());
    for (table, extension) in [("eyrie_migrations", "''"), ("eyrie_extension_migrations", "extension")] {
        if !conn.columns_of(table)?.is_empty() {
            let query = Sql::new(format!(
                "SELECT {extension}, version FROM {table} WHERE store = ? ORDER BY version"
            ));
            let rows: Vec<(String, i32)> = query.bind(&*name).rows::<(Text, Integer)>().load(conn)?;
            versions.extend(rows.into_iter().map(|(name, version)| (name, version.unsigned_abs() as usize)));
        }
    }
    Ok(versions)
}

const OWN_VERSIONS: &str = "CREATE TABLE IF NOT EXISTS eyrie_migrations \
    (store VARCHAR(16) NOT NULL, version INTEGER NOT NULL, PRIMARY KEY (store, version))";
const EXTENSIONS_VERSIONS: &str = "CREATE TABLE IF NOT EXISTS eyrie_extension_migrations (store VARCHAR(16) NOT NULL, \
    extension VARCHAR(32) NOT NULL, version INTEGER NOT NULL, PRIMARY KEY (store, extension, version))";
