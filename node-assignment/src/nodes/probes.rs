//! Probes keep new users off a node that cannot serve them. They never touch the operator's flags.

use std::collections::HashMap;
use std::num::NonZeroU16;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::outages;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::{Tasks, lock, nonzero};
use futures_util::future::join_all;

use super::sizes::MEASURING_PAUSE;
use super::{Node, Nodes, canonical};
use crate::error::DirectoryError;
use crate::service::Service;

pub(crate) const PROBE_SECONDS: NonZeroU16 = nonzero!(1);
pub(crate) const PROBE_FAILURES: NonZeroU16 = nonzero!(3);

impl Nodes {
    /// Marks each failing node that answers again as healthy.
    pub(crate) async fn probe_failed(&self) -> Result<(), DirectoryError> {
        for (node, status) in self.probe(|node| node.problem.is_some()).await? {
            if status.is_ok() {
                self.record_outage(&node, None).await?;
                self.record_sizes().await?;
            }
        }
        Ok(())
    }

    /// For a token server that places users itself, and has no settings for probes.
    pub fn start_default_probes(&self, tasks: &Tasks) {
        self.start_probes(Duration::from_secs(PROBE_SECONDS.get().into()), PROBE_FAILURES.get(), tasks);
    }

    /// Marks a node as failing once it has missed `threshold` probes in a row, and keeps its size up to date.
    pub(crate) fn start_probes(&self, pause: Duration, threshold: u16, tasks: &Tasks) {
        tasks.repeat(
            "measuring nodes",
            MEASURING_PAUSE,
            self,
            |nodes| async move { nodes.record_sizes().await },
        );
        let misses: Arc<Mutex<HashMap<i64, u16>>> = Arc::default();
        tasks.repeat("probing nodes", pause, &(self.clone(), misses), move |(nodes, misses)| async move {
            let results = nodes.probe(|node| node.problem.is_none()).await?;
            let before = std::mem::take(&mut *lock(&misses));
            for (node, status) in results {
                let error = match status {
                    // A failure of the directory's own database does not count against the node.
                    Ok(_) | Err(DirectoryError::Database(_)) => continue,
                    Err(error) => error,
                };
                let missed = before.get(&node.id).unwrap_or(&0) + 1;
                if missed >= threshold {
                    nodes.record_outage(&node, Some(error.to_string())).await?;
                } else {
                    lock(&misses).insert(node.id, missed);
                }
            }
            Ok::<(), DirectoryError>(())
        });
    }

    /// Fails if the node at `url` has another commons than the first node that answers.
    pub async fn check_commons(&self, url: &str, status: &NodeStatus) -> Result<(), DirectoryError> {
        let mut nodes = self.store.read(|conn| Ok(super::of_service(conn, Service::App)?)).await?;
        nodes.truncate(
            nodes
                .iter()
                .take_while(|node| status.commons_id.is_some() && canonical(&node.url) != url)
                .count(),
        );
        let statuses = join_all(nodes.iter().map(|node| self.client.status(&node.url))).await;
        check_same_commons(url, status, first_commons(&nodes, &statuses).as_ref())
    }

    async fn probe(
        &self,
        wanted: impl Fn(&Node) -> bool,
    ) -> Result<Vec<(Node, Result<NodeStatus, DirectoryError>)>, DirectoryError> {
        let nodes = self.store.read(|conn| Ok(super::with_gates(conn)?)).await?;
        if !nodes.iter().any(&wanted) {
            return Ok(Vec::new());
        }
        let statuses = join_all(nodes.iter().map(|node| self.status(&node.url))).await;
        let first_commons = first_commons(&nodes, &statuses);
        let judge = |(node, status): (Node, Result<NodeStatus, DirectoryError>)| {
            let status = status.and_then(|status| {
                if let Some(problem) = &status.problem {
                    return Err(DirectoryError::Stuck(format!(
                        "{} cannot write to its shard: {problem}",
                        node.url
                    )));
                }
                check_same_commons(&node.url, &status, first_commons.as_ref()).map(|()| status)
            });
            (node, status)
        };
        Ok(nodes.into_iter().zip(statuses).map(judge).filter(|(node, _)| wanted(node)).collect())
    }

    async fn record_outage(&self, node: &Node, cause: Option<String>) -> Result<(), DirectoryError> {
        match &cause {
            Some(cause) => tracing::warn!(cause, "a node fails its probes, and gets no new users"),
            None => tracing::info!(node = node.url, "a node answers again"),
        }
        let (id, now) = (node.id, self.store.clock.millis());
        self.store.change(move |conn| Ok(save_outage(conn, id, cause.as_deref(), now)?)).await
    }
}

pub(super) fn save_outage(
    conn: &mut Connection,
    node: i64,
    cause: Option<&str>,
    now: i64,
) -> QueryResult<()> {
    diesel::delete(outages::table.find(node)).execute(conn)?;
    if let Some(cause) = cause {
        let cause: String = cause.chars().take(1000).collect();
        let row = (outages::nodeid.eq(node), outages::since.eq(now), outages::cause.eq(cause));
        diesel::insert_into(outages::table).values(row).execute(conn)?;
    }
    Ok(())
}

/// The URL of the first node that names a commons, and that commons' id.
fn first_commons(
    nodes: &[Node],
    statuses: &[Result<NodeStatus, DirectoryError>],
) -> Option<(String, String)> {
    nodes
        .iter()
        .zip(statuses)
        .find_map(|(node, status)| Some((node.url.clone(), status.as_ref().ok()?.commons_id.clone()?)))
}

fn check_same_commons(
    url: &str,
    status: &NodeStatus,
    commons: Option<&(String, String)>,
) -> Result<(), DirectoryError> {
    match commons.zip(status.commons_id.as_ref()) {
        Some(((first, id), own)) if id != own => Err(DirectoryError::Conflict(format!(
            "{url} has another commons than {first}, which would split the leaderboards; give both the same database under [commons]"
        ))),
        _ => Ok(()),
    }
}
