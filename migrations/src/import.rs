//! Copying a whole store from one database into another, of any kind. It goes by the tables that the
//! migrations make, so a new one cannot be left behind.

use std::time::{Duration, Instant};

use diesel::connection::{Connection as _, SimpleConnection};
use diesel::dsl::sql;
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_shared::db::table::{Cursor, Filter, Table};
use eyrie_shared::db::{Connection, Database, DatabaseUrl, DbError, files};

use crate::history::{OWN, stored_versions};
use crate::{History, MigrationError, StoreKind};

/// A server that was started on the new database by mistake fills these. They hold nothing of a user's,
/// so they are safe to overwrite.
const FILLED_BY_A_START: [&str; 10] = [
    "eyrie_known_leaderboards",
    "eyrie_shards",
    "shard",
    "eyrie_user_tables",
    "eyrie_nonces",
    "eyrie_marks",
    "eyrie_roster",
    "eyrie_downtimes",
    "eyrie_providers",
    "eyrie_write_nonces",
];

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error(transparent)]
    Database(#[from] DbError),
    #[error(transparent)]
    Migration(#[from] MigrationError),
    #[error("{url} holds no {store} of schema version {}; run `eyrie migrate` with the settings that name it", store.version())]
    OtherSchema { url: String, store: StoreKind },
    #[error(
        "it has tables of the extension `{0}` that this binary does not know; import with the binary that made them"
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

eyrie_shared::store_error!(ImportError);

impl StoreKind {
    /// Copies every row in one transaction, and gives their number. The source is left as it is.
    pub async fn import(
        self,
        from: &DatabaseUrl,
        extensions: &[History],
        target: &Database,
    ) -> Result<u64, ImportError> {
        let mut source = match from.file() {
            Some(file) => {
                files::check(file).and_then(|()| files::open_without_setup(file)).map(Connection::Sqlite)?
            }
            None => Connection::open(from)?,
        };
        let other_schema = || ImportError::OtherSchema { url: from.to_string(), store: self };
        match (self.stored_version(&mut source).unwrap_or(0), self.version()) {
            (found, known) if found > known => Err(MigrationError::Newer { store: self, found, known })?,
            (found, known) if found < known => Err(other_schema())?,
            _ => {}
        }
        let mut stored = stored_versions(self, &mut source)?;
        stored.remove(OWN);
        let lacks = |&(name, version): &(&String, &usize)| {
            !extensions.iter().any(|known| known.extension == name && known.version(self) >= *version)
        };
        if let Some((name, _)) = stored.iter().find(lacks) {
            return Err(ImportError::UnknownExtension(name.clone()));
        }
        for extension in extensions {
            if extension.stored_version(self, &mut source)? < extension.version(self) {
                return Err(other_schema());
            }
        }
        // A server that has only just stopped still counts for a moment.
        let deadline = Instant::now() + Duration::from_secs(4);
        while source.has_active_users()? {
            if Instant::now() > deadline {
                return Err(ImportError::InUse);
            }
            std::thread::sleep(Duration::from_millis(200));
        }
        self.migrate_with(extensions, target).await?;
        let extensions = extensions.to_vec();
        target.maintain(move |target| self.copy_tables(&extensions, &mut source, target)).await
    }

    fn copy_tables(
        self,
        extensions: &[History],
        source: &mut Connection,
        target: &mut Connection,
    ) -> Result<u64, ImportError> {
        let mut fresh =
            Connection::Sqlite(SqliteConnection::establish(":memory:").map_err(DbError::unexpected)?);
        self.apply(extensions, &mut fresh)?;
        let ours = "SELECT name FROM sqlite_master WHERE type = 'table' \
            AND name NOT IN ('sqlite_sequence', 'eyrie_migrations', 'eyrie_extension_migrations')";
        let tables: Vec<String> = sql::<Text>(ours).load(&mut fresh)?;
        for table in tables.iter().filter(|table| !FILLED_BY_A_START.contains(&table.as_str())) {
            if count(target, table)? > count(&mut fresh, table)? {
                return Err(ImportError::NotEmpty(table.clone()));
            }
        }
        // So that the id of a deleted row is not used again. It comes first, since MySQL's way ends a transaction.
        for table in
            sql::<Text>(&format!("{ours} AND sql LIKE '%AUTOINCREMENT%'")).load::<String>(&mut fresh)?
        {
            source.id_counter(&table)?.map_or(Ok(()), |last| target.set_id_counter(&table, last))?;
        }
        source.begin_snapshot()?;
        target.batch_execute("BEGIN")?;
        let mut rows = 0;
        for table in &tables {
            rows += copy_table(source, target, table)
                .map_err(|error| ImportError::Table { table: table.clone(), cause: error.to_string() })?;
        }
        source.rollback()?;
        if source.has_active_users()? {
            return Err(ImportError::InUse);
        }
        target.batch_execute("COMMIT")?;
        Ok(rows)
    }
}

fn copy_table(source: &mut Connection, target: &mut Connection, name: &str) -> Result<u64, DbError> {
    let (from, to) = (
        Table::new(source.dialect(), name, &source.columns_of(name)?),
        Table::new(target.dialect(), name, &target.columns_of(name)?),
    );
    let (all, mut cursor) = (Filter::default(), Cursor::default());
    to.delete(target, &all)?;
    if from.key_length() == 0 {
        to.insert(target, &from.select(source, &all)?)?;
    } else {
        while let Some(page) = from.page(source, &[], &cursor)? {
            to.insert(target, &from.rows_of(source, &page)?)?;
            cursor = page.next;
        }
    }
    match (from.count(source, &all)?, to.count(target, &all)?) {
        (had, has) if had == has => Ok(has),
        (had, has) => Err(DbError::Unexpected(format!("it has {had} row(s), and {has} arrived"))),
    }
}

fn count(conn: &mut Connection, table: &str) -> QueryResult<i64> {
    sql::<BigInt>(&format!("SELECT COUNT(*) FROM {}", conn.dialect().quoted(table))).get_result(conn)
}
