//! The signed call by which a backup fetches a store from a node.
//!
//! It is one request, since the next might reach another replica. The reply is a stream: empty lines while the node
//! writes the snapshot, so that no proxy gives up; a line with a [`Summary`]; a line with Hawk's
//! `Server-Authorization` for that summary; and the SQLite file.

use serde::{Deserialize, Serialize};

use crate::Uid;
use crate::disk::Checksum;

/// Takes a [`Wanted`].
pub const PATH: &str = internal_path!("snapshot");
/// What the summary is signed as.
pub const SUMMARY_TYPE: &[u8] = b"application/json";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Wanted {
    Shard,
    Commons,
    /// A shard with this user's rows alone.
    User(Uid),
}

/// The file that follows, or why none does.
pub type Summary = Result<Checksum, String>;
