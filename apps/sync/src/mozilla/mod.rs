//! Copying users from and to the database of Mozilla's storage server, syncstorage-rs.
//!
//! Clients remember times, so a copy keeps every record's and every collection's time exactly.

mod bulk;
mod compare;
mod export;
mod import;
mod imports;
mod layout;
mod tables;
mod takeover;

use std::collections::BTreeMap;

pub use bulk::{BulkCopy, CopyProgress, CopyReport, Phase};
pub(super) use imports::{is_being_copied, may_have_sent};
pub(super) use takeover::Takeover;
pub use takeover::{TakeoverStatus, refuse_unfinished_takeover};

use eyrie_records_engine::UserRecords;

/// The times of a user's store, as versions.
#[derive(Clone, Debug, Default, PartialEq)]
struct Times {
    collections: BTreeMap<String, i64>,
    /// Of the last time that a collection was deleted, or 0.
    deletion: i64,
}

impl Times {
    fn of(store: &UserRecords) -> Self {
        let collections = store.buckets.iter().map(|bucket| (bucket.name.clone(), bucket.version)).collect();
        Self { collections, deletion: store.drop_version() }
    }

    /// Every write raises it, except the one that deletes the whole store.
    fn version(&self) -> i64 {
        self.collections.values().copied().fold(self.deletion, i64::max)
    }
}
