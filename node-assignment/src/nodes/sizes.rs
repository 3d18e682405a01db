//! How full each node is, in users and in bytes.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::node_sizes;
use eyrie_shared::db::{Connection, Space};
use futures_util::future::join_all;

use super::{Node, Nodes};
use crate::error::DirectoryError;

pub(crate) const MEASURING_PAUSE: Duration = Duration::from_secs(30);
/// No move fills a disk beyond this share, so that the users there can still grow.
const FULLEST_DISK: f64 = 0.9;

/// What a node holds, and may hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Filling {
    pub load: i32,
    capacity: i32,
    space: Option<Space>,
}

impl Node {
    pub fn filling(&self) -> Filling {
        Filling { load: self.load, capacity: self.capacity, space: self.space }
    }
}

impl Filling {
    /// The larger of the shares of its capacity and of its disk that are in use.
    pub fn fullness(&self) -> f64 {
        let users = if self.load > 0 { f64::from(self.load) / f64::from(self.capacity.max(0)) } else { 0.0 };
        users.max(self.disk_share())
    }

    pub fn is_short_of_disk(&self) -> bool {
        self.disk_share() >= FULLEST_DISK
    }

    pub fn is_overfull(&self) -> bool {
        self.load > self.capacity || self.is_short_of_disk()
    }

    /// The size of its average user.
    pub fn user_bytes(&self) -> i64 {
        self.space.map_or(0, |space| space.stored_bytes / i64::from(self.load.max(1)))
    }

    /// As it would be with that many more users of this size.
    pub fn with(&self, users: i32, bytes: i64) -> Self {
        let bytes = bytes.saturating_mul(users.into());
        let grown = |space: Space| Space {
            stored_bytes: space.stored_bytes.saturating_add(bytes),
            free_bytes: space.free_bytes.map(|free| free.saturating_sub(bytes)),
        };
        Self { load: self.load.saturating_add(users), space: self.space.map(grown), ..*self }
    }

    /// Of the room that its shard can have. It is in whole hundredths, so that small shards go by their users alone.
    fn disk_share(&self) -> f64 {
        let Some(Space { stored_bytes, free_bytes: Some(free) }) = self.space else { return 0.0 };
        (100.0 * stored_bytes as f64 / (stored_bytes as f64 + free as f64).max(1.0)).floor() / 100.0
    }
}

impl Nodes {
    /// Asks each node for its size. One that does not answer keeps its last.
    pub(crate) async fn measure(&self, nodes: &mut [Node]) {
        let answers = join_all(nodes.iter().map(|node| self.client.space(&node.url))).await;
        nodes.iter_mut().zip(answers).for_each(|(node, space)| node.space = space.ok().or(node.space));
    }

    pub(crate) async fn record_sizes(&self) -> Result<(), DirectoryError> {
        let before = self.store.read(|conn| Ok(super::with_gates(conn)?)).await?;
        let mut after = before.clone();
        self.measure(&mut after).await;
        let news = before.iter().zip(&after).filter_map(|(before, after)| {
            Some((
                after.id,
                after.space.filter(|now| before.space.is_none_or(|earlier| differ(earlier, *now)))?,
            ))
        });
        let news: Vec<(i64, Space)> = news.collect();
        if news.is_empty() {
            return Ok(());
        }
        self.store
            .change(move |conn| {
                Ok(news.iter().try_for_each(|(node, space)| save(conn, *node, Some(*space)))?)
            })
            .await
    }
}

/// By over a fiftieth. An idle server should not write to its disk.
fn differ(one: Space, other: Space) -> bool {
    let is_far = |a: i64, b: i64| a.abs_diff(b) > a.unsigned_abs() / 50;
    is_far(one.stored_bytes, other.stored_bytes)
        || is_far(one.free_bytes.unwrap_or(0), other.free_bytes.unwrap_or(0))
}

pub(super) fn save(conn: &mut Connection, node: i64, space: Option<Space>) -> QueryResult<()> {
    diesel::delete(node_sizes::table.find(node)).execute(conn)?;
    let Some(Space { stored_bytes, free_bytes }) = space else { return Ok(()) };
    let row = (
        node_sizes::nodeid.eq(node),
        node_sizes::stored_bytes.eq(stored_bytes),
        node_sizes::free_bytes.eq(free_bytes),
    );
    diesel::insert_into(node_sizes::table).values(row).execute(conn).map(drop)
}
