//! Bounds the memory that bodies and replies take, for each user and for the node.

use std::time::Duration;

use axum::body::{Bytes, HttpBody};
use axum::http::Method;
use axum::response::Response;
use eyrie_shared::Uid;
use eyrie_shared::http::{Amount, ApiError, Limits, Loan, Shares};
use http_body_util::BodyExt;

const SHARES: u32 = 8;
/// Each write takes at least this part of its user's share, which bounds their queue for the database.
const WRITES_AT_ONCE: u32 = 32;
/// A connection's own buffers are as large, so less is not counted against the node. Slow large transfers
/// then cannot hold up ordinary requests.
const SMALL: u64 = 32 << 10;

pub(super) struct Budget {
    bytes: Shares,
    least_for_a_write: u32,
    limits: Limits,
}

/// A reply's bytes, which count until the connection has sent them.
struct Counted {
    bytes: Bytes,
    _loan: Loan,
}

impl Budget {
    pub fn new(limits: Limits) -> Self {
        let (all, share) = (limits.buffer_bytes.get(), limits.buffer_bytes.get().div_ceil(SHARES));
        Self { bytes: Shares::new("requests", all, share), least_for_a_write: share / WRITES_AT_ONCE, limits }
    }

    /// Waits until there is room for a request's body, whose `size` may be unknown. Keep the loan until the request is answered.
    pub async fn admit(
        &self,
        uid: Uid,
        method: &Method,
        size: Option<u64>,
    ) -> Result<Option<Loan>, ApiError> {
        let size = size.unwrap_or(u64::MAX).min(self.limits.body_bytes as u64);
        if size == 0 && method.is_safe() {
            return Ok(None);
        }
        let amount = amount_for(size);
        let amount = Amount { of_share: amount.of_share.max(self.least_for_a_write), ..amount };
        Box::pin(self.bytes.borrow(uid, amount, self.limits.client_timeout())).await.map(Some)
    }

    /// Counts a large reply for as long as its client takes to read it. Without room, a read is refused.
    /// A write has happened, so its reply goes out under its request's `loan`.
    pub async fn count_reply(
        &self,
        uid: Uid,
        loan: Option<Loan>,
        response: Response,
    ) -> Result<Response, ApiError> {
        match response.body().size_hint().exact().filter(|size| *size > SMALL) {
            Some(size) => Box::pin(self.count_large_reply(uid, loan, size, response)).await,
            None => Ok(response),
        }
    }

    async fn count_large_reply(
        &self,
        uid: Uid,
        loan: Option<Loan>,
        size: u64,
        response: Response,
    ) -> Result<Response, ApiError> {
        let loan = match self.bytes.borrow(uid, amount_for(size), Duration::ZERO).await {
            Ok(own) => own,
            Err(refusal) => loan.ok_or(refusal)?,
        };
        let (parts, body) = response.into_parts();
        let bytes = body.collect().await.map_err(ApiError::internal)?.to_bytes();
        Ok(Response::from_parts(parts, Bytes::from_owner(Counted { bytes, _loan: loan }).into()))
    }
}

fn amount_for(size: u64) -> Amount {
    let bytes = size.try_into().unwrap_or(u32::MAX);
    Amount { of_share: bytes, of_all: if size > SMALL { bytes } else { 0 } }
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
