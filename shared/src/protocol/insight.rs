//! The calls by which the operator looks into a node.

use serde::{Deserialize, Serialize};

use crate::Uid;

/// Takes a [`Look`], and gives [`Contents`].
pub const RECORDS_PATH: &str = internal_path!("records");
/// Gives the [`Minute`]s of the last hour that had requests, the oldest first.
pub const TRAFFIC_PATH: &str = internal_path!("traffic");

#[derive(Clone, Serialize, Deserialize)]
pub struct Look {
    pub uid: Uid,
    /// Without it, their buckets are listed.
    pub bucket: Option<String>,
    /// A record's id.
    pub after: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Contents {
    Buckets { buckets: Vec<BucketSummary> },
    Records { records: Vec<StoredRecord>, next: Option<String> },
}

#[derive(Serialize, Deserialize)]
pub struct BucketSummary {
    pub name: String,
    pub records: i64,
    pub bytes: i64,
    pub version: i64,
}

#[derive(Serialize, Deserialize)]
pub struct StoredRecord {
    pub id: String,
    pub version: i64,
    pub data: String,
}

/// Users' requests to one process.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Minute {
    /// Its start, in Unix milliseconds.
    pub at: i64,
    pub requests: u64,
    /// Those that were answered with 5xx.
    pub errors: u64,
    pub mean_ms: f64,
    pub max_ms: f64,
}
