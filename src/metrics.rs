//! The `/metrics` port.

use std::sync::Arc;

use axum::Router;
use axum::http::header;
use axum::routing::get;
use eyrie_backups::{Backups, Outcome, Status};
use eyrie_node::Node;
use eyrie_node::commons::Commons;
use eyrie_node_assignment::Directory;
use eyrie_shared::http::{self, ApiError, HttpMetrics};
use eyrie_shared::{BaseUrl, PROTOCOL};
use eyrie_tokenserver::TokenServer;
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;
use serde::Deserialize;

type StoreLabels = [(&'static str, String); 2];

/// The `[metrics]` settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MetricsSettings {
    pub listen: String,
}

/// The parts of this process that have metrics.
pub struct Sources {
    pub directory: Option<(Directory, Backups)>,
    pub commons: Option<Arc<Commons>>,
    pub token_server: Option<Arc<TokenServer>>,
    pub nodes: Vec<(BaseUrl, Node)>,
}

pub fn router(metrics: &HttpMetrics, sources: Sources) -> Router {
    let mut registry = Registry::with_prefix("eyrie");
    metrics.register(&mut registry);
    let build = [("version", env!("CARGO_PKG_VERSION").to_owned()), ("protocol", PROTOCOL.to_string())];
    registry.register("build", "This process's version and internal protocol", Info::new(build));
    let state = Arc::new((registry, sources));
    let scrape = async move || {
        let ((registry, sources), mut body) = (&*state, String::new());
        for registry in [registry].into_iter().chain(&sources.registries().await) {
            text::encode_registry(&mut body, registry).map_err(ApiError::internal)?;
        }
        text::encode_eof(&mut body).map_err(ApiError::internal)?;
        Ok::<_, ApiError>((
            [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
            body,
        ))
    };
    http::mount(
        Router::new().route("/metrics", get(scrape)).merge(http::health_routes(async || Vec::new())),
        None,
    )
}

impl Sources {
    async fn registries(&self) -> Vec<Registry> {
        let mut all = vec![self.of_databases().await];
        if let Some((directory, backups)) = &self.directory {
            all.push(directory.metrics().await);
            all.extend(backups.status().await.as_ref().map(of_backups));
        }
        if !self.nodes.is_empty() {
            all.push(stores_of(&self.nodes).await);
        }
        all.extend(self.token_server.as_deref().map(of_providers));
        all
    }

    async fn of_databases(&self) -> Registry {
        let commons = match &self.commons {
            Some(commons) => commons.database().await.ok(),
            None => None,
        };
        let databases = (self
            .directory
            .iter()
            .map(|(directory, _)| (String::new(), "directory", &directory.store.database)))
        .chain(commons.map(|database| (String::new(), "commons", database)))
        .chain(self.nodes.iter().map(|(url, node)| (url.to_string(), "database", node.shard())));
        let [stored, free] = [(); 2].map(|()| Family::<StoreLabels, Gauge>::default());
        let failed = Family::<StoreLabels, Counter>::default();
        for (node, store, database) in databases {
            let labels = [("node", node), ("store", store.to_owned())];
            failed.get_or_create(&labels).inc_by(database.failed_commits());
            let Ok(space) = database.space().await else { continue };
            stored.get_or_create(&labels).set(space.stored_bytes);
            if let Some(bytes) = space.free_bytes {
                free.get_or_create(&labels).set(bytes);
            }
        }
        let mut registry = Registry::with_prefix("eyrie");
        registry.register("store_bytes", "The size of a store of this process", stored);
        registry.register("disk_free_bytes", "What is left of a SQLite store's disk", free);
        registry.register("failed_commits", "Transactions that a store has failed", failed);
        registry
    }
}

fn of_providers(server: &TokenServer) -> Registry {
    let (mut registry, gauges) =
        (Registry::with_prefix("eyrie"), Family::<[(&str, String); 1], Gauge>::default());
    for (name, is_up) in server.provider_states() {
        gauges.get_or_create(&[("provider", name)]).set(is_up.into());
    }
    registry.register(
        "provider_up",
        "Whether the identity provider answered when it was last needed",
        gauges,
    );
    registry
}

async fn stores_of(nodes: &[(BaseUrl, Node)]) -> Registry {
    let gauges = Family::<StoreLabels, Gauge>::default();
    for (url, node) in nodes {
        for (store, outcome) in node.health().await {
            gauges
                .get_or_create(&[("node", url.to_string()), ("store", store.to_owned())])
                .set(outcome.is_ok().into());
        }
    }
    let mut registry = Registry::with_prefix("eyrie");
    registry.register("store_up", "Whether a node of this process can read and write that store", gauges);
    registry
}

fn of_backups(status: &Status) -> Registry {
    let (mut registry, states) =
        (Registry::with_prefix("eyrie_backup"), Family::<[(&str, &str); 1], Gauge>::default());
    let names = [
        (None, "none"),
        (Some(Outcome::Whole), "whole"),
        (Some(Outcome::Partial), "partial"),
        (Some(Outcome::Failed), "failed"),
    ];
    for (state, name) in names {
        states
            .get_or_create(&[("state", name)])
            .set((status.last.as_ref().map(|last| last.state) == state).into());
    }
    registry.register("state", "1 for what became of the last backup", states);
    if let Some(age) = status.whole_age {
        registry.register(
            "age_seconds",
            "The time since the last whole backup was begun",
            ConstGauge::new(age),
        );
    }
    let warnings = ConstGauge::new(status.warnings.len() as i64);
    registry.register("warnings", "How many warnings the dashboard shows about backups", warnings);
    registry
}
