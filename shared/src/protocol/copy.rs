//! The signed calls by which the directory copies a large user from one shard to another, a page at a time.
//!
//! The directory carries positions and pages without looking into them. The new shard stores how far
//! the copy has come, and takes only the page that starts there. So a call may arrive late or twice,
//! and any mover can go on where another stopped.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::Uid;

/// To the old shard, with whether to measure the user: begin to note their changes. It gives [`Started`].
pub const START_PATH: &str = internal_path!("copy/start");
/// To the new shard, with the position from [`Started`]: make room. It gives [`Received`].
pub const PREPARE_PATH: &str = internal_path!("copy/prepare");
/// To the old shard, with a position. It gives [`Sent`].
pub const READ_PATH: &str = internal_path!("copy/read");
/// To the new shard, with a page. It gives [`Received`].
pub const WRITE_PATH: &str = internal_path!("copy/write");

#[derive(Debug, Serialize, Deserialize)]
pub struct CopyCall<T> {
    pub uid: Uid,
    pub move_number: i64,
    pub content: T,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Started<Position = Box<RawValue>> {
    pub position: Position,
    /// About how much the user has, or 0 if that was not asked.
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Sent<Page = Box<RawValue>> {
    pub page: Page,
    pub bytes: u64,
    /// How many changes wait after this page. `None` during the first pass over the user's rows.
    pub backlog: Option<i64>,
    /// The page holds checksums, which take the new shard as long to check as they took to make.
    pub compares: bool,
    /// The two sides have been compared, and nothing more can be copied until the user is fenced.
    pub awaits_fence: bool,
    pub is_fenced: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Received<Position = Box<RawValue>> {
    /// Where the next page starts. `None` once the copy is whole, and the gate has taken the step `load`.
    pub position: Option<Position>,
    /// Copied so far.
    pub bytes: u64,
    /// The next page may hold checksums.
    pub compares_next: bool,
}
