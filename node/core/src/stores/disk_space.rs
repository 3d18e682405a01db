//! Keeping a little room on a SQLite shard's disk. Moving users away takes some small writes, so a node that
//! had used up the last byte could not be drained.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use eyrie_shared::Tasks;
use eyrie_shared::db::Database;
use fs4::fs_std::FileExt;

const RESERVE_BYTES: u64 = 16 << 20;
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct DiskSpace {
    is_full: AtomicBool,
}

impl DiskSpace {
    pub fn watch(shard: &Database, tasks: &Tasks) -> Arc<Self> {
        let space = Arc::new(Self { is_full: shard.is_short_of_space().into() });
        if let Some(file) = shard.url().file() {
            let state = (Arc::clone(&space), shard.clone(), file.with_file_name("."));
            // The reserve is a file without a name, which covers a disk that something else fills.
            let reserve = Arc::new(std::sync::Mutex::new(None));
            tasks.repeat("keeping disk space in reserve", PAUSE, &state, move |(space, shard, folder)| {
                let is_full = shard.is_short_of_space();
                space.is_full.store(is_full, Relaxed);
                std::future::ready(keep_reserve(&mut eyrie_shared::lock(&reserve), &shard, &folder, is_full))
            });
        }
        space
    }

    /// Whether users may store nothing more.
    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }
}

/// On a full disk the reserve goes to the shard's log, where no other program can take it.
fn keep_reserve(
    reserve: &mut Option<File>,
    shard: &Database,
    folder: &Path,
    is_full: bool,
) -> std::io::Result<()> {
    if is_full {
        *reserve = None;
        return shard.keep_space_for_log(RESERVE_BYTES);
    }
    if reserve.is_none() && fs4::available_space(folder)? > 3 * RESERVE_BYTES {
        reserve.insert(tempfile::tempfile_in(folder)?).allocate(RESERVE_BYTES)?;
    }
    shard.keep_space_for_log(0)
}
