//! Backups of a whole cluster, and restoring stores or single users from them. A part of Eyrie's implementation.
//!
//! A backup is a SQLite file for each store, and a manifest that is written last.

// Each module imports only those above it.
mod progress;

mod location;

mod manifest;

mod contents;

mod cluster;

mod draft;

mod backup;

mod shelf;

mod status;

mod copier;

mod make;

mod schedule;

mod targets;

mod replacement;

mod restore;

mod saved_users;

mod users;

mod api;

pub use backup::Backup;
pub use cluster::{BackupSettings, Backups, OwnStore};
pub use location::Location;
pub use manifest::{Manifest, State};
pub use progress::{Progress, ProgressReport};
pub use restore::{RestoreOptions, RestoreReport};
pub use shelf::Listed;
pub use status::{Attempt, Outcome, Status};
pub use targets::Part;
pub use users::{DrainSource, UserRestored};

/// Runs work that reads or writes whole files.
async fn blocking<T: Send + 'static, E: Into<anyhow::Error> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(work).await?.map_err(Into::into)
}
