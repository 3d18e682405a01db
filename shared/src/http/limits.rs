use std::num::{NonZeroU16, NonZeroU32, NonZeroUsize};

use axum::body::{Body, Bytes};
use serde::{Deserialize, Serialize};

use super::{ApiError, read_body};
use crate::nonzero;

/// The `[limits]` settings that apply to every server.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Each user's remembered `Idempotency-Key`s, for each kind of request apart. The oldest go first.
    pub idempotency_keys: std::num::NonZeroU16,
    pub header_bytes: usize,
    pub body_bytes: usize,
    pub json_depth: usize,
    /// Memory for the bodies and replies that one node holds at once. A user gets an eighth.
    pub buffer_bytes: NonZeroU32,
    /// Open connections on each port.
    pub connections: NonZeroUsize,
    /// The same from one address, unless that is a trusted proxy.
    pub address_connections: NonZeroUsize,
    /// Seconds that a client gets to send its next request's headers, then more of its body, and to take more of a reply.
    pub client_timeout: NonZeroU16,
    /// Seconds that a request waits for its user's move to end, before it gets 503.
    pub move_hold: u8,
    /// Requests a second for each user on a node.
    pub user_rate: NonZeroU32,
    /// Requests a second from each address, on each port.
    pub address_rate: NonZeroU32,
    /// The same, on routes that need no credentials.
    pub anonymous_rate: NonZeroU32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            idempotency_keys: nonzero!(1000),
            header_bytes: 16 << 10,
            body_bytes: 256 << 10,
            json_depth: 64,
            buffer_bytes: nonzero!(64 << 20),
            user_rate: nonzero!(10_000),
            address_rate: nonzero!(100_000),
            anonymous_rate: nonzero!(1000),
            connections: nonzero!(10_000),
            address_connections: nonzero!(2500),
            client_timeout: nonzero!(30),
            move_hold: 2,
        }
    }
}

impl Limits {
    /// Reads a whole body within these limits.
    pub async fn read_body(&self, body: Body) -> Result<Bytes, ApiError> {
        read_body(body, self.body_bytes, self.client_timeout()).await
    }

    pub fn move_hold(&self) -> std::time::Duration {
        std::time::Duration::from_secs(self.move_hold.into())
    }

    pub fn client_timeout(&self) -> std::time::Duration {
        std::time::Duration::from_secs(self.client_timeout.get().into())
    }
}
