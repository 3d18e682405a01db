//! `sync-1.5`: user records by the rules of Mozilla's token server.
//!
//! A user has one row for each key and each node that they have had. The newest is current, and
//! its uid names their data on the storage server.

mod purge;
mod records;
mod refusals;
mod rules;
mod scripts;

use std::sync::Arc;

use eyrie_shared::Uid;
use serde::{Deserialize, Serialize};

pub use purge::{PurgeOptions, PurgeReport};
use records::Row;
pub use rules::fxa_kid;

pub use crate::error::Refusal;
use crate::gates::Gates;
use crate::login::{Login, Lookup};
use crate::nodes::Nodes;
use crate::nodes::placement::SyncPolicy;
use crate::service::Service;
use crate::store::DirectoryDb;
use crate::store::uids::UidScheme;
use crate::users::Users;

#[derive(Clone)]
pub struct SyncUsers {
    store: DirectoryDb,
    nodes: Nodes,
    gates: Gates,
    users: Users,
    login: Login,
    rows: Arc<Lookup<Row>>,
}

impl SyncUsers {
    pub(crate) fn new(
        store: &DirectoryDb,
        nodes: &Nodes,
        gates: &Gates,
        users: &Users,
        login: &Login,
    ) -> Self {
        let rows = Arc::new(Lookup::start(&store.database, records::rows_of_each));
        Self {
            store: store.clone(),
            nodes: nodes.clone(),
            gates: gates.clone(),
            users: users.clone(),
            login: login.clone(),
            rows,
        }
    }

    pub(crate) fn with_login(self, login: &Login) -> Self {
        Self { login: login.clone(), ..self }
    }

    fn policy(&self) -> SyncPolicy {
        SyncPolicy {
            release_rate: self.store.settings.sync_release_rate,
            only_node: self.store.settings.sync_spanner_node_id,
            uids: UidScheme::of(&self.store.settings, Service::Sync),
        }
    }
}

/// A verified Mozilla account that asks for a token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SyncRequest {
    pub email: String,
    /// Never 0, which means absent.
    pub generation: Option<i64>,
    /// Never 0, which means absent.
    pub keys_changed_at: Option<i64>,
    /// Lower-case hex.
    pub client_state: String,
    pub allow_new_user: bool,
    /// A new user is allowed all the same if the service has never had one.
    pub allow_first_user: bool,
    /// When the assertion was issued, in Unix seconds, unless Mozilla has just vouched for it.
    pub issued_at: Option<i64>,
}

/// A user's current row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SyncUser {
    pub uid: Uid,
    pub node: String,
    pub generation: i64,
    pub keys_changed_at: Option<i64>,
    pub client_state: String,
    /// Whether the node is one of Eyrie's, whose tokens are signed with its own secret and carry the epoch.
    pub on_own_node: bool,
    pub epoch: i64,
    pub account: i64,
    pub arrival: i64,
    old_client_states: Vec<String>,
    service_id: i32,
    node_id: i64,
}
