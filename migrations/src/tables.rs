//! Copying a store's tables between databases of any kinds. It goes by the tables that the migrations make,
//! so a new one cannot be left behind.

use diesel::connection::SimpleConnection;
use diesel::dsl::sql;
use diesel::prelude::*;
use diesel::sql_types::Text;
use eyrie_shared::Uid;
use eyrie_shared::db::table::{Cursor, Filter, Table};
use eyrie_shared::db::{Column, ColumnKind, Connection, DbError, Dialect};

use crate::history::{OWN, stored_versions};
use crate::{History, MigrationError, StoreKind};

const TABLES: &str = "SELECT name FROM sqlite_master WHERE type = 'table' \
    AND name NOT IN ('sqlite_sequence', 'eyrie_migrations', 'eyrie_extension_migrations')";

#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    #[error(transparent)]
    Database(#[from] DbError),
    #[error(transparent)]
    Migration(#[from] MigrationError),
    #[error("{url} holds no {store} of schema version {}; run `eyrie migrate` with the settings that name it", store.version())]
    OtherSchema { url: String, store: StoreKind },
    #[error("it holds no {0} yet; start the server first, or run `eyrie migrate`")]
    NoStore(StoreKind),
    #[error(
        "it has tables of the extension `{0}` that this binary does not know; use the binary that made them"
    )]
    UnknownExtension(String),
    #[error(
        "a server or another program is using the source, and what it writes would be lost; stop it first"
    )]
    InUse,
    #[error("the table `{0}` has rows already; import into a new database")]
    NotEmpty(String),
    #[error("the table `{table}` could not be copied, so none was: {cause}")]
    Table { table: String, cause: String },
}

eyrie_shared::store_error!(CopyError);

impl From<std::io::Error> for CopyError {
    fn from(error: std::io::Error) -> Self {
        Self::Database(error.into())
    }
}

impl StoreKind {
    /// Makes the store's tables in an empty SQLite database, at the versions that `source` has. Gives their names.
    pub(crate) fn recreate(
        self,
        source: &mut Connection,
        extensions: &[History],
        sqlite: &mut Connection,
    ) -> Result<Vec<String>, CopyError> {
        let mut stored = stored_versions(self, source)?;
        let (found, known) = (stored.remove(OWN).ok_or(CopyError::NoStore(self))?, self.version());
        if found > known {
            return Err(MigrationError::Newer { store: self, found, known }.into());
        }
        self.history().for_sqlite(self, found).0.apply(self, sqlite)?;
        for extension in extensions {
            let version = stored.remove(extension.extension).unwrap_or(0);
            if version > extension.version(self) {
                return Err(CopyError::UnknownExtension(extension.extension.to_owned()));
            }
            let (history, has_sql) = extension.for_sqlite(self, version);
            history.apply(self, sqlite)?;
            for table in extension.tables_named(self).iter().filter(|_| !has_sql) {
                create_like(&source.columns_of(table)?, table, sqlite)?;
            }
        }
        match stored.into_keys().next() {
            Some(name) => Err(CopyError::UnknownExtension(name)),
            None => Ok(sql::<Text>(TABLES).load(sqlite)?),
        }
    }
}

/// For an extension that has no SQL for SQLite.
fn create_like(columns: &[Column], table: &str, sqlite: &mut Connection) -> QueryResult<()> {
    let quoted = |name: &str| Dialect::Sqlite.quoted(name);
    let definition = |column: &Column| {
        let sql_type = match column.kind() {
            Some(ColumnKind::Boolean | ColumnKind::Integer) => "BIGINT",
            Some(ColumnKind::Real) => "DOUBLE",
            Some(ColumnKind::Text | ColumnKind::Bytes) | None => "BLOB",
        };
        format!("{} {sql_type}", quoted(&column.name))
    };
    let mut parts: Vec<String> = columns.iter().map(definition).collect();
    let mut key: Vec<&Column> = columns.iter().filter(|column| column.key_position.is_some()).collect();
    key.sort_by_key(|column| column.key_position);
    let key: Vec<String> = key.iter().map(|column| quoted(&column.name)).collect();
    parts.extend((!key.is_empty()).then(|| format!("PRIMARY KEY ({})", key.join(", "))));
    if parts.is_empty() {
        return Ok(());
    }
    sqlite.batch_execute(&format!("CREATE TABLE IF NOT EXISTS {} ({})", quoted(table), parts.join(", ")))
}

/// The tables of a SQLite database whose ids come from a counter.
pub(crate) fn with_counters(sqlite: &mut Connection) -> QueryResult<Vec<String>> {
    sql::<Text>(&format!("{TABLES} AND sql LIKE '%AUTOINCREMENT%'")).load(sqlite)
}

/// So that the id of a deleted row is not used again. On MySQL this ends any transaction.
pub(crate) fn copy_counters(
    source: &mut Connection,
    target: &mut Connection,
    tables: &[String],
) -> QueryResult<()> {
    for table in tables {
        source.id_counter(table)?.map_or(Ok(()), |last| target.set_id_counter(table, last))?;
    }
    Ok(())
}

pub(crate) fn open(conn: &mut Connection, name: &str) -> QueryResult<Table> {
    Ok(Table::new(conn.dialect(), name, &conn.columns_of(name)?))
}

/// Copies a table into an empty one, and gives the number of rows. With `owner`, its key must start with the uid,
/// and only that user's rows are copied. `before_page` can stop it.
pub(crate) fn copy_rows(
    source: &mut Connection,
    target: &mut Connection,
    name: &str,
    owner: Option<Uid>,
    before_page: impl Fn() -> std::io::Result<()>,
) -> Result<u64, CopyError> {
    let mut copy = || {
        let (from, to) = (open(source, name)?, open(target, name)?);
        let (prefix, mut cursor) = (Vec::from_iter(owner.map(|uid| uid.get().into())), Cursor::default());
        let wanted = from.starting_with(&prefix);
        if from.key_length() == 0 {
            to.insert(target, &from.select(source, &wanted)?)?;
        } else {
            while let Some(page) = from.page(source, &prefix, &cursor)? {
                before_page()?;
                to.insert(target, &from.rows_of(source, &page)?)?;
                cursor = page.next;
            }
        }
        match (from.count(source, &wanted)?, to.count(target, &Filter::default())?) {
            (had, has) if had == has => Ok(has),
            (had, has) => Err(DbError::Unexpected(format!("it has {had} row(s), and {has} arrived"))),
        }
    };
    copy().map_err(|error| match error {
        DbError::Disk(_) => error.into(),
        _ => CopyError::Table { table: name.to_owned(), cause: error.to_string() },
    })
}
