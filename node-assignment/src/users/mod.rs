//! Users: their rows, creating them, and what an operator or a provider can do to one.

mod accounts;
mod create;
mod fates;
mod key;
mod listing;
mod operations;
pub(crate) mod passwords;
mod providers;
mod residents;
mod sign_ons;

pub(crate) use accounts::{Account, UserRow};
pub(crate) use create::{NewUser, Place, create_all, create_one};
pub use fates::{Fate, MissingData};
pub use key::user_key;
pub use listing::{UserFilter, UserInfo};
pub use operations::AccountEvent;
pub(crate) use operations::{delete, revoke_all, set_blocked};
pub use providers::ProviderFacts;
pub use residents::Resident;
pub(crate) use sign_ons::end_sign_ons;

use crate::gates::Gates;
use crate::nodes::Nodes;
use crate::store::DirectoryDb;

#[derive(Clone)]
pub struct Users {
    store: DirectoryDb,
    nodes: Nodes,
    gates: Gates,
}

impl Users {
    pub(crate) fn new(store: &DirectoryDb, nodes: &Nodes, gates: &Gates) -> Self {
        Self { store: store.clone(), nodes: nodes.clone(), gates: gates.clone() }
    }
}
