//! Copying SQLite's write-ahead log into the database file without stopping the writer for it.
//!
//! SQLite would do that inside whichever commit finds the log long, and every write would wait. Here another
//! thread copies nearly all of it. The log can start over only once nothing is left, so the writer copies the rest.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use diesel::connection::SimpleConnection;
use diesel::sql_types::BigInt;
use diesel::{QueryResult, RunQueryDsl};
use fs4::fs_std::FileExt;

use crate::db::{Connection, DatabaseUrl, DbError, Sql};

/// The length in pages at which the log is copied.
const LONG_LOG: i64 = 8000;
/// So few pages that the writer can copy them in a few milliseconds.
const SHORT_REST: i64 = 200;
/// The pages by which the log must grow before another thread starts on it.
const GROWTH_BETWEEN_THREADS: i64 = 200;
const MOST_PASSES: usize = 4;
/// The free pages that are given back to the file system at once.
const PAGES_IN_A_VACUUM: i64 = 2000;

pub(in crate::db) struct Checkpointer {
    path: PathBuf,

    is_running: AtomicBool,
    /// Whether the log keeps its length when it is idle.
    keeps_space: AtomicBool,
    /// How long the log was when a thread last began on it.
    length_at_start: AtomicI64,
    /// Never closed, since closing any handle to a file drops all of this process's locks on it.
    file: OnceLock<Option<&'static File>>,
}

/// Counts of pages.
struct Log {
    length: i64,
    uncopied: i64,
}

impl Checkpointer {
    pub fn new(path: &Path) -> Arc<Self> {
        let (is_running, keeps_space, length_at_start, file) = Default::default();
        Arc::new(Self { path: path.to_owned(), is_running, keeps_space, length_at_start, file })
    }

