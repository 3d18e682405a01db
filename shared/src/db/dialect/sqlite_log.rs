//! Looking after SQLite's write-ahead log, beyond the copy that a commit makes once it is long.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use diesel::connection::SimpleConnection;
use diesel::sql_types::BigInt;
use diesel::{QueryResult, RunQueryDsl};
use fs4::fs_std::FileExt;

use crate::db::{Connection, Sql};

/// The free pages that are given back to the file system at once.
const PAGES_IN_A_VACUUM: i64 = 2000;

pub(in crate::db) struct SqliteLog {
    path: PathBuf,
    /// Whether the log keeps its length when it is idle.
    keeps_space: AtomicBool,
}

impl SqliteLog {
    pub fn of(database: &Path) -> Arc<Self> {
        let mut path = database.as_os_str().to_owned();
        path.push("-wal");
        Arc::new(Self { path: path.into(), keeps_space: AtomicBool::new(false) })
    }

    pub fn is_empty(&self) -> bool {
        !self.path.metadata().is_ok_and(|log| log.len() > 0)
    }

    /// Has the log take `bytes` of the disk, and keep them. With 0 it is emptied again when idle.
    pub fn keep_space(&self, bytes: u64) -> std::io::Result<()> {
        self.keeps_space.store(bytes > 0, Relaxed);
        // Elsewhere, allocating would cut a longer log short.
        if bytes == 0 || !cfg!(target_os = "linux") {
            return Ok(());
        }
        // SQLite holds no lock on this file, and takes zeros at its end for unused.
        File::options().write(true).open(&self.path)?.allocate(bytes)
    }

    /// The writer calls this while it is idle. In short steps, it shrinks the file and empties the log. The file
    /// alone then holds everything, and neither holds what was deleted.
    pub fn tidy(&self, writer: &mut Connection) -> QueryResult<()> {
        // Waiting for a reader would make every write wait too.
        writer.batch_execute("PRAGMA busy_timeout = 0")?;
        let outcome = shrink(writer, if self.keeps_space.load(Relaxed) { "PASSIVE" } else { "TRUNCATE" });
        writer.batch_execute(super::sqlite::WAIT_FOR_LOCKS).and(outcome)
    }
}

fn shrink(writer: &mut Connection, last_checkpoint: &str) -> QueryResult<()> {
    let free =
        Sql::new("SELECT freelist_count * (auto_vacuum = 2) FROM pragma_freelist_count, pragma_auto_vacuum");
    match free.rows::<BigInt>().get_result::<i64>(writer)? {
        0 => checkpoint(writer, last_checkpoint),
        _ => writer.batch_execute(&format!("PRAGMA incremental_vacuum({PAGES_IN_A_VACUUM})")),
    }
}

/// `PASSIVE` copies what it can without waiting for anyone.
pub(super) fn checkpoint(conn: &mut Connection, mode: &str) -> QueryResult<()> {
    conn.batch_execute(&format!("PRAGMA wal_checkpoint({mode})"))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
    use crate::db::{Access, DatabaseUrl};

    #[test]
    fn a_log_that_keeps_its_space_takes_writes_without_growing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.db");
        let (log, url) = (SqliteLog::of(&path), DatabaseUrl::Sqlite(path));
        let mut writer = Connection::open_for(Access::Writing, &url).unwrap();
        writer.batch_execute("CREATE TABLE t (b BLOB)").unwrap();
        log.keep_space(1 << 20).unwrap();
        for _ in 0..100 {
            writer.batch_execute("INSERT INTO t VALUES (zeroblob(10000))").unwrap();
            log.tidy(&mut writer).unwrap();
            assert_eq!(log.path.metadata().unwrap().len(), 1 << 20);
        }
        log.keep_space(0).unwrap();
        log.tidy(&mut writer).unwrap();
        assert!(log.is_empty());
    }
}
