//! Copying a whole store from one database into another, of any kind.

use diesel::connection::{Connection as _, SimpleConnection};
use diesel::prelude::*;
use eyrie_shared::db::table::Filter;
use eyrie_shared::db::{Connection, Database, DatabaseUrl, DbError, files};

use crate::{CopyError, History, StoreKind, tables};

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

/// What becomes of rows that the target has already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Replace,
}

impl StoreKind {
    /// Copies every row in one transaction, and gives their number. The source is left as it is.
    pub async fn import(
        self,
        from: &DatabaseUrl,
        extensions: &[History],
        target: &Database,
        existing: Existing,
    ) -> Result<u64, CopyError> {
        from.file().map(files::check).transpose()?;
        let mut source = Connection::open_as_it_is(from)?;
        if self.stored_version(&mut source).unwrap_or(0) == 0
            || self.has_older_tables(extensions, &mut source)?
        {
            return Err(CopyError::OtherSchema { url: from.to_string(), store: self });
        }
        let mut fresh =
            Connection::Sqlite(SqliteConnection::establish(":memory:").map_err(DbError::unexpected)?);
        let names = self.recreate(&mut source, extensions, &mut fresh)?;
        if source.stays_in_use()? {
            return Err(CopyError::InUse);
        }
        self.migrate_with(extensions, target).await?;
        let copy = move |target: &mut Connection| {
            for name in names.iter().filter(|name| !FILLED_BY_A_START.contains(&name.as_str())) {
                if existing == Existing::Refuse && count(target, name)? > count(&mut fresh, name)? {
                    return Err(CopyError::NotEmpty(name.clone()));
                }
            }
            tables::copy_counters(&mut source, target, &tables::with_counters(&mut fresh)?)?;
            replace_rows(&mut source, target, &names)
        };
        target.maintain(copy).await
    }
}

fn replace_rows(
    source: &mut Connection,
    target: &mut Connection,
    names: &[String],
) -> Result<u64, CopyError> {
    source.begin_snapshot()?;
    target.batch_execute("BEGIN")?;
    // Backwards, since a later table may refer to an earlier one.
    for name in names.iter().rev() {
        tables::open(target, name)?.delete(target, &Filter::default())?;
    }
    let rows = names
        .iter()
        .map(|name| tables::copy_rows(source, target, name, None, || Ok(())))
        .sum::<Result<_, _>>()?;
    source.rollback()?;
    if source.has_active_users()? {
        return Err(CopyError::InUse);
    }
    target.batch_execute("COMMIT")?;
    Ok(rows)
}

fn count(conn: &mut Connection, name: &str) -> QueryResult<u64> {
    tables::open(conn, name)?.count(conn, &Filter::default())
}
