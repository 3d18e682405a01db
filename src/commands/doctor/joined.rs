use anyhow::Context;
use eyrie_node::NodeSettings;
use eyrie_node::commons::Link;
use eyrie_shared::db::{Database, DbError};
use eyrie_shared::{BaseUrl, Clock};

use crate::Settings;

/// Makes the call with which the node follows the commons.
pub async fn check_token_server(
    url: &BaseUrl,
    node: &NodeSettings,
    settings: &Settings,
) -> anyhow::Result<()> {
    let not_started = "the node has no shard yet; run `eyrie serve` first";
    let shard = Database::new(node.database_url.clone(), settings.database);
    let id = shard
        .read(|conn| eyrie_migrations::shard::stored_id(conn).map_err(DbError::from))
        .await?
        .context(not_started)?;
    let secrets = settings.with_secrets(node).secrets;
    let link = Link::new(url.clone(), node.public_url.clone(), secrets, settings.database, Clock::system())?;
    link.check(&id).await.map_err(anyhow::Error::msg)
}
