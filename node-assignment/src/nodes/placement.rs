//! Choosing a node for a user, and counting them there. All of it runs under the directory's lock.

use std::cmp::Ordering;

use diesel::dsl::case_when;
use diesel::prelude::*;
use eyrie_migrations::directory::nodes;
use eyrie_shared::db::{Connection, ExecuteCached};

use super::{Node, of_service};
use crate::error::DirectoryError;
use crate::service::Service;
use crate::store::uids::UidScheme;

/// How `sync-1.5` users are placed.
#[derive(Clone, Copy)]
pub(crate) struct SyncPolicy {
    pub release_rate: f32,
    pub only_node: Option<i64>,
    pub uids: UidScheme,
}

/// Takes a place on the healthy `app-1.0` node that is the least full.
pub(crate) fn place_app_user(conn: &mut Connection) -> Result<Node, DirectoryError> {
    let nodes = of_service(conn, Service::App)?;
    let node = emptiest(nodes.iter()).ok_or(DirectoryError::NoRoom(Service::App))?;
    count_in(conn, node.id)?;
    Ok(node.clone())
}

/// Among equal shares, the first in order wins.
fn emptiest<'a>(nodes: impl Iterator<Item = &'a Node>) -> Option<&'a Node> {
    let open = nodes.filter(|node| node.is_welcoming() && node.has_room());
    open.min_by(|a, b| a.filling().fullness().total_cmp(&b.filling().fullness()))
}

/// Chooses a node by Mozilla's rule, and counts the user there. Any capacity that this releases stays
/// released, even if no node is found.
pub(crate) fn place_sync_user(conn: &mut Connection, policy: SyncPolicy) -> QueryResult<Option<Node>> {
    let mut nodes = of_service(conn, Service::Sync)?;
    if let Some(id) = policy.only_node {
        diesel::update(nodes::table.find(id))
            .set(nodes::current_load.eq(nodes::current_load + 1))
            .execute_cached(conn)?;
        return Ok(nodes.into_iter().find(|node| node.id == id));
    }
    if least_loaded_by_logarithm(&nodes).is_none() {
        for node in nodes.iter_mut().filter(|node| node.available <= 0 && node.has_room() && node.downed == 0)
        {
            let share = f64::from(node.capacity) * f64::from(policy.release_rate);
            // Mozilla's rule rounds a small node's share down to nobody. Eyrie's own nodes take one.
            let share = if node.own_sync_url.is_some() { share.max(1.0) } else { share };
            node.available =
                share.min(f64::from(node.capacity) - f64::from(node.load)).round_ties_even() as i32;
            diesel::update(nodes::table.find(node.id))
                .set(nodes::available.eq(node.available))
                .execute_cached(conn)?;
        }
    }
    let Some(node) = least_loaded_by_logarithm(&nodes) else { return Ok(None) };
    count_in(conn, node.id)?;
    Ok(Some(node.clone()))
}

fn least_loaded_by_logarithm(nodes: &[Node]) -> Option<&Node> {
    // An empty node has no logarithm, and sorts first. One that is short of disk is the last resort.
    let score = |node: &Node| {
        (
            node.filling().is_short_of_disk(),
            (node.load > 0).then(|| f64::from(node.load).ln() / f64::from(node.capacity).ln()),
        )
    };
    let eligible = nodes.iter().filter(|node| node.available > 0 && node.has_room() && node.is_welcoming());
    eligible.min_by(|a, b| score(a).partial_cmp(&score(b)).unwrap_or(Ordering::Equal))
}

/// Chooses a node by the service's rule, and counts the user in the slice `nodes`, not in the database.
/// It releases no capacity.
pub(crate) fn take_place(service: Service, nodes: &mut [Node]) -> Option<Node> {
    let id = match service {
        Service::App => emptiest(nodes.iter()),
        Service::Sync => least_loaded_by_logarithm(nodes),
    }?
    .id;
    let node = nodes.iter_mut().find(|node| node.id == id)?;
    (node.load, node.available) = (node.load + 1, node.available.saturating_sub(1));
    Some(node.clone())
}

pub(crate) fn count_in(conn: &mut Connection, node: i64) -> QueryResult<()> {
    count_many_in(conn, node, 1)
}

/// The counts change in SQL, so that an operator's edit at the same moment is not overwritten.
pub(crate) fn count_many_in(conn: &mut Connection, node: i64, users: i32) -> QueryResult<()> {
    let available = case_when(nodes::available.gt(users), nodes::available - users).otherwise(0);
    let counts = (nodes::current_load.eq(nodes::current_load + users), nodes::available.eq(available));
    diesel::update(nodes::table.find(node)).set(counts).execute_cached(conn).map(drop)
}

/// Gives a place back, unless the load would fall below `floor`.
pub(crate) fn count_out(conn: &mut Connection, node: i64, floor: i32) -> QueryResult<()> {
    let counts = (nodes::current_load.eq(nodes::current_load - 1), nodes::available.eq(nodes::available + 1));
    diesel::update(nodes::table.find(node).filter(nodes::current_load.gt(floor)))
        .set(counts)
        .execute_cached(conn)
        .map(drop)
}

/// Like [`count_out`] for several places. The load does not fall below 0.
pub(crate) fn count_many_out(conn: &mut Connection, node: i64, users: i32) -> QueryResult<()> {
    let load = case_when(nodes::current_load.gt(users), nodes::current_load - users).otherwise(0);
    diesel::update(nodes::table.find(node).filter(nodes::current_load.gt(0)))
        .set((nodes::current_load.eq(load), nodes::available.eq(nodes::available + users)))
        .execute_cached(conn)
        .map(drop)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn filling_random_nodes_keeps_shares_level_and_admits_exactly_the_capacity() {
        let mut rng = StdRng::seed_from_u64(7);
        for _ in 0..200 {
            let node = |id| Node {
                id,
                service_id: 1,
                url: String::new(),
                available: 0,
                load: 0,
                capacity: rng.random_range(0..30),
                downed: i32::from(rng.random_ratio(1, 6)),
                backoff: i32::from(rng.random_ratio(1, 6)),
                problem: rng.random_ratio(1, 6).then(String::new),
                own_sync_url: None,
                space: None,
            };
            let mut nodes: Vec<Node> = (0..5).map(node).collect();
            let share = |node: &Node| f64::from(node.load) / f64::from(node.capacity);
            while let Some(chosen) = emptiest(nodes.iter()).cloned() {
                let mut open = nodes.iter().filter(|node| node.is_welcoming() && node.has_room());
                assert!(open.all(|node| share(node) >= share(&chosen)));
                nodes[chosen.id as usize].load += 1;
            }
            for node in nodes {
                assert_eq!(node.load, if node.is_welcoming() { node.capacity } else { 0 });
            }
        }
    }
}
