use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::{Directory, NodeInfo};

type Gauges = Family<Vec<(&'static str, String)>, Gauge>;

impl Directory {
    /// The directory's state as it is now.
    pub async fn metrics(&self) -> Registry {
        let mut registry = Registry::with_prefix("eyrie");
        let is_writable = self.store.check_lock().await.is_ok();
        let state = tokio::try_join!(
            self.nodes.list(),
            self.moves.unfinished(),
            self.gates.backlog(),
            self.recovery.shards(),
            self.users.missing_data()
        );
        registry.register(
            "directory_up",
            "Whether the directory can be read and written",
            ConstGauge::new(i64::from(state.is_ok() && is_writable)),
        );
        let Ok((nodes, moves, backlog, shards, missing_data)) = state else { return registry };

        let mut by_node = |name, help, value: fn(&NodeInfo) -> Option<i64>| {
            let gauges = Gauges::default();
            for (node, value) in nodes.iter().filter_map(|node| Some((node, value(node)?))) {
                gauges
                    .get_or_create(&vec![("node", label(&node.url)), ("service", label(&node.service))])
                    .set(value);
            }
            registry.register(name, help, gauges);
        };
        by_node("node_users", "The node's stored load", |node| Some(node.users.into()));
        by_node("node_capacity", "The node's capacity", |node| Some(node.capacity.into()));
        by_node("node_healthy", "Whether the node passes its probes", |node| Some(node.healthy.into()));
        by_node("node_stored_bytes", "The size of the node's shard", |node| node.stored_bytes);
        by_node("node_free_bytes", "What is left of the disk of the node's SQLite shard", |node| {
            node.free_bytes
        });

        let in_step = Gauges::default();
        for shard in shards {
            in_step.get_or_create(&vec![("node", label(&shard.url))]).set(shard.problem.is_none().into());
        }
        registry.register(
            "node_in_step",
            "Whether neither the node's shard nor the directory has gone back",
            in_step,
        );
        registry.register(
            "users_missing_data",
            "Users whose shard has lost the data that was moved to it",
            ConstGauge::new(missing_data.count),
        );

        let calls = Gauges::default();
        for waiting in backlog {
            calls.get_or_create(&vec![("node", label(&waiting.url))]).set(waiting.calls);
        }
        registry.register("outbox_calls", "Calls that the node has not confirmed", calls);
        registry.register(
            "moves_in_progress",
            "Moves that have begun and not ended",
            ConstGauge::new(moves.len() as i64),
        );
        registry
    }
}

/// Plain SQL can store any text, and the encoder escapes none.
fn label(text: &str) -> String {
    text.replace(['"', '\\', '\n'], "_")
}
