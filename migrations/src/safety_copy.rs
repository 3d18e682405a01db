//! The copy of a SQLite store that is made before a migration changes it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use eyrie_shared::Clock;
use eyrie_shared::db::{DbError, files};
use eyrie_shared::disk::{self, Scratch};

/// Follows the store's file name, and is followed by a time.
pub const SUFFIX: &str = ".before-upgrade-";
/// A file may hold two stores, several processes may start at once, and a migration that fails is tried at each start.
const ONE_UPGRADE: Duration = Duration::from_secs(3600);
/// A copy holds what users have deleted since, so it is not kept for ever.
const LIFETIME: Duration = Duration::from_secs(7 * 86_400);

pub(crate) fn make(file: &Path, reserve: u64) -> Result<(), DbError> {
    if copies_of(file)?.iter().any(|(_, age)| *age < ONE_UPGRADE) {
        return Ok(());
    }
    let scratch = Scratch::inside(&file.with_file_name("."))?;
    let (draft, copy) =
        (scratch.join("copy"), format!("{}{SUFFIX}{}", file.display(), Clock::system().millis()));
    files::copy(file, &draft, reserve)?;
    disk::copy_owner(file, &draft);
    std::fs::rename(draft, copy)?;
    Ok(disk::sync_folder_of(file)?)
}

/// Deletes the copies of `file` that are older than a week.
pub fn sweep(file: &Path) -> std::io::Result<()> {
    let mut expired = copies_of(file)?.into_iter().filter(|(_, age)| *age > LIFETIME);
    expired.try_for_each(|(copy, _)| std::fs::remove_file(copy))
}

/// Each with its age.
fn copies_of(file: &Path) -> std::io::Result<Vec<(PathBuf, Duration)>> {
    let prefix = format!("{}{SUFFIX}", file.file_name().unwrap_or_default().display());
    let mut copies = Vec::new();
    for entry in file.with_file_name(".").read_dir()?.flatten() {
        if entry
            .file_name()
            .to_string_lossy()
            .strip_prefix(&prefix)
            .is_some_and(|time| time.parse::<u64>().is_ok())
        {
            copies.push((entry.path(), entry.metadata()?.modified()?.elapsed().unwrap_or_default()));
        }
    }
    Ok(copies)
}
