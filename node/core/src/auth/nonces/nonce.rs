use eyrie_shared::http::ApiError;
use sha2::{Digest, Sha256};

use crate::error::refusal;

/// One request. A chance collision only makes a client sign again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Nonce {
    /// From when it is refused as too old, in Unix seconds.
    pub(super) expires: i64,
    pub(super) fingerprint: i64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NonceError {
    #[error("this token, timestamp and nonce were seen before")]
    Replayed,
    #[error("the nonce store has restarted since that timestamp")]
    Forgotten,
    #[error("the nonce store is full")]
    Full,
    #[error("Redis: {0}")]
    Redis(String),
}

impl Nonce {
    pub fn new(token: &str, ts: i64, nonce: &str, expires: i64) -> Self {
        let digest =
            Sha256::new().chain_update(token).chain_update(ts.to_be_bytes()).chain_update(nonce).finalize();
        Self { expires, fingerprint: i64::from_be_bytes(std::array::from_fn(|index| digest[index])) }
    }
}

impl From<NonceError> for ApiError {
    fn from(error: NonceError) -> Self {
        match error {
            NonceError::Replayed => refusal("replayed-nonce", error.to_string()),
            _ => Self::unavailable("nonces cannot be checked now; try again").because(error),
        }
    }
}
