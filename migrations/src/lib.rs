//! Eyrie's three schemas, and the code that applies them. A part of Eyrie's implementation.
//!
//! A released migration is never edited; a change is a new file in each dialect. MySQL cannot undo
//! DDL and a Galera cluster has no global lock, so each MySQL statement must be safe to run twice.
//!
//! Versions are kept in `eyrie_migrations`. Diesel's own runner is tied to
//! `__diesel_schema_migrations`, which belongs to Mozilla's server in a directory that we take over.

pub mod directory;
mod history;
mod import;
pub mod safety_copy;
pub mod shard;
pub mod sign_on;
mod snapshot;
mod tables;

use std::fmt;

use diesel::prelude::*;
use eyrie_shared::db::{Connection, Database, DbError};

use history::OWN;
pub use history::{History, Migration};
pub use import::Existing;
pub use tables::CopyError;

/// One of the three kinds of database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StoreKind {
    Directory,
    Shard,
    Commons,
}

#[derive(Debug, thiserror::Error)]
pub enum MigrationError {
    #[error(transparent)]
    Database(#[from] DbError),
    #[error("the {store} has schema version {found}, and this build knows only {known}; run a newer Eyrie")]
    Newer { store: StoreKind, found: usize, known: usize },
    #[error(
        "the {store} has version {found} of the extension `{extension}`, and this build knows only {known}; run a newer build"
    )]
    NewerExtension { store: StoreKind, extension: &'static str, found: usize, known: usize },
    #[error("migration {version} of the extension `{extension}` failed on the {store}: {cause}")]
    Extension { store: StoreKind, extension: &'static str, version: i32, cause: String },
    #[error(
        "the directory's existing tables are not in Mozilla's last schema ({0}); \
         apply the migrations of the server that made them first"
    )]
    Foreign(DbError),
    #[error(
        "this is the database of Mozilla's old Python syncserver, which Eyrie cannot take over; start with a new database, and each Firefox uploads its data again"
    )]
    PythonSyncserver,
    #[error(
        "the {store} has schema version {found}, and this build {known}; a command that only reads does not migrate it, so run `eyrie migrate`, or the build that the servers run"
    )]
    Older { store: StoreKind, found: usize, known: usize },
    #[error(
        "cannot copy {file} before migrating it: {cause}; to go on without a copy, create the empty file {file}{}0",
        safety_copy::SUFFIX
    )]
    NoSafetyCopy { file: String, cause: DbError },
}

eyrie_shared::store_error!(MigrationError);

impl StoreKind {
    fn history(self) -> History {
        let migrations = match self {
            Self::Directory => vec![
                migration!(Migration::of(self), "../sql/directory/0001"),
                migration!(Migration::of(self), "../sql/directory/0002"),
                migration!(Migration::of(self), "../sql/directory/0003"),
                migration!(Migration::of(self), "../sql/directory/0004"),
                migration!(Migration::of(self), "../sql/directory/0005"),
                migration!(Migration::of(self), "../sql/directory/0006"),
                migration!(Migration::of(self), "../sql/directory/0007"),
                migration!(Migration::of(self), "../sql/directory/0008"),
            ],
            Self::Shard => vec![
                migration!(Migration::of(self), "../sql/shard/0001"),
                migration!(Migration::of(self), "../sql/shard/0002"),
                migration!(Migration::of(self), "../sql/shard/0003"),
                migration!(Migration::of(self), "../sql/shard/0004"),
                migration!(Migration::of(self), "../sql/shard/0005"),
            ],
            Self::Commons => vec![
                migration!(Migration::of(self), "../sql/commons/0001"),
                migration!(Migration::of(self), "../sql/commons/0002"),
                migration!(Migration::of(self), "../sql/commons/0003"),
            ],
        };
        History { extension: OWN, migrations }
    }

    /// The schema version that this build writes.
    pub fn version(self) -> usize {
        self.history().version(self)
    }

    /// Brings `database` up to date, and gives the number of migrations that it took.
    /// Several processes may do this at once.
    pub async fn migrate(self, database: &Database) -> Result<usize, MigrationError> {
        self.migrate_with(&[], database).await
    }

