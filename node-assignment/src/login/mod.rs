//! Signing in: finding a user's node, or placing them on one.

mod delegation;
mod lookup;
mod new_users;
mod sign_in;
mod sign_on;

use std::sync::Arc;

use eyrie_shared::BaseUrl;

pub(crate) use delegation::{Verdict, placement_path};
pub(crate) use lookup::Lookup;
use new_users::NewUserBatches;
pub use sign_in::{Admission, DevicePolicy, SignIn};
pub use sign_on::epoch_is;

use crate::gates::Gates;
use crate::nodes::Nodes;
use crate::store::DirectoryDb;
use crate::users::UserRow;

#[derive(Clone)]
pub struct Login {
    store: DirectoryDb,
    nodes: Nodes,
    gates: Gates,
    records: Arc<Lookup<UserRow>>,
    pub(crate) new_users: Arc<NewUserBatches>,
    /// The server that places new users, if this process does not.
    pub(crate) assignment_url: Option<BaseUrl>,
}

impl Login {
    pub(crate) fn new(store: &DirectoryDb, nodes: &Nodes, gates: &Gates) -> Self {
        Self {
            store: store.clone(),
            nodes: nodes.clone(),
            gates: gates.clone(),
            records: Arc::new(Lookup::start(&store.database, UserRow::by_keys)),
            new_users: Arc::new(NewUserBatches::start(&store.database)),
            assignment_url: None,
        }
    }
}
