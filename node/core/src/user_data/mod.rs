//! All that a shard stores for one user, as a whole: what a move carries, an export shows and an
//! erasure removes.

pub(crate) mod calls;
mod catalog;
mod changes;
pub(crate) mod copies;
pub(crate) mod erase;
pub(crate) mod export;

pub(crate) mod pages;
mod table;
mod transfer;

use axum::http::StatusCode;
use eyrie_shared::Uid;

pub use calls::Notice;
pub use catalog::REMOVALS;
pub(crate) use catalog::{Catalog, CatalogError, Declaration, SMALL};
pub use changes::Changes;
pub use table::UserTable;

use crate::error::Error;

/// The outcome of work that needs a clean slate.
pub(crate) enum Attempt<T> {
    Done(T),
    /// Nothing was done, since these users' old rows must first be dropped with [`erase::drop_some`].
    Blocked(Vec<Uid>),
}

/// The directory shows `why` to the operator, and undoes the move.
fn cannot_move(why: String) -> Error {
    Error::new(StatusCode::CONFLICT, "cannot-move", why)
}

fn undeclared(uid: Uid, table: &str) -> Error {
    cannot_move(format!(
        "uid {uid} has rows in the table `{table}`, which no extension of this binary declares; run both nodes with the same extensions"
    ))
}
