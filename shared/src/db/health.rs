//! Whether a database can be read and written.

use std::time::{Duration, Instant};

use super::{Database, DbError, Sql};
use crate::lock;

/// A full disk may still take the next small write, so one that failed counts for this long.
const FULL_DISK_MEMORY: Duration = Duration::from_secs(10);
/// How SQLite, MySQL and PostgreSQL say that their disk is full or broken.
const DISK_FAULTS: [&str; 4] = ["is full", "disk I/O error", "No space left", "Disk quota exceeded"];

impl Database {
    /// Fails unless the store takes writes. It changes nothing, and so does not touch the disk.
    pub async fn check_writing(&self) -> Result<(), DbError> {
        if let Some((time, error)) = lock(&self.pool.disk_fault).clone()
            && time.elapsed() < FULL_DISK_MEMORY
        {
            return Err(error);
        }
        if self.is_short_of_space() {
            let why = "its disk is nearly full, so free some space there";
            return Err(DbError::Unavailable(why.into()));
        }
        let nothing = "UPDATE eyrie_migrations SET version = version WHERE version < 0";
        self.keep_up(move |conn| Ok(Sql::new(nothing).execute(conn).map(drop)?)).await
    }

    /// Whether this is a SQLite file with less than `[database] min_free_bytes` left on its disk.
    pub fn is_short_of_space(&self) -> bool {
        self.free_bytes().is_some_and(|free| free < self.settings.min_free_bytes)
    }

    pub(super) fn free_bytes(&self) -> Option<u64> {
        fs4::available_space(self.url().file()?).ok()
    }

    /// Has a SQLite file's log take `bytes` of its disk, so that small writes go on when nothing else is left.
    /// With 0 it gives them back.
    pub fn keep_space_for_log(&self, bytes: u64) -> std::io::Result<()> {
        self.pool.log.as_ref().map_or(Ok(()), |log| log.keep_space(bytes))
    }

    pub(super) fn note_failure(&self, error: Option<&DbError>) {
        if let Some(error @ DbError::Unavailable(why)) = error
            && DISK_FAULTS.iter().any(|fault| why.contains(fault))
        {
            *lock(&self.pool.disk_fault) = Some((Instant::now(), error.clone()));
        }
    }
}
