//! Opening a node: the core, with the extensions that it runs.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use eyrie_app_common::Quotas;
use eyrie_node_core::commons::{Access, Commons, Link};
use eyrie_node_core::wiring::{AuthSettings, Callers, Leniency, Mounted, Server, ServerParts, StartError};
use eyrie_node_core::{HawkLayer, OpenError};
use eyrie_shared::db::{Database, DatabaseSettings, DbError};
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::http::{Limits, Refusals, Spool};
use eyrie_shared::settings::{self, SettingsError};
use eyrie_shared::{BaseUrl, Clock, Service, Tasks};
use eyrie_sync::{Site, SyncSettings, SyncStorage};
use serde_json::{Map, json};

use crate::extensions::{Extensions, copy_check, of_sync_node};
use crate::options::NodeOptions;
use crate::settings::NodeSettings;

/// A running node, without a port: you serve its [`router`](Node::router).
#[derive(Clone)]
pub struct Node {
    public_url: BaseUrl,
    server: Arc<Server>,
    router: Router,
    tasks: Tasks,
}

/// All that the `eyrie` binary gives a node.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct NodeParts {
    pub settings: NodeSettings,
    /// Without it, an `app-1.0` node needs its `tokenserver_url`.
    pub commons: Option<Arc<Commons>>,
    pub database: DatabaseSettings,
    pub limits: Limits,
    pub quotas: Quotas,
    pub sync: SyncSettings,
    pub extensions: Extensions,
    pub clock: Clock,
    pub tasks: Tasks,
    pub refusals: Refusals,
    /// The identity of the SQLite directory that this process serves, if any.
    pub directory_file: Option<u64>,
}

impl Node {
    /// Opens the stores, applies their migrations and starts the background work.
    ///
    /// Open your port after this returns: it waits for the next whole second, so that no request
    /// that an earlier process served can be replayed to this one.
    pub async fn open(options: NodeOptions) -> Result<Self, OpenError> {
        let (settings, commons_url, extensions) = options.parse().map_err(StartError::from)?;
        let tasks = Tasks::default();
        let opened = Self::from_parts(NodeParts {
            settings,
            commons: Some(extensions.commons(commons_url, DatabaseSettings::default(), Clock::system())),
            sync: SyncSettings::default(),
            database: DatabaseSettings::default(),
            limits: Limits::default(),
            quotas: Quotas::default(),
            extensions,
            clock: Clock::system(),
            refusals: Refusals::new(Clock::system()),
            directory_file: None,
            tasks: tasks.clone(),
        })
        .await;
        if opened.is_err() {
            tasks.stop(Duration::ZERO).await;
        }
        opened
    }

    #[doc(hidden)]
    pub async fn from_parts(parts: NodeParts) -> Result<Self, OpenError> {
        Self::start(parts).await.map_err(OpenError::from)
    }

    #[doc(hidden)]
    pub async fn status(&self) -> Result<NodeStatus, DbError> {
        self.server.status().await
    }

    #[doc(hidden)]
    pub fn shard(&self) -> &Database {
        self.server.shard()
    }

    /// Each store under its name in the heartbeat, with what keeps it from being read or written.
    #[doc(hidden)]
    pub async fn health(&self) -> Vec<(&'static str, Result<(), String>)> {
        self.server.health().await
    }

    async fn start(parts: NodeParts) -> Result<Self, StartError> {
        check_secrets(&parts.settings)?;
        let (public_url, tasks) = (parts.settings.public_url.clone(), parts.tasks.clone());
        let (server, router) = match parts.settings.service {
            Service::App => parts.start_app().await?,
            Service::Sync => parts.start_sync().await?,
        };
        Ok(Self { public_url, server, router, tasks })
    }

    /// The node's own routes: its API, its documentation, its heartbeats and the directory's calls.
    ///
    /// It answers unknown paths itself. To answer them yourself, set your fallback after merging.
    pub fn router(&self) -> Router {
        self.router.clone()
    }

