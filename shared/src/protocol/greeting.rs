//! The call by which the directory and a shard find out whether either of them has gone back.
//!
//! Both keep a mark. The directory commits the next one before it sends it, and counts it as known once the
//! shard has confirmed it. So a shard below the known mark went back, and a shard with any other mark got
//! it from a directory that this one is an older copy of.

use serde::{Deserialize, Serialize};

/// Takes a [`Greeting`], and gives an [`Answer`].
pub const PATH: &str = internal_path!("greeting");
/// The `status` of a 503 for a call that names neither the shard's mark as known, nor as next.
pub const OTHER_MARK: &str = "other-mark";

/// All zeros until the first greeting that advances it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, diesel::Queryable)]
pub struct Mark {
    /// It follows the clock, in milliseconds, so that it passes the marks of a lost stretch.
    pub count: i64,
    /// It tells the marks of two copies of a directory apart.
    pub nonce: i64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub known: Mark,
    /// The mark that the shard shall take. It equals `known` if there is none.
    pub next: Mark,
    /// The shard has the gate of each account that got a token before this time, in Unix milliseconds. It is 0
    /// if the directory cannot tell.
    pub complete_before: i64,
    /// The gates have been sent again since the shard went back.
    pub is_mended: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Answer {
    /// The shard has `next` now.
    InStep {
        /// It went back earlier, and still waits for its gates.
        is_mending: bool,
        /// The highest count that a token has shown. The node serves nobody until the mark has reached it.
        expected: i64,
        /// For how long it had not heard from any directory.
        silent_ms: i64,
    },
    /// The shard went back. It has `next` now, and waits for its gates.
    Behind,
    /// The node's own process serves a directory in another SQLite file, and nothing was changed. Their mark stands
    /// still while nothing happens, so it could not tell a copy from the original.
    RunsAnother,
    /// The shard follows another directory, and nothing was changed.
    Unrecognised {
        mark: Mark,
        /// For how long it has not heard from that one.
        silent_ms: i64,
        /// For how long this node has been listening.
        uptime_ms: i64,
    },
}
