//! Comparing each node's shard with what the directory remembers. A store whose database has gone
//! missing starts a new, empty one, and would otherwise look healthy.

use std::time::{Duration, Instant};

use diesel::prelude::*;
use eyrie_migrations::directory::shards;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::lock;

use super::client::{NodeClient, out_of_step};
use super::marks::{MarkRow, Standing};
use super::{Caller, Nodes, canonical};
use crate::error::DirectoryError;

const MEETING_PATIENCE: Duration = Duration::from_millis(500);
/// A node that is down delays one sign-in in this time, and not each.
const MEETING_PAUSE: Duration = Duration::from_secs(5);

/// What a token says of its user's shard.
#[derive(Default)]
pub struct ShardClaims {
    pub id: Option<String>,
    pub mark: i64,
}

impl Nodes {
    /// Asks a node for its status, under the secret that signs its users' tokens.
    pub async fn status(&self, url: &str) -> Result<NodeStatus, DirectoryError> {
        self.client.check_shard(url, self.client.status_under_signing_secret(url).await?).await
    }

    /// Asks a node how its shard stands to the directory.
    pub async fn standing(&self, url: &str) -> Result<Standing, DirectoryError> {
        Ok(self.client.greet(url, Caller::default()).await?.standing)
    }

    /// Like [`Nodes::status`], under any of our secrets. It fails unless the node takes the directory's calls.
    pub(crate) async fn shard_status(&self, url: &str) -> Result<NodeStatus, DirectoryError> {
        let status = self.client.check_shard(url, self.client.status(url).await?).await?;
        match self.standing(url).await? {
            standing if standing.takes_calls() => Ok(status),
            standing => Err(out_of_step(url, standing)),
        }
    }

    /// The claims of a token for the node at `url`. It fails if that follows another directory.
    ///
    /// If no shard is known yet, the node is asked briefly. Its first user's data is then not stored before
    /// the directory knows where.
    pub async fn shard_for_token(&self, url: &str) -> Result<ShardClaims, DirectoryError> {
        let mut row = self.client.shard_ids.of(url).await?.1;
        if row.is_none() && self.is_time_to_meet(url) {
            let _ = tokio::time::timeout(MEETING_PATIENCE, self.client.greet(url, Caller::default())).await;
            row = self.client.shard_ids.of(url).await?.1;
        }
        match row {
            None => Ok(ShardClaims::default()),
            Some(row) if row.standing.is_ours() => {
                Ok(ShardClaims { id: Some(row.shard_id), mark: row.known.count })
            }
            Some(row) => Err(DirectoryError::Recovering(out_of_step(url, row.standing).to_string())),
        }
    }

    fn is_time_to_meet(&self, url: &str) -> bool {
        let mut meetings = lock(&self.last_meetings);
        meetings.retain(|_, then| then.elapsed() < MEETING_PAUSE);
        !meetings.contains_key(url) && meetings.insert(url.to_owned(), Instant::now()).is_none()
    }
}

impl NodeClient {
    /// The row of the shard at `url`, as it is now. If no shard is known there, the node is asked.
    pub async fn mark_at(&self, url: &str) -> Result<MarkRow, DirectoryError> {
        let own_url = url.to_owned();
        if let Some(row) = self.store.read(move |conn| Ok(MarkRow::at(conn, &own_url)?)).await? {
            return Ok(row);
        }
        let id = self.check_shard(url, self.status(url).await?).await?.shard_id;
        self.store.read(move |conn| Ok(MarkRow::of(conn, &id)?)).await
    }

    /// Remembers the shard that a node was first seen with, for as long as it has users.
    pub async fn check_shard(&self, url: &str, status: NodeStatus) -> Result<NodeStatus, DirectoryError> {
        let (url, id) = (canonical(url), status.shard_id.clone());
        let known = shards::table.find(url.clone()).select(shards::id);
        let known =
            self.store.read(move |conn| Ok(known.clone().get_result::<String>(conn).optional()?)).await?;
        if known.as_ref() != Some(&id) {
            let sealed_with = (status.last_uid.get() == 0).then(|| self.store.settings.seal_fingerprint());
            self.store.change(move |conn| remember(conn, &url, &id, sealed_with)).await?;
            self.shard_ids.read_all().await?;
        }
        Ok(status)
    }
}

/// `sealed_with` is given for a shard without gates, which has nothing to seal unless users live on its node.
fn remember(
    conn: &mut Connection,
    url: &str,
    id: &str,
    sealed_with: Option<i64>,
) -> Result<(), DirectoryError> {
    let known: Option<String> = shards::table.find(url).select(shards::id).get_result(conn).optional()?;
    let differs = known.is_some_and(|known| known != id);
    let node = super::find_with_gates(conn, url)?;
    if differs && node.as_ref().is_some_and(|node| node.load > 0) {
        return Err(DirectoryError::Stuck(format!(
            "{url} serves another shard than the one that holds its users; check its `database_url`; \
             if its data is lost for good, `eyrie recover --accept-empty {url}` accepts the new shard"
        )));
    }
    diesel::delete(shards::table.find(url)).execute(conn)?;
    diesel::insert_into(shards::table).values((shards::url.eq(url), shards::id.eq(id))).execute(conn)?;
    if let Some(sealed_with) = sealed_with
        && node.map_or(Ok(0), |node| super::count_users(conn, node.service(), node.id))? == 0
    {
        MarkRow { sealed_with, ..MarkRow::of(conn, id)? }.save(conn)?;
    }
    Ok(())
}