    /// Authentication for routes of your own. For routes that store something, write an
    /// [`Extension`](crate::Extension) instead.
    pub fn hawk_layer(&self) -> HawkLayer {
        self.server.hawk_layer(Callers::AdmittedUsers)
    }

    /// Ends the background work.
    pub async fn stop(self) {
        self.tasks.stop(Duration::from_secs(5)).await;
    }
}

impl NodeParts {
    async fn start_app(self) -> Result<(Arc<Server>, Router), StartError> {
        let parts = self.for_server(self.extensions.of_node(&self.settings, self.quotas)?);
        let (server, routes) =
            Server::start(ServerParts { commons: Some(self.way_to_commons()?), ..parts }).await?;
        let router =
            routes.finish(&server, &self.settings.public_url, &self.settings.cors_origins, &self.limits);
        Ok((server, router))
    }

    async fn start_sync(self) -> Result<(Arc<Server>, Router), StartError> {
        let limits = self.sync.limits()?;
        let spool_folder = Spool::folder_for(&self.settings.database_url);
        let parts = self.for_server(of_sync_node(SyncStorage { limits: limits.clone(), spool_folder }));
        let parts =
            ServerParts { limits: Limits { body_bytes: limits.largest_request(), ..self.limits }, ..parts };
        let (server, routes) = Server::start(parts).await?;

        let quota =
            ("quota".to_owned(), json!({"enabled": limits.enforce_quota, "size": limits.max_quota_limit}));
        let site = Site {
            storage: routes.into_router(),
            own: server.own_routes(
                Map::from_iter([quota]),
                |(busy, idle)| json!({"active_connections": busy, "idle_connections": idle}),
            ),
            url: &self.settings.public_url,
            cors_origins: &self.settings.cors_origins,
            limits: &limits,
            clock: self.clock,
        };
        Ok((server, site.into_router()))
    }

    fn way_to_commons(&self) -> Result<Access, SettingsError> {
        let NodeSettings { tokenserver_url, public_url, secrets, .. } = self.settings.clone();
        match (&self.commons, tokenserver_url) {
            (Some(commons), _) => Ok(Access::Direct(Arc::clone(commons))),
            (None, Some(url)) => Link::new(url, public_url, secrets, self.database, self.clock.clone()).map(Access::Linked),
            (None, None) => Err(SettingsError(
                "a node needs `url` under [commons], such as \"sqlite://commons.db\", or else `node.tokenserver_url`".into(),
            )),
        }
    }

    fn for_server(&self, extensions: Vec<Mounted>) -> ServerParts {
        let NodeSettings {
            service,
            public_url,
            secrets,
            sync_secret,
            allow_unhashed_bodies,
            redis_url,
            serve_without_redis,
            database_url,
            ..
        } = self.settings.clone();
        ServerParts {
            unserved: extensions
                .iter()
                .map(|(extension, _)| extension.name())
                .filter(|name| !self.settings.serves(name))
                .collect(),
            auth: AuthSettings {
                service,
                public_url,
                secrets,
                shared_secret: sync_secret,
                leniency: (service == Service::Sync).then_some(Leniency {
                    users_path: service.users_path(),
                    path_for_expired_tokens: "info/collections",
                }),
                allow_unhashed_bodies,
                redis_url,
                serve_without_redis,
            },
            shard_url: database_url,
            commons: None,
            database: self.database,
            limits: self.limits,
            clock: self.clock.clone(),
            tasks: self.tasks.clone(),
            extensions,
            check_copy: copy_check(service),
            refusals: self.refusals.clone(),
            directory_file: self.directory_file,
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("public_url", &self.public_url.as_str()).finish_non_exhaustive()
    }
}

fn check_secrets(settings: &NodeSettings) -> Result<(), SettingsError> {
    if settings.secrets.is_empty() {
        let option = if settings.service == Service::Sync { " --service sync-1.5" } else { "" };
        let cure =
            format!("set it to what `eyrie nodes secret URL{option}` prints for this node's public_url");
        return Err(SettingsError(format!("`node.secrets` is missing; {cure}")));
    }
    settings.secrets.iter().try_for_each(|secret| settings::check_secret("node.secrets", secret))
}
