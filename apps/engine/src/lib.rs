//! The records engine: each user's records, in named buckets.
//!
//! Each write takes a version above all of that user's earlier ones, so "what changed since" is exact.
//! The engine serves no route. An app reads and writes through [`UserRecords`] and [`Cursor`], inside its own
//! transactions.

mod chunks;
mod keys;
mod listing;
mod operator;
mod schema;
mod shared_reads;
mod sweep;
mod user_records;
mod whole;
mod writes;

use std::time::Duration;

pub use chunks::{chunk_length, chunks};
pub use listing::{Cursor, Listing, Order, Position, Record};

pub use sweep::sweep_expired;
pub use user_records::{Bucket, UserRecords};
pub use whole::WholeRecord;
pub use writes::{Change, Moment, Put, put_each};

use eyrie_node_core::{Extension, Migration, Setup, UserTable, migration};

const RECORDS_TABLE: &str = "eyrie_records";
const SWEEP_PAUSE: Duration = Duration::from_secs(10);

/// The engine's tables and background work.
pub struct Records;

impl Extension for Records {
    fn name(&self) -> &'static str {
        "records"
    }

    fn migrations(&self) -> Vec<Migration> {
        vec![migration!(Migration::shard(), "0001")]
    }

    fn tables(&self) -> Vec<UserTable> {
        let small = ["eyrie_record_stores", "eyrie_buckets", "eyrie_dropped_buckets"].map(UserTable::new);
        small.into_iter().chain([UserTable::new(RECORDS_TABLE).copied_ahead()]).collect()
    }

    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        setup.measure(|conn, uid| Ok(UserRecords::load(conn, uid)?.bytes().unsigned_abs()));
        setup.show_records(operator::view);
        // The app shows the records in an export.
        setup.export(|_, _| Ok(serde_json::Map::new()));
        setup.repeat("sweeping dropped buckets", SWEEP_PAUSE, sweep::dropped_buckets);
        Ok(())
    }
}
