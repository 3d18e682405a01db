//! The `/metrics` port.

use std::sync::Arc;

use axum::Router;
use axum::http::header;
use axum::routing::get;
use eyrie_backups::{Backups, Outcome, Status};
use eyrie_node::Node;
use eyrie_node_assignment::Directory;
use eyrie_shared::BaseUrl;
use eyrie_shared::http::{self, ApiError, HttpMetrics};
use prometheus_client::encoding::text;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde::Deserialize;

/// The `[metrics]` settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MetricsSettings {
    pub listen: String,
}

pub fn router(
    metrics: &HttpMetrics,
    directory: Option<(Directory, Backups)>,
    nodes: Vec<(BaseUrl, Node)>,
) -> Router {
    let mut registry = Registry::with_prefix("eyrie");
    metrics.register(&mut registry);
    let registry = Arc::new(registry);
    let scrape = async move || {
        let mut body = String::new();
        text::encode_registry(&mut body, &registry).map_err(ApiError::internal)?;
        if let Some((directory, backups)) = &directory {
            text::encode_registry(&mut body, &directory.metrics().await).map_err(ApiError::internal)?;
            if let Ok(status) = backups.status().await {
                text::encode_registry(&mut body, &of_backups(&status)).map_err(ApiError::internal)?;
            }
        }
        if !nodes.is_empty() {
            text::encode_registry(&mut body, &stores_of(&nodes).await).map_err(ApiError::internal)?;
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

async fn stores_of(nodes: &[(BaseUrl, Node)]) -> Registry {
    let gauges = Family::<[(&str, String); 2], Gauge>::default();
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
