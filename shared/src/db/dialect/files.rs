//! SQLite databases as files: copying a live one, and checking one before it is swapped.

use std::path::Path;

use diesel::connection::SimpleConnection;
use diesel::sql_types::{BigInt, Text};
use diesel::{Connection as _, QueryableByName, RunQueryDsl, SqliteConnection};

use crate::db::{Connection, DatabaseUrl, DbError, Sql, SqlValue};
use crate::disk;

/// Writes a consistent, durable copy of the database at `source`, which may be in use. It leaves `reserve` bytes free.
pub fn copy(source: &Path, target: &Path, reserve: u64) -> Result<(), DbError> {
    let mut conn = Connection::open_as_it_is(&DatabaseUrl::Sqlite(source.to_owned()))?;
    let size = Sql::new("SELECT page_size * page_count FROM pragma_page_size, pragma_page_count");
    disk::ensure_room(target, size.rows::<BigInt>().get_result::<i64>(&mut conn)?.unsigned_abs(), reserve)?;
    let vacuum = Sql::new("VACUUM INTO ?").bind(SqlValue::Text(Some(target.to_string_lossy())));
    disk::write_steadily(target, || Ok(vacuum.execute(&mut conn).map(drop)?))
}

/// False for a file that was made without the means to give deleted data's space back.
pub fn is_shrinkable(path: &Path) -> Result<bool, DbError> {
    let mode = Sql::new("SELECT auto_vacuum FROM pragma_auto_vacuum");
    Ok(mode.rows::<BigInt>().get_result::<i64>(&mut Connection::Sqlite(open_without_setup(path)?))? != 0)
}

/// Rewrites the file, which also leaves out what was deleted from it.
pub fn make_shrinkable(path: &Path) -> Result<(), DbError> {
    let mut conn = Connection::open(&DatabaseUrl::Sqlite(path.to_owned()))?;
    Ok(conn.batch_execute("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")?)
}

/// Reads the whole file, and fails if it is damaged.
pub fn check(path: &Path) -> Result<(), DbError> {
    #[derive(QueryableByName)]
    struct Finding {
        #[diesel(sql_type = Text)]
        quick_check: String,
    }

    let findings =
        diesel::sql_query("PRAGMA quick_check(1)").load::<Finding>(&mut open_without_setup(path)?)?;
    match findings.into_iter().find(|finding| finding.quick_check != "ok") {
        Some(finding) => Err(DbError::Unexpected(finding.quick_check)),
        None => Ok(()),
    }
}

/// Whether another process has the database open.
pub fn is_in_use(path: &Path) -> bool {
    let lock = |mut conn: SqliteConnection| {
        conn.batch_execute("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
    };
    path.exists()
        && open_without_setup(path)
            .is_ok_and(|conn| lock(conn).is_err_and(|error| error.to_string().contains("locked")))
}

/// Opens a file without creating it, or changing its journal mode.
pub fn open_without_setup(path: &Path) -> Result<SqliteConnection, DbError> {
    path.metadata()
        .map_err(|error| DbError::Unavailable(format!("cannot open {}: {error}", path.display())))?;
    SqliteConnection::establish(&path.to_string_lossy())
        .map_err(|error| DbError::Unavailable(error.to_string()))
}

/// A number that differs between a SQLite store and a copy of it. `None` for a database server.
pub fn identity(url: &DatabaseUrl) -> Option<u64> {
    #[cfg(unix)]
    return url.file()?.metadata().ok().map(|file| std::os::unix::fs::MetadataExt::ino(&file));
    #[cfg(not(unix))]
    None
}