    /// Like [`StoreKind::migrate`], and then the same for each extension's tables in this store.
    pub async fn migrate_with(
        self,
        extensions: &[History],
        database: &Database,
    ) -> Result<usize, MigrationError> {
        let extensions = extensions.to_vec();
        // A quick look first, so that a database that does not answer is reported promptly.
        database.ping().await?;
        let file = database.url().file().map(ToOwned::to_owned);
        let reserve = database.settings().reserve_beside_copies();
        let apply = move |conn: &mut Connection| {
            if let Some(file) = file
                && self.has_older_tables(&extensions, conn)?
            {
                safety_copy::make(&file, reserve).map_err(|cause| MigrationError::NoSafetyCopy {
                    file: file.display().to_string(),
                    cause,
                })?;
            }
            let mut tries_left = 20;
            loop {
                match self.apply(&extensions, conn) {
                    Err(MigrationError::Database(error))
                        if tries_left > 0
                            && (matches!(error, DbError::Conflict(_)) || is_overtaken(&error)) =>
                    {
                        tries_left -= 1;
                        conn.rollback()?;
                    }
                    outcome => return outcome,
                }
            }
        };
        database.maintain(apply).await
    }

    /// For a command that only reads: fails if opening `database` would change tables that hold something.
    pub async fn check_current(self, database: &Database) -> Result<(), MigrationError> {
        let look = move |conn: &mut Connection| {
            if self.has_older_tables(&[], conn)? {
                let found = self.stored_version(conn)?;
                return Err(MigrationError::Older { store: self, found, known: self.version() });
            }
            Ok(())
        };
        database.read(look).await
    }

    /// Whether a migration would change tables that may hold something.
    fn has_older_tables(self, extensions: &[History], conn: &mut Connection) -> QueryResult<bool> {
        let stored = history::stored_versions(self, conn)?;
        if stored.is_empty() {
            // Mozilla's server may have made it.
            return Ok(self == Self::Directory && !conn.columns_of("users")?.is_empty());
        }
        let is_behind =
            |history: &History| stored.get(history.extension).unwrap_or(&0) < &history.version(self);
        Ok(is_behind(&self.history()) || extensions.iter().any(is_behind))
    }

    /// Brings a database that nothing else uses up to date, and gives the number of migrations that it took.
    pub fn apply(self, extensions: &[History], conn: &mut Connection) -> Result<usize, MigrationError> {
        let columns = if self == Self::Directory { conn.columns_of("users")? } else { Vec::new() };
        if columns.iter().any(|column| column.name == "node")
            && columns.iter().all(|column| column.name != "nodeid")
        {
            return Err(MigrationError::PythonSyncserver);
        }
        conn.begin_migration()?;
        let mut applied = self.history().apply(self, conn)?;
        if self == Self::Directory {
            if let Err(error) = check_mozilla_tables(conn) {
                // This fails if the connection was lost, which says nothing of the schema.
                conn.rollback()?;
                return Err(MigrationError::Foreign(error.into()));
            }
            conn.catch_up_id_counter("users", "uid")?;
        }

        for extension in extensions {
            applied += extension.apply(self, conn)?;
        }
        conn.commit()?;
        Ok(applied)
    }

    /// The schema version that `conn` holds for this store, or 0.
    pub fn stored_version(self, conn: &mut Connection) -> QueryResult<usize> {
        self.history().stored_version(self, conn)
    }
}

impl fmt::Display for StoreKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Directory => "directory",
            Self::Shard => "shard",
            Self::Commons => "commons",
        })
    }
}

/// Whether another process got there first. On MySQL, two can both look for a column, and then both add or drop it.
fn is_overtaken(error: &impl ToString) -> bool {
    ["Duplicate column name", "Can't DROP"].iter().any(|words| error.to_string().contains(words))
}

/// Names each column that we use, so that an older schema fails now and not on a request.
fn check_mozilla_tables(conn: &mut Connection) -> QueryResult<()> {
    use directory::{nodes, users};
    users::table.select(users::all_columns).limit(0).execute(conn)?;
    nodes::table.select(nodes::all_columns).limit(0).execute(conn)?;
    Ok(())
}
