//! Prometheus metrics. They are served on a port of their own, never on a public one.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

/// The `status` of an error reply, for the metrics to count, and for a protocol with bodies of its own.
#[derive(Clone)]
pub struct ErrorStatus(pub Cow<'static, str>);

/// In a reply's extensions: its request waited for a change, so its time says nothing of the server's speed.
#[derive(Clone, Copy)]
pub struct Waited;

/// What this process has served. A scrape may name each family only once, so the ports share them.
pub struct HttpMetrics {
    requests: Family<Outcome, Counter>,
    seconds: Family<Port, Histogram>,
    connections: Family<Port, Gauge>,
}

/// What one port has served.
#[derive(Clone)]
pub struct PortMetrics {
    port: Port,
    requests: Family<Outcome, Counter>,
    seconds: Histogram,
    pub(super) connections: Gauge,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Port {
    role: &'static str,
    listen: Arc<String>,
}

/// No label comes from the caller, so their number is bounded.
#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Outcome {
    role: &'static str,
    listen: Arc<String>,
    code: u16,
    status: Cow<'static, str>,
}

impl Default for HttpMetrics {
    fn default() -> Self {
        Self {
            requests: Family::default(),
            seconds: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_25, 2.0, 16))),
            connections: Family::default(),
        }
    }
}

impl HttpMetrics {
    pub fn register(&self, registry: &mut Registry) {
        registry.register("http_requests", "Requests, by HTTP code and error status", self.requests.clone());
        registry.register("http_request_duration_seconds", "Time to answer", self.seconds.clone());
        registry.register("http_connections", "Open connections", self.connections.clone());
    }

    pub fn of_port(&self, role: &'static str, listen: &str) -> PortMetrics {
        let port = Port { role, listen: Arc::new(listen.to_owned()) };
        PortMetrics {
            requests: self.requests.clone(),
            seconds: self.seconds.get_or_create_owned(&port),
            connections: self.connections.get_or_create_owned(&port),
            port,
        }
    }
}

impl PortMetrics {
    pub(super) fn observe(&self, response: &Response, elapsed: Duration) {
        let status =
            response.extensions().get().map(|ErrorStatus(status)| status.clone()).unwrap_or_default();
        let Port { role, listen } = self.port.clone();
        self.requests
            .get_or_create(&Outcome { role, listen, code: response.status().as_u16(), status })
            .inc();
        if response.extensions().get::<Waited>().is_none() {
            self.seconds.observe(elapsed.as_secs_f64());
        }
    }
}
