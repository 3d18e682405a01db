//! Opening a SQLite file.

use std::fs::OpenOptions;
use std::path::Path;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::{Connection as _, SqliteConnection};

use super::connection::{Access, OpenError};

/// `synchronous = FULL` (and `fullfsync` on macOS) makes a commit survive a power cut. A longer
/// log between checkpoints means fewer syncs, and a page that is written often is copied once.
const SETUP: &str = "PRAGMA busy_timeout = 4000; PRAGMA journal_mode = WAL; \
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864; \
    PRAGMA wal_autocheckpoint = 4000;";

pub(super) fn open(path: &Path, access: Access) -> Result<SqliteConnection, OpenError> {
    create_private_file(path)?;
    let mut conn = SqliteConnection::establish(path.to_str().ok_or("the path is not UTF-8")?)?;
    // The switch to WAL ignores the busy timeout when several processes make it at once.
    let mut tries_left = 100;
    while let Err(error) = conn.batch_execute(SETUP) {
        tries_left -= 1;
        if tries_left == 0 || !error.to_string().contains("locked") {
            return Err(error.into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    if access == Access::Reading {
        conn.batch_execute("PRAGMA query_only = ON")?;
    }
    Ok(conn)
}

/// SQLite would create the file readable by everyone.
pub(super) fn create_private_file(path: &Path) -> std::io::Result<()> {
    // Closing any handle to a file drops this process's locks on it, so no connection may open
    // the new file until ours is closed.
    static CREATING: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _creating = crate::lock(&CREATING);
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}
