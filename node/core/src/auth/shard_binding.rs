//! Whether this node's shard is the one that holds its users.
//!
//! A node whose database has gone missing starts an empty one, and cannot tell by itself. But tokens and
//! the directory's calls name the shard that the directory expects. The newest of them decides.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use axum::http::StatusCode;
use eyrie_shared::http::ApiError;

use crate::error::refusal;

const CAUSE: &str = "this node serves another shard than the one that holds its users; check its `database_url`; \
    if the data is lost for good, `eyrie recover --accept-empty URL` accepts the new shard";

pub(crate) struct ShardBinding {
    own: String,
    /// When the directory last expected this shard, and when another, in Unix milliseconds.
    confirmed_at: AtomicI64,
    denied_at: AtomicI64,
}

impl ShardBinding {
    pub fn new(own: &str) -> Self {
        Self { own: own.to_owned(), confirmed_at: AtomicI64::new(0), denied_at: AtomicI64::new(0) }
    }

    /// Takes note of the shard that the directory expected at `time`, and fails unless it is ours.
    pub fn observe(&self, expected: &str, time: i64) -> Result<(), ApiError> {
        let (is_ours, latest) =
            if expected == self.own { (true, &self.confirmed_at) } else { (false, &self.denied_at) };
        if latest.load(Relaxed) < time {
            latest.fetch_max(time, Relaxed);
        }
        if is_ours { Ok(()) } else { Err(wrong_shard()) }
    }

    /// A token that was made by hand, or before the node first answered, names no shard.
    /// It is served unless the shard is known to be wrong.
    pub fn check_token(&self, expected: Option<&str>, issued_at: i64) -> Result<(), ApiError> {
        let Some(expected) = expected else { return self.check().map_err(|_| wrong_shard()) };
        self.observe(expected, issued_at).map_err(|error| match self.check() {
            Ok(()) => {
                refusal("wrong-node", "the token is for a shard that this node had before; fetch a new one")
            }
            Err(_) => error,
        })
    }

    pub fn check(&self) -> Result<(), String> {
        if self.denied_at.load(Relaxed) > self.confirmed_at.load(Relaxed) {
            Err(CAUSE.to_owned())
        } else {
            Ok(())
        }
    }
}

fn wrong_shard() -> ApiError {
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "wrong-shard", CAUSE)
        .because("the shard's id is not the one in the directory")
}
