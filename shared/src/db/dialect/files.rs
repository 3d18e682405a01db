//! SQLite databases as files: copying a live one, and checking one before it is swapped.

use std::path::Path;

use diesel::connection::SimpleConnection;
use diesel::sql_types::{BigInt, Text};
use diesel::{Connection as _, QueryableByName, RunQueryDsl, SqliteConnection};

use super::sqlite::create_private_file;
use crate::db::{Connection, DatabaseUrl, DbError, Sql};

/// Writes a consistent, durable copy of the database at `source`, which may be in use.
pub fn copy(source: &Path, target: &Path) -> Result<(), DbError> {
    let failed =
        |error: std::io::Error| DbError::Unavailable(format!("cannot write {}: {error}", target.display()));
    let mut conn = Connection::open(&DatabaseUrl::Sqlite(source.to_owned()))?;
    create_private_file(target).map_err(failed)?;
    diesel::sql_query("VACUUM INTO ?")
        .bind::<Text, _>(target.to_string_lossy().into_owned())
        .execute(&mut conn)?;
    std::fs::File::options().write(true).open(target).and_then(|file| file.sync_all()).map_err(failed)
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

/// Opens a file without changing its journal mode.
pub fn open_without_setup(path: &Path) -> Result<SqliteConnection, DbError> {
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
