//! Probes keep new users off a node that does not answer. They never touch the operator's flags.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::outages;
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::{Tasks, lock};
use futures_util::future::join_all;

use super::{Node, Nodes};
use crate::error::DirectoryError;

impl Nodes {
    /// Marks each failing node that answers again as healthy.
    pub(crate) async fn probe_failed(&self) -> Result<(), DirectoryError> {
        for (node, status) in self.probe(|node| node.problem.is_some()).await? {
            if status.is_ok() {
                self.record_outage(&node, None).await?;
            }
        }
        Ok(())
    }

    /// Marks a node as failing once it has missed `threshold` probes in a row.
    pub(crate) fn start_probes(&self, pause: Duration, threshold: u16, tasks: &Tasks) {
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

    async fn probe(
        &self,
        wanted: impl Fn(&Node) -> bool,
    ) -> Result<Vec<(Node, Result<NodeStatus, DirectoryError>)>, DirectoryError> {
        let mut nodes = self.store.read(|conn| Ok(super::with_gates(conn)?)).await?;
        nodes.retain(wanted);
        let statuses = join_all(nodes.iter().map(|node| self.status(&node.url))).await;
        Ok(nodes.into_iter().zip(statuses).collect())
    }

    async fn record_outage(&self, node: &Node, cause: Option<String>) -> Result<(), DirectoryError> {
        match &cause {
            Some(cause) => tracing::warn!(cause, "a node fails its probes, and gets no new users"),
            None => tracing::info!(node = node.url, "a node answers again"),
        }
        let (id, now) = (node.id, self.store.clock.millis());
        self.store
            .change(move |conn| {
                diesel::delete(outages::table.find(id)).execute(conn)?;
                if let Some(cause) = &cause {
                    let cause: String = cause.chars().take(1000).collect();
                    let row = (outages::nodeid.eq(id), outages::since.eq(now), outages::cause.eq(cause));
                    diesel::insert_into(outages::table).values(row).execute(conn)?;
                }
                Ok(())
            })
            .await
    }
}
