//! Changing users' gates on their nodes.

mod outbox;
pub(crate) mod seals;

use std::sync::Arc;

use tokio::sync::Notify;

pub use outbox::{Backlog, Delivery};
pub(crate) use outbox::{enqueue, is_data_missing, note_missing_data};
use seals::SealKeys;

use crate::nodes::Nodes;
use crate::store::DirectoryDb;

#[derive(Clone)]
pub struct Gates {
    store: DirectoryDb,
    nodes: Nodes,
    pub(crate) keys: Arc<SealKeys>,
    news: Arc<Notify>,
}

impl Gates {
    pub(crate) fn new(store: &DirectoryDb, nodes: &Nodes) -> Self {
        let keys = Arc::new(SealKeys::new(&store.settings));
        Self { store: store.clone(), nodes: nodes.clone(), keys, news: Arc::default() }
    }

    /// Has the background work send calls that nobody waits for, such as a new user's.
    pub(crate) fn deliver_soon(&self) {
        self.news.notify_one();
    }
}