    /// The writer calls this between two transactions. What fails here is tried again after the next.
    pub fn after_commit(self: &Arc<Self>, writer: &mut Connection) {
        let Ok(log) = checkpoint(writer, "NOOP") else { return };
        if log.length < LONG_LOG {
            return self.length_at_start.store(0, Relaxed);
        }
        if self.is_running.load(Relaxed) {
            return;
        }
        // If the log outgrows the other thread, the writer takes on a share, which in the end covers any commit.
        let rest_for_writer = if log.length < 2 * LONG_LOG { 2 * SHORT_REST } else { log.length / 8 };
        if log.uncopied <= rest_for_writer {
            let _ = checkpoint(writer, "PASSIVE");
        // A long read keeps the log from being copied, and a thread for each commit would not help.
        } else if log.length > self.length_at_start.load(Relaxed) + GROWTH_BETWEEN_THREADS {
            self.length_at_start.store(log.length, Relaxed);
            self.start_thread();
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.log_path().metadata().is_ok_and(|log| log.len() > 0)
    }

    /// Has the log take `bytes` of the disk, and keep them. With 0 it is emptied again when idle.
    pub fn keep_space(&self, bytes: u64) -> std::io::Result<()> {
        self.keeps_space.store(bytes > 0, Relaxed);
        // Elsewhere, allocating would cut a longer log short.
        if bytes == 0 || !cfg!(target_os = "linux") {
            return Ok(());
        }
        // SQLite holds no lock on this file, and takes zeros at its end for unused.
        File::options().write(true).open(self.log_path())?.allocate(bytes)
    }

    fn log_path(&self) -> PathBuf {
        let mut log = self.path.clone().into_os_string();
        log.push("-wal");
        log.into()
    }

    /// The writer calls this while it is idle. In short steps, it shrinks the file and empties the log. The file
    /// alone then holds everything, and neither holds what was deleted.
    pub fn tidy(self: &Arc<Self>, writer: &mut Connection) -> QueryResult<()> {
        if self.is_running.load(Relaxed) {
            return Ok(());
        }
        if checkpoint(writer, "NOOP")?.uncopied > SHORT_REST {
            self.start_thread();
            return Ok(());
        }
        // Waiting for a reader would make every write wait too.
        writer.batch_execute("PRAGMA busy_timeout = 0")?;
        let outcome = shrink(writer, if self.keeps_space.load(Relaxed) { "PASSIVE" } else { "TRUNCATE" });
        writer.batch_execute(super::sqlite::WAIT_FOR_LOCKS).and(outcome)
    }

    /// Copies the log until little is left, and syncs what it has copied.
    pub fn catch_up(&self, conn: &mut Connection) -> Result<(), DbError> {
        for _ in 0..MOST_PASSES {
            checkpoint(conn, "PASSIVE")?;
            // SQLite syncs only after a pass during which nobody wrote. That would be the writer's own.
            let open =
                || File::options().write(true).open(&self.path).ok().map(|file| &*Box::leak(Box::new(file)));
            if let Some(file) = self.file.get_or_init(open) {
                file.sync_data().map_err(|error| DbError::Unavailable(error.to_string()))?;
            }
            if checkpoint(conn, "NOOP")?.uncopied <= SHORT_REST {
                break;
            }
        }
        Ok(())
    }

    fn start_thread(self: &Arc<Self>) {
        let own = Arc::clone(self);
        let copy = move || {
            let conn = Connection::open(&DatabaseUrl::Sqlite(own.path.clone()));
            if let Err(error) = conn.and_then(|mut conn| own.catch_up(&mut conn)) {
                tracing::warn!(%error, "cannot copy the log into {}", own.path.display());
            }
            own.is_running.store(false, Relaxed);
        };
        self.is_running.store(true, Relaxed);
        if std::thread::Builder::new().name("checkpoint".to_owned()).spawn(copy).is_err() {
            self.is_running.store(false, Relaxed);
        }
    }
}

fn shrink(writer: &mut Connection, last_checkpoint: &str) -> QueryResult<()> {
    let free =
        Sql::new("SELECT freelist_count * (auto_vacuum = 2) FROM pragma_freelist_count, pragma_auto_vacuum");
    match free.rows::<BigInt>().get_result::<i64>(writer)? {
        0 => checkpoint(writer, last_checkpoint).map(drop),
        _ => writer.batch_execute(&format!("PRAGMA incremental_vacuum({PAGES_IN_A_VACUUM})")),
    }
}

/// `PASSIVE` copies what it can without waiting for anyone. `NOOP` only counts.
fn checkpoint(conn: &mut Connection, mode: &str) -> QueryResult<Log> {
    let pragma = Sql::new(format!("PRAGMA wal_checkpoint({mode})"));
    let (_, length, copied): (i64, i64, i64) = pragma.rows::<(BigInt, BigInt, BigInt)>().get_result(conn)?;
    Ok(Log { length, uncopied: length - copied })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::Access;

    #[test]
    fn the_log_starts_over_although_each_commit_is_large() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.db");
        let (checkpointer, url) = (Checkpointer::new(&path), DatabaseUrl::Sqlite(path));
        let mut writer = Connection::open_for(Access::Writing, &url).unwrap();
        writer.batch_execute("CREATE TABLE t (b BLOB)").unwrap();
        let is_emptied = (0..12).any(|_| {
            // No thread starts. The test plays one that is always a commit behind.
            checkpointer.length_at_start.store(i64::MAX / 2, Relaxed);
            writer.batch_execute("BEGIN; INSERT INTO t VALUES (zeroblob(2100 * 4096))").unwrap();
            checkpointer.catch_up(&mut Connection::open(&url).unwrap()).unwrap();
            writer.commit().unwrap();
            checkpointer.after_commit(&mut writer);
            checkpoint(&mut writer, "NOOP").unwrap().uncopied == 0
        });
        assert!(is_emptied);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_log_that_keeps_its_space_takes_writes_without_growing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.db");
        let (checkpointer, url) = (Checkpointer::new(&path), DatabaseUrl::Sqlite(path));
        let mut writer = Connection::open_for(Access::Writing, &url).unwrap();
        writer.batch_execute("CREATE TABLE t (b BLOB)").unwrap();
        checkpointer.keep_space(1 << 20).unwrap();
        for _ in 0..100 {
            writer.batch_execute("INSERT INTO t VALUES (zeroblob(10000))").unwrap();
            checkpointer.tidy(&mut writer).unwrap();
            assert_eq!(checkpointer.log_path().metadata().unwrap().len(), 1 << 20);
        }
        checkpointer.keep_space(0).unwrap();
        checkpointer.tidy(&mut writer).unwrap();
        assert!(checkpointer.is_empty());
    }

    #[test]
    fn the_log_starts_over_once_a_long_read_has_ended() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.db");
        let (checkpointer, url) = (Checkpointer::new(&path), DatabaseUrl::Sqlite(path));
        let [mut writer, mut reader] =
            [Access::Writing, Access::Reading].map(|access| Connection::open_for(access, &url).unwrap());
        writer.batch_execute("CREATE TABLE t (b BLOB)").unwrap();
        let mut write = |pages: i64| {
            writer.batch_execute(&format!("INSERT INTO t VALUES (zeroblob({pages} * 4096))")).unwrap();
            checkpointer.after_commit(&mut writer);
            while checkpointer.is_running.load(Relaxed) {
                std::thread::yield_now();
            }
            checkpoint(&mut writer, "NOOP").unwrap()
        };
        assert!(write(LONG_LOG / 2).uncopied > LONG_LOG / 2, "a short log is left alone");
        reader.batch_execute("BEGIN; SELECT COUNT(*) FROM t").unwrap();
        assert!(write(LONG_LOG).uncopied > LONG_LOG);
        reader.rollback().unwrap();
        assert_eq!(write(LONG_LOG / 8).uncopied, 0);
        assert!(write(1).length < SHORT_REST);
    }
}
