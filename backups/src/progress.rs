//! How far a backup, a check or a restore has come.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use eyrie_shared::lock;

/// It may be read while the work runs.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<(ProgressReport, Option<PathBuf>)>>);

#[derive(Clone, Default)]
pub struct ProgressReport {
    pub doing: String,
    /// Stores while a backup is made, and otherwise bytes.
    pub done: u64,
    pub total: u64,
    /// The size so far of the file that is being written.
    pub written: Option<u64>,
}

impl Progress {
    pub fn report(&self) -> ProgressReport {
        let (report, file) = lock(&self.0).clone();
        ProgressReport { written: file.and_then(|file| Some(file.metadata().ok()?.len())), ..report }
    }

    pub(crate) fn expect(&self, more: u64) {
        lock(&self.0).0.total += more;
    }

    pub(crate) fn advance(&self, by: u64) {
        lock(&self.0).0.done += by;
    }

    pub(crate) fn begin(&self, doing: String, writing: Option<&Path>) {
        let (report, file) = &mut *lock(&self.0);
        (report.doing, *file) = (doing, writing.map(Path::to_owned));
    }
}
