//! The node's routes, put together.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::routing::MethodRouter;
use eyrie_shared::http::{self, Limits};
use eyrie_shared::{BaseUrl, Service, pages};
use serde_json::{Map, Value, json};

use super::openapi::Document;
use super::{Server, account, internal};
use crate::auth::{Callers, HawkLayer};

pub struct Routes {
    service: Service,
    router: Router,
    document: Document,
    /// Whose each first segment of a path is.
    owners: HashMap<String, &'static str>,
}

impl Routes {
    pub(super) fn new(service: Service) -> Self {
        let own: &[&str] = if service == Service::App { &["", "export"] } else { &[] };
        Self {
            service,
            router: Router::new(),
            document: Document::default(),
            owners: own.iter().map(|segment| ((*segment).to_owned(), "eyrie")).collect(),
        }
    }

    /// Adds one extension's routes, behind `layer`.
    pub(super) fn add(
        &mut self,
        extension: &'static str,
        routes: Vec<(String, MethodRouter)>,
        documents: Vec<serde_json::Result<Value>>,
        layer: HawkLayer,
    ) -> Result<(), String> {
        for (path, handlers) in routes {
            let first = path.strip_prefix('/').and_then(|path| path.split('/').next());
            let first = first.filter(|first| !first.is_empty() && !first.contains('{'));
            let first = first.or(path.is_empty().then_some("")).ok_or_else(|| {
                format!("the path {path:?} must start with a fixed segment, such as /{extension}")
            })?;
            let owner = *self.owners.entry(first.to_owned()).or_insert(extension);
            if owner != extension {
                return Err(format!("the paths below /{first} belong to `{owner}`"));
            }
            let route = Router::new()
                .route(&format!("{}{{uid}}{path}", self.service.users_path()), handlers)
                .route_layer(layer.clone());
            self.router = std::mem::take(&mut self.router).merge(route);
        }
        for document in documents {
            self.document
                .add(document.map_err(|error| format!("its OpenAPI document is not JSON: {error}"))?);
        }
        Ok(())
    }

    /// The extensions' routes alone.
    pub fn into_router(self) -> Router {
        self.router
    }

    /// All that an `app-1.0` node serves.
    pub fn finish(
        self,
        server: &Arc<Server>,
        url: &BaseUrl,
        cors_origins: &[String],
        limits: &Limits,
    ) -> Router {
        let account = Router::from(account::routes()).route_layer(server.hawk_layer(Callers::Users));
        let routes = (self.router.merge(account.with_state(Arc::clone(server))))
            .merge(server.own_routes(Map::new(), |_| json!({})))
            .merge(http::limit_anonymous(pages::docs_routes(&self.document.finish(url)), limits));
        http::mount(routes, Some(url)).layer(http::cors(cors_origins))
    }
}

impl Server {
    /// The directory's calls and the heartbeats. `more` is added to the heartbeat, and `load` gives the body
    /// for load balancers from the numbers of busy and of idle connections.
    pub fn own_routes(
        self: &Arc<Self>,
        more: Map<String, Value>,
        load: fn((usize, usize)) -> Value,
    ) -> Router {
        let (checked, shard) = (Arc::clone(self), self.stores.shard.clone());
        let health = http::health_routes_showing(
            move || {
                let server = Arc::clone(&checked);
                async move { server.health().await }
            },
            more,
            move || load(shard.pool_load()),
        );
        internal::routes()
            .route_layer(self.hawk_layer(Callers::Directory))
            .with_state(Arc::clone(self))
            .merge(health)
    }
}
