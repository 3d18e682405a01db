//! The key that signs tokens for each of Eyrie's own nodes. It is derived at the first login there.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use eyrie_node_assignment::{Directory, Service};
use eyrie_shared::token::TokenKey;
use eyrie_shared::{BaseUrl, BaseUrlError, lock};

pub(crate) struct NodeKey {
    pub url: BaseUrl,
    pub signer: TokenKey,
}

/// By the node's URL as the directory spells it. No caller chooses that, so there are only as many as nodes.
pub(crate) struct NodeKeys {
    service: Service,
    known: Mutex<HashMap<String, Arc<NodeKey>>>,
}

impl NodeKeys {
    pub fn new(service: Service) -> Self {
        Self { service, known: Mutex::default() }
    }

    /// `None` if the service is off.
    pub fn of(&self, directory: &Directory, node: &str) -> Result<Option<Arc<NodeKey>>, BaseUrlError> {
        if let Some(key) = lock(&self.known).get(node) {
            return Ok(Some(Arc::clone(key)));
        }
        let url = node.parse()?;
        let secret = directory.settings().node_secrets(self.service, &url).into_iter().next();
        let key = secret.map(|secret| Arc::new(NodeKey { url, signer: TokenKey::new(secret) }));
        lock(&self.known).extend(key.clone().map(|key| (node.to_owned(), key)));
        Ok(key)
    }
}
