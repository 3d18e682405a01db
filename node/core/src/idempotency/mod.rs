//! Making a request that is sent twice count once.

mod answers;
mod request;

pub use answers::Answers;
pub use request::Idempotency;
