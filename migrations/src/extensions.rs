//! Each extension's own history of migrations, beside the store's.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use eyrie_shared::db::{Connection, Dialect};

use crate::{MigrationError, Store};

/// One change to an extension's tables, in the SQL of each database that it supports.
///
/// MySQL cannot undo DDL and several servers may migrate at once, so write each statement for it
/// to be safe when run twice, as `CREATE TABLE IF NOT EXISTS` is.
#[derive(Clone, Debug)]
pub struct Migration {
    store: Store,
    sqlite: Option<&'static str>,
    mysql: Option<&'static str>,
    postgres: Option<&'static str>,
}

impl Migration {
    /// A change to each node's shard.
    pub fn shard() -> Self {
        Self { store: Store::Shard, sqlite: None, mysql: None, postgres: None }
    }

    /// A change to the commons, the database that all nodes share.
    pub fn commons() -> Self {
        Self { store: Store::Commons, ..Self::shard() }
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

/// All of one extension's migrations, the oldest first.
#[derive(Clone, Debug)]
pub struct History {
    pub extension: &'static str,
    pub migrations: Vec<Migration>,
}

impl History {
    /// The version that this build gives the extension's tables in `store`.
    pub fn version(&self, store: Store) -> usize {
        self.of(store).count()
    }

    /// The version that they have in `conn`. A store without any extension's tables has no history.
    pub fn stored_version(&self, store: Store, conn: &mut Connection) -> QueryResult<usize> {
        let own = stored_versions(store, conn)?.into_iter().filter(|(name, _)| name == self.extension);
        Ok(own.map(|(_, version)| version).max().unwrap_or(0))
    }

    /// The words in its SQL for `store` that stand where the name of a new table would.
    pub fn tables_named(&self, store: Store) -> Vec<String> {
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

    /// Gives the number of migrations that it took.
    pub(crate) fn apply(&self, store: Store, conn: &mut Connection) -> Result<usize, MigrationError> {
        let (extension, known, found) =
            (self.extension, self.version(store), self.stored_version(store, conn)?);
        if found > known {
            return Err(MigrationError::NewerExtension { store, extension, found, known });
        }
        for (version, migration) in (1..).zip(self.of(store)).skip(found) {
            let failed = |cause: String| MigrationError::Extension { store, extension, version, cause };
            let sql = match conn.dialect() {
                Dialect::Sqlite => migration.sqlite,
                Dialect::Mysql => migration.mysql,
                Dialect::Postgres => migration.postgres,
            };
            let sql = sql.ok_or_else(|| failed("it has no SQL for this kind of database".into()))?;
            conn.batch_execute(VERSIONS_TABLE)?;
            if let Err(error) = conn.batch_execute(sql) {
                let _ = conn.rollback();
                // This fails if the connection was lost, which is no fault of the migration.
                conn.batch_execute("SELECT 1")?;
                return Err(failed(error.to_string()));
            }
            let row = (
                versions::store.eq(store.to_string()),
                versions::extension.eq(extension),
                versions::version.eq(version),
            );
            diesel::insert_into(versions::table).values(row).execute(conn)?;
        }
        Ok(known - found)
    }

    fn of(&self, store: Store) -> impl Iterator<Item = &Migration> {
        self.migrations.iter().filter(move |migration| migration.store == store)
    }
}

/// Each migration that any extension has applied to `store`, as its name and the version.
pub(crate) fn stored_versions(store: Store, conn: &mut Connection) -> QueryResult<Vec<(String, usize)>> {
    if conn.columns_of("eyrie_extension_migrations")?.is_empty() {
        return Ok(Vec::new());
    }
    let applied = versions::table.filter(versions::store.eq(store.to_string()));
    let applied: Vec<(String, i32)> = applied.select((versions::extension, versions::version)).load(conn)?;
    Ok(applied.into_iter().map(|(name, version)| (name, version.unsigned_abs() as usize)).collect())
}

/// Made when it is first needed.
const VERSIONS_TABLE: &str = "CREATE TABLE IF NOT EXISTS eyrie_extension_migrations (store VARCHAR(16) NOT NULL, \
    extension VARCHAR(32) NOT NULL, version INTEGER NOT NULL, PRIMARY KEY (store, extension, version))";

diesel::table! {
    #[sql_name = "eyrie_extension_migrations"]
    versions (store, extension, version) {
        store -> Text,
        extension -> Text,
        version -> Integer,
    }
}
