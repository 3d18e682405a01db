//! Each user's gate: the row of the shard that every read and write of their data must pass.

mod admission;
mod hold;
pub(crate) mod removals;
pub(crate) mod seals;
mod select;
pub(crate) mod steps;
mod store;
pub(crate) mod unfinished;

pub(crate) use admission::{GateClaims, check, check_all, enter, enter_all};
pub(crate) use hold::holding;
pub use select::{JoinedLookup, Lookup, Select};
pub use store::{Residence, lock_gate, residences};
pub(crate) use store::{find_many, last_uid, lock, lock_many, page, save, set_account};
