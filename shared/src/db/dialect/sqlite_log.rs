//! Copying SQLite's write-ahead log into the database file without stopping the writer for it.
//!
//! SQLite would do that inside whichever commit finds the log long, and every write would wait. Here another
//! thread copies nearly all of it. The log can start over only once nothing is left, so the writer copies the rest.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use diesel::sql_types::BigInt;
use diesel::{QueryResult, RunQueryDsl};

use crate::db::{Connection, DatabaseUrl, DbError, Sql};

/// In pages. A longer log means fewer syncs, and a page that is written often is copied once.
const LONG_LOG: i64 = 8000;
/// So few pages that the writer can copy them in a few milliseconds.
const SHORT_REST: i64 = 200;
const MOST_PASSES: usize = 4;

pub(in crate::db) struct Checkpointer {
    path: PathBuf,
    is_running: AtomicBool,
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
        let (is_running, length_at_start, file) = Default::default();
        Arc::new(Self { path: path.to_owned(), is_running, length_at_start, file })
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
        // The writer takes on more only if the log outgrows the other thread.
        let rest_for_writer = if log.length < 2 * LONG_LOG { 2 * SHORT_REST } else { log.length / 8 };
        if log.uncopied <= rest_for_writer {
            let _ = checkpoint(writer, "PASSIVE");
        // A long read keeps the log from being copied, and a thread for each commit would not help.
        } else if log.length > self.length_at_start.load(Relaxed) + LONG_LOG / 16 {
            self.length_at_start.store(log.length, Relaxed);
            self.start_thread();
        }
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

/// `PASSIVE` copies what it can without waiting for anyone. `NOOP` only counts.
fn checkpoint(conn: &mut Connection, mode: &str) -> QueryResult<Log> {
    let pragma = Sql::new(format!("PRAGMA wal_checkpoint({mode})"));
    let (_, length, copied): (i64, i64, i64) = pragma.rows::<(BigInt, BigInt, BigInt)>().get_result(conn)?;
    Ok(Log { length, uncopied: length - copied })
}

#[cfg(test)]
mod tests {
    use diesel::connection::SimpleConnection;

    use super::*;
    use crate::db::Access;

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
