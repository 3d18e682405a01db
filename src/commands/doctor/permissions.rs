//! Whether other users of this machine can read the secrets or the data.

use std::path::Path;

use super::{Findings, Level};
use crate::Settings;

impl Findings {
    pub(super) fn check_permissions(&mut self, settings: &Settings) {
        let stores = settings.stores();
        let files = settings.files_with_secrets.iter().map(AsRef::as_ref);
        for file in
            files.chain(stores.iter().filter_map(|store| store.url.file())).filter(|file| is_public(file))
        {
            let detail =
                format!("every user of this machine can read {0}; run `chmod o-rwx {0}`", file.display());
            self.add(Level::Error, "permissions", detail);
        }
    }
}

#[cfg(unix)]
fn is_public(file: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let allows_others = |path: &Path, bit: u32| path.metadata().is_ok_and(|found| found.mode() & bit != 0);
    file.canonicalize().is_ok_and(|file| {
        allows_others(&file, 0o4) && file.ancestors().skip(1).all(|folder| allows_others(folder, 0o1))
    })
}

#[cfg(not(unix))]
fn is_public(_: &Path) -> bool {
    false
}
