use std::fmt;
use std::sync::Arc;

use eyrie_node_core::Extension;
use eyrie_shared::db::DatabaseUrl;
use eyrie_shared::settings::SettingsError;
use serde_json::{Value, json};

use crate::extensions::Extensions;
use crate::settings::NodeSettings;

/// What [`Node::open`](crate::Node::open) needs. Each option is the `[node]` setting of the same name.
#[derive(Clone)]
pub struct NodeOptions {
    settings: Value,
    commons_url: String,
    extensions: Extensions,
}

impl NodeOptions {
    /// `public_url` is the address that clients sign, and `secrets` come from `eyrie nodes secret`.
    pub fn new(
        public_url: &str,
        secrets: impl IntoIterator<Item = impl Into<String>>,
        database_url: &str,
        commons_url: &str,
    ) -> Self {
        let secrets: Vec<String> = secrets.into_iter().map(Into::into).collect();
        let settings = json!({"public_url": public_url, "secrets": secrets, "database_url": database_url});
        Self { settings, commons_url: commons_url.to_owned(), extensions: Extensions::default() }
    }

    /// Shares nonces with the node's other replicas through this Redis.
    pub fn redis_url(mut self, url: &str) -> Self {
        self.settings["redis_url"] = url.into();
        self
    }

    /// Admits bodies that the signature does not cover.
    pub fn allow_unhashed_bodies(mut self, allow: bool) -> Self {
        self.settings["allow_unhashed_bodies"] = allow.into();
        self
    }

    /// Runs an application of your own beside the built-in ones.
    pub fn extension(mut self, extension: impl Extension) -> Self {
        self.extensions.add(Arc::new(extension));
        self
    }

    pub(crate) fn parse(self) -> Result<(NodeSettings, DatabaseUrl, Extensions), SettingsError> {
        let settings =
            serde_json::from_value(self.settings).map_err(|error| SettingsError(error.to_string()))?;
        Ok((settings, self.commons_url.parse().map_err(SettingsError)?, self.extensions))
    }
}

impl fmt::Debug for NodeOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeOptions")
            .field("public_url", &self.settings["public_url"])
            .finish_non_exhaustive()
    }
}
