//! A node that runs in a process with the directory's settings registers itself.

use diesel::prelude::*;
use eyrie_migrations::directory::{shards, users};
use eyrie_shared::db::Connection;
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::{BaseUrl, Uid};

use super::{Kind, Nodes, canonical};
use crate::error::DirectoryError;
use crate::service::Service;
use crate::store::uids::last_uid;

/// A node that has passed its checks, and does not serve yet.
#[must_use]
pub struct Registration {
    nodes: Nodes,
    service: Service,
    url: BaseUrl,
    capacity: Option<i32>,
}

impl Nodes {
    /// Checks a node of this process before it serves, while wrong settings have done no harm yet.
    /// Without a `capacity` it is only checked.
    pub async fn prepare_registration(
        &self,
        service: Service,
        url: &BaseUrl,
        status: NodeStatus,
        capacity: Option<i32>,
    ) -> Result<Registration, DirectoryError> {
        let own_url = url.clone();
        let registered =
            self.store.read(move |conn| Ok(super::find(conn, service, own_url.as_str())?)).await?;
        // A Sync node that stands in for Mozilla's server is none of the directory's business.
        let is_own = service == Service::App
            || registered.map_or(capacity.is_some(), |node| node.own_sync_url.is_some());
        let may_register = is_own && self.may_register(url, status).await?;
        Ok(Registration {
            nodes: self.clone(),
            service,
            url: url.clone(),
            capacity: capacity.filter(|_| may_register),
        })
    }

    /// Registers the Sync node that a token server's settings name. If the only other does not answer, the
    /// setting was most likely corrected, and its users must not stay at the old address.
    pub async fn ensure_initial(&self, url: &BaseUrl, capacity: i32) -> Result<(), DirectoryError> {
        let nodes = self.store.read(|conn| Ok(super::of_service(conn, Service::Sync)?)).await?;
        if let [old] = &nodes[..]
            && canonical(&old.url) != url.as_str()
            && !self.is_serving(&old.url).await?
        {
            if old.load == 0 {
                return self.rename(&old.url, url).await;
            }
            return Err(DirectoryError::Conflict(format!(
                "the settings name the Sync node {url}, and the users live on {0}, which does not answer; if its address has \
             changed, run `eyrie nodes rename {0} {url}`; for a second node, `eyrie nodes add {url} --service sync-1.5 --capacity N`",
                old.url
            )));
        }
        self.ensure(Service::Sync, Kind::Mozilla, url, capacity).await.map(drop)
    }

    /// Tells whether it may be registered under `url`.
    async fn may_register(&self, url: &BaseUrl, status: NodeStatus) -> Result<bool, DirectoryError> {
        let known_at = shards::table.filter(shards::id.eq(status.shard_id.clone())).select(shards::url);
        let look = move |conn: &mut Connection| {
            let nodes = super::with_gates(conn)?;
            // A user of Mozilla's kind of node has a row, and no account.
            let has_users = last_uid(conn)?.get() > 0
                || !users::table.select(users::uid).limit(1).load::<Uid>(conn)?.is_empty();
            Ok((known_at.clone().load::<String>(conn)?, has_users, nodes))
        };
        let (known_at, has_users, nodes) = self.store.snapshot(look).await?;
        let registered = |url: &str| nodes.iter().find(|node| canonical(&node.url) == url);
        if registered(url.as_str()).is_none()
            && let Some(old) = known_at.iter().find_map(|old| registered(old))
        {
            let advice = format!(
                "its shard is registered as {0}; if its address has changed, run `eyrie nodes rename {0} {url}`",
                old.url
            );
            if self.client.status(&old.url).await.is_ok_and(|there| there.shard_id == status.shard_id) {
                tracing::warn!(%url, "a node is not registered, since {advice}");
                return Ok(false);
            }
            if old.load > 0 {
                return Err(DirectoryError::Conflict(advice));
            }
            self.rename(&old.url, url).await?;
        }
        // A mistyped URL gives an empty directory too, so it is rebuilt only on request.
        if known_at.is_empty()
            && !has_users
            && status.last_uid.get() > 0
            && !self.store.needs_recovery().await?
        {
            return Err(DirectoryError::Conflict(
                "its shard holds users, and the directory has none; check `directory.url`, or bring the directory \
                 back with `eyrie import` or `eyrie restore`; if it is lost for good, `eyrie recover --at-next-start` rebuilds it"
                    .into(),
            ));
        }
        if registered(url.as_str()).is_none() {
            self.check_commons(url.as_str(), &status).await?;
        }
        self.client.check_shard(url.as_str(), status).await.map(|_| true)
    }
}

impl Registration {
    /// Call it once the node's port is open, so that no token names a node that is not up.
    pub async fn complete(self) -> Result<(), DirectoryError> {
        let Self { nodes, service, url, capacity } = self;
        if let Some(capacity) = capacity
            && nodes.ensure(service, Kind::Eyrie, &url, capacity).await?
        {
            tracing::info!(%url, capacity, "registered the node");
        }
        Ok(())
    }
}
