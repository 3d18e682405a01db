//! Opening a SQLite file.

use std::path::Path;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::{Connection as _, SqliteConnection};

use super::connection::{Access, OpenError};

/// `synchronous = FULL` (and `fullfsync` on macOS) makes a commit survive a power cut. `secure_delete`
/// overwrites what is deleted.
const SETUP: &str = "PRAGMA journal_mode = WAL; \
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA wal_autocheckpoint = 8000; PRAGMA secure_delete = ON; \
    PRAGMA journal_size_limit = 64000000;";

pub(super) const WAIT_FOR_LOCKS: &str = "PRAGMA busy_timeout = 4000";

pub(super) fn open(path: &Path, access: Access) -> Result<SqliteConnection, OpenError> {
    create_private_file(path)?;
    let mut conn = SqliteConnection::establish(path.to_str().ok_or("the path is not UTF-8")?)
        .map_err(|error| format!("{error}{}", ownership(path).unwrap_or_default()))?;
    conn.batch_execute(WAIT_FOR_LOCKS)?;
    // Only a file without tables can be made one that gives space back.
    if path.metadata()?.len() == 0 {
        conn.batch_execute("PRAGMA auto_vacuum = INCREMENTAL")?;
    }
    // The switch to WAL ignores the busy timeout when several processes make it at once.
    let mut tries_left = 100;
    while let Err(error) = conn.batch_execute(SETUP) {
        tries_left -= 1;
        if fs4::available_space(path).is_ok_and(|free| free < 1 << 20) {
            return Err(format!("{error}; its disk is full, so free some space there").into());
        }
        if tries_left == 0 || !error.to_string().contains("locked") {
            return Err(error.into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }

    match access {
        Access::Any => {}
        Access::Reading => conn.batch_execute("PRAGMA query_only = ON")?,
        // Writes tend to change the same pages again.
        Access::Writing => conn.batch_execute("PRAGMA cache_size = -32000")?,
    }
    Ok(conn)
}

/// The usual reason why a file cannot be opened is that a command was run as root, and created it.
fn ownership(path: &Path) -> Option<String> {
    #[cfg(unix)]
    return path.metadata().ok().map(|file| {
        let owner = std::os::unix::fs::MetadataExt::uid(&file);
        format!(
            "; it belongs to the user with id {owner}, so run Eyrie as that user, or change the file's owner"
        )
    });
    #[cfg(not(unix))]
    None
}

/// SQLite would create the file readable by everyone.
fn create_private_file(path: &Path) -> std::io::Result<()> {
    // Closing any handle to a file drops this process's locks on it, so no connection may open
    // the new file until ours is closed.
    static CREATING: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _creating = crate::lock(&CREATING);
    match crate::disk::create_private(path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}
