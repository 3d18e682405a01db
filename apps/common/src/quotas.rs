use serde::{Deserialize, Serialize};

/// The `[limits]` settings that bound what each user stores.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Quotas {
    /// Preference sets for each user.
    pub preference_sets: usize,
    /// The size of all of a user's preference sets, and apart from that of all their collections.
    pub user_bytes: usize,
    pub devices: usize,
    pub collections: usize,
    pub subscriptions: usize,
    /// Records for each user. As many deletions are remembered.
    pub records: u32,
    /// The size of all of a user's records.
    pub record_bytes: u64,
    /// The size of one.
    pub largest_record: usize,
    pub buckets: usize,
    /// Writes in one `POST /records`.
    pub record_writes: u16,
    /// A user's requests that may wait for a change at once, on each replica.
    pub waits: usize,
}

impl Default for Quotas {
    fn default() -> Self {
        Self {
            preference_sets: 100,
            user_bytes: 5 << 20,
            devices: 100,
            collections: 1000,
            subscriptions: 1000,

            records: 100_000,
            record_bytes: 100 << 20,
            largest_record: 1 << 20,
            buckets: 1000,
            record_writes: 1000,
            waits: 100,
        }
    }
}
