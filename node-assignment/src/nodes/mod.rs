//! The nodes: which are registered, how full and how healthy each is, and calls to them.

mod callers;
pub(crate) mod client;
mod download;
mod greeting;
mod inspection;
mod invitations;
mod kinds;
mod load_counts;
pub(crate) mod marks;
pub(crate) mod placement;
pub(crate) mod probes;
mod registration;
mod registry;
mod renaming;
mod shard_ids;
mod shards;
pub(crate) mod sizes;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use client::NodeClient;
pub use download::Download;
pub(crate) use greeting::{Caller, DEFERENCE, Takeover};
pub use invitations::{Guest, Invitation};
pub use kinds::Kind;
pub(crate) use kinds::{find_with_gates, with_gates};
pub use marks::Standing;
pub use registry::{MAX_URL_CHARACTERS, NodeChange, NodeInfo, canonical};
pub(crate) use registry::{Node, count_users, find, get, insert, of_service};
pub use shards::ShardClaims;

use crate::error::DirectoryError;
use crate::store::DirectoryDb;

#[derive(Clone)]
pub struct Nodes {
    store: DirectoryDb,
    pub(crate) client: NodeClient,
    /// When a sign-in last asked each node whose shard is unknown.
    last_meetings: Arc<Mutex<HashMap<String, Instant>>>,
}

impl Nodes {
    pub(crate) fn new(store: &DirectoryDb) -> Result<Self, DirectoryError> {
        Ok(Self { client: NodeClient::new(store)?, last_meetings: Arc::default(), store: store.clone() })
    }
}
