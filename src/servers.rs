//! Starting each role that the settings name, in one process.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use axum::Router;
use eyrie_edge::{EdgeParts, EdgeSettings, edge_server};
use eyrie_migrations::safety_copy;
use eyrie_node::commons::Commons;
use eyrie_node::{Node, NodeParts, NodeSettings};
use eyrie_node_assignment::{Directory, DirectorySettings, Joining, Service, assignment_server};
use eyrie_shared::http::{HttpMetrics, Listener, Refusals, Transport};
use eyrie_shared::{BaseUrl, Clock, Tasks, is_public_host};
use eyrie_tokenserver::{Apps, DevProvider, Providers, TokenServer, TokenServerParts, TokenServerSettings};

use crate::commands::leaderboards;
use crate::commons_calls::CommonsCalls;
use crate::shared_port::SharedPort;
use crate::{Settings, metrics};

/// How long requests in flight get to finish at a stop.
const GRACE: Duration = Duration::from_secs(10);

/// A Sync request may name 100 ids of 64 characters, each percent-encoded.
const LEAST_SYNC_HEADER_BYTES: usize = 24 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Serve,
    /// Adds the provider that signs in anyone.
    Dev,
}

/// The running servers of this process.
pub struct Servers {
    tasks: Tasks,
    directory: Option<Directory>,
    /// Each role's routes, so that a test can walk them.
    pub routers: Vec<(&'static str, Router)>,
}

struct Starter<'a> {
    settings: &'a Settings,
    clock: Clock,
    tasks: Tasks,
    metrics: HttpMetrics,
    transport: Transport,
    refusals: Refusals,
    routers: Vec<(&'static str, Router)>,
    shared_port: Option<Arc<SharedPort>>,
    nodes: Vec<(BaseUrl, Node)>,
    directory_file: Option<u64>,
    commons: Option<Arc<Commons>>,
    token_server: Option<Arc<TokenServer>>,
}

impl Servers {
    /// Returns once every port is open.
    pub async fn start(settings: &Settings, mode: Mode, clock: Clock) -> anyhow::Result<Self> {
        // The usual soft limit of 1,024 files is far below `[limits] connections`.
        if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let tasks = Tasks::default();
        let mut starter = Starter {
            settings,
            refusals: Refusals::new(clock.clone()),
            commons: settings.commons(clock.clone()),
            clock,
            tasks: tasks.clone(),
            metrics: HttpMetrics::default(),
            transport: settings.http.transport()?,
            routers: Vec::new(),
            shared_port: None,
            token_server: None,
            nodes: Vec::new(),
            directory_file: None,
        };
        // Boxed, since its state would take much of a caller's stack.
        match Box::pin(starter.start(mode)).await {
            Ok(directory) => Ok(Self { tasks, directory, routers: starter.routers }),
            Err(error) => {
                tasks.stop(Duration::from_secs(1)).await;
                Err(error)
            }
        }
    }

    /// The directory, if this process has opened it.
    pub fn directory(&self) -> Option<&Directory> {
        self.directory.as_ref()
    }

    /// Stops accepting, and finishes the requests in flight.
    pub async fn stop(&self) {
        self.tasks.stop(GRACE).await;
    }
}

impl Starter<'_> {
    async fn start(&mut self, mode: Mode) -> anyhow::Result<Option<Directory>> {
        let settings = self.settings;
        let providers = Providers::new(&settings.identity, &self.clock)?;
        let serves_directory = settings.tokenserver.is_some() || settings.assignment.is_some();
        let has_secret =
            |directory: &DirectorySettings| directory.offers(Service::App) || directory.offers(Service::Sync);
        ensure!(
            !serves_directory || settings.directory.as_ref().is_some_and(has_secret),
            "[directory] needs `master_secrets` for app-1.0, or for sync-1.5 `sync_secret` (SYNC_MASTER_SECRET), which the storage servers hold"
        );
        let uses_directory = settings.all_nodes().any(|node| node.capacity.is_some())
            || (settings.directory.is_some() && settings.backup.is_some())
            || (settings.directory.is_some()
                && settings.edge.as_ref().is_some_and(|edge| edge.app_secret.is_none()));
        let directory = if serves_directory || uses_directory {
            Some(settings.open_directory(self.clock.clone()).await?)
        } else {
            None
        };

        self.directory_file = directory
            .as_ref()
            .filter(|_| serves_directory)
            .and_then(|directory| directory.store.file_identity());

        let backups = settings.backups(directory.as_ref(), self.clock.clone())?;

        // Nodes come first: a recovery needs them, and no token should name one that is not up.
        self.start_nodes(directory.as_ref()).await?;
        if let Some(directory) = directory.as_ref().filter(|_| serves_directory) {
            directory.start_background_work(&self.tasks).await;
            if directory.settings().offers(Service::Sync) {
                directory.sync.start_saving_refusals(&self.refusals, &self.tasks);
            }
            if let Some(assignment) = &settings.assignment {
                let (host, _) = assignment.listen.trim().rsplit_once(':').unwrap_or_default();
                ensure!(
                    assignment.allow_plain_http || settings.http.has_tls() || !is_public_host(host),
                    "the dashboard would listen on {} without TLS, where its token can be read on the way; give `assignment.listen` a private address, turn TLS on under [http], or set `assignment.allow_plain_http = true`",
                    assignment.listen
                );
                let boards =
                    leaderboards::operator(self.commons.clone(), Some(directory.clone()), self.clock.clone())
                        .routes();
                let router = assignment_server(
                    assignment,
                    directory.clone(),
                    settings.tokenserver.as_ref().map(TokenServerSettings::url).transpose()?,
                    boards.merge(backups.routes(settings.limits.http, &self.tasks)),
                    settings.limits.http,
                    &self.tasks,
                );
                self.serve("assignment", &assignment.listen, router).await?;
            }
            if let Some(tokenserver) = &settings.tokenserver {
                if settings.assignment.is_none() && tokenserver.assignment_url.is_none() {
                    directory.nodes.start_default_probes(&self.tasks);
                }
                self.start_token_server(tokenserver, providers, directory, mode).await?;
            }
        }
        if let Some(edge) = &settings.edge {
            self.start_edge(edge, directory.as_ref()).await?;
        }
        backups.start_schedule(&self.tasks);
        self.start_sweeping_safety_copies();
        if let Some(metrics) = &settings.metrics {
            let sources = metrics::Sources {
                directory: directory.clone().map(|directory| (directory, backups)),
                commons: self.commons.clone(),
                token_server: self.token_server.clone(),
                nodes: self.nodes.clone(),
            };
            let router = metrics::router(&self.metrics, sources);
            Listener::bind(&metrics.listen).await?.serve(
                router,
                settings.limits.http,
                Transport::default(),
                None,
                &self.tasks,
            );
        }
        Ok(directory)
    }

    fn start_sweeping_safety_copies(&self) {
        let (stores, pause) = (self.settings.stores(), Duration::from_secs(3600));
        self.tasks.repeat(
            "deleting old copies from before an upgrade",
            pause,
            &stores,
            |stores| async move {
                stores.iter().filter_map(|store| store.url.file()).try_for_each(safety_copy::sweep)
            },
        );
    }

    async fn start_nodes(&mut self, directory: Option<&Directory>) -> anyhow::Result<()> {
        // All at once, as each may wait up to a second.
        let opening: Vec<_> = self
            .settings
            .all_nodes()
            .filter(|node| !node.open_on_demand)
            .map(|node| (node, tokio::spawn(Node::from_parts(self.node_parts(node)))))
            .collect();
        // All are checked before any serves or is registered.
        let mut checked = Vec::new();
        for (settings, node) in opening {
            let failure = || format!("cannot start the node {}", settings.public_url);
            let node = node.await?.with_context(failure)?;
            let mut registration = None;
            if let Some(directory) = directory {
                let status = node.status().await.with_context(failure)?;
                let prepared = directory.nodes.prepare_registration(
                    settings.service,
                    &settings.public_url,
                    status,
                    settings.capacity,
                );
                registration = Some(prepared.await.with_context(failure)?);
            }
            checked.push((settings, node, registration));
        }
        for (settings, node, registration) in checked {
            self.nodes.push((settings.public_url.clone(), node.clone()));
            if self.settings.shares_port(settings) {
                self.open_shared_port(settings, Some(node.router())).await?;
            } else {
                self.serve("node", &settings.listen, node.router()).await?;
            }
            if let Some(registration) = registration {
                registration.complete().await?;
            }
        }
        for settings in self.settings.all_nodes().filter(|node| node.open_on_demand) {
            self.open_shared_port(settings, None).await?;
        }
        Ok(())
    }

    async fn open_shared_port(
        &mut self,
        settings: &NodeSettings,
        node: Option<Router>,
    ) -> anyhow::Result<()> {
        let port = SharedPort::new(self.node_parts(settings), node);
        self.serve("tokenserver", &settings.listen, port.router()).await?;
        self.shared_port = Some(port);
        Ok(())
    }

    fn node_parts(&self, node: &NodeSettings) -> NodeParts {
        NodeParts {
            settings: self.settings.with_secrets(node),
            commons: self.commons.clone(),
            sync: self.settings.sync.clone(),
            refusals: self.refusals.clone(),
            directory_file: self.directory_file,
            database: self.settings.database,
            quotas: self.settings.limits.quotas,
            extensions: self.settings.extensions.clone(),
            limits: self.settings.limits.http,
            clock: self.clock.clone(),
            tasks: self.tasks.clone(),
        }
    }

    async fn start_token_server(
        &mut self,
        settings: &TokenServerSettings,
        providers: Providers,
        directory: &Directory,
        mode: Mode,
    ) -> anyhow::Result<()> {
        let dev_secret = directory.settings().master_secrets.first().filter(|_| mode == Mode::Dev);
        if let Some(commons) = &self.commons {
            commons.start(&self.tasks).await.context("cannot open the commons")?;
        }
        let commons_calls = CommonsCalls {
            directory: directory.clone(),
            commons: self.commons.clone(),
            limits: self.settings.limits.http,
            tasks: self.tasks.clone(),
        };
        let joining = Joining {
            directory: directory.clone(),
            limits: self.settings.limits.http,
            app_settings: match self.commons {
                Some(_) => Ok(self.settings.for_joined_nodes(Service::App)?),
                None => {
                    Err("the token server's settings need [commons], which a joined node reaches through it"
                        .into())
                }
            },
            sync_settings: self.settings.for_joined_nodes(Service::Sync)?,
        };
        let server = TokenServer::open(TokenServerParts {
            settings: settings.clone(),
            providers,
            dev: dev_secret.map(|secret| DevProvider::new(secret, self.clock.clone())).transpose()?,
            directory: directory.clone(),
            limits: self.settings.limits.http,
            clock: self.clock.clone(),
            tasks: self.tasks.clone(),
        });
        let router =
            self.token_server.insert(server.await?).router(commons_calls.routes().merge(joining.routes()));
        let Some(port) = &self.shared_port else {
            return self.serve("tokenserver", &settings.listen, router).await;
        };
        port.add_token_server(router);
        Ok(())
    }

    async fn start_edge(
        &mut self,
        settings: &EdgeSettings,
        directory: Option<&Directory>,
    ) -> anyhow::Result<()> {
        let own_token_server =
            self.settings.tokenserver.as_ref().map(TokenServerSettings::url).transpose()?;
        let token_server = settings
            .tokenserver_url
            .clone()
            .or(own_token_server)
            .context("[edge] needs `tokenserver_url`")?;
        let app_secret = match (&settings.app_secret, directory) {
            (Some(secret), _) => secret.clone(),
            (None, Some(directory)) => {
                Apps(directory).ensure_edge(&settings.url()?).await.context("cannot register the edge")?
            }
            (None, None) => bail!(
                "[edge] needs `app_secret`, from `eyrie apps add edge --url {} --may-use app-1.0`",
                settings.url()?
            ),
        };
        let parts = EdgeParts {
            settings: settings.clone(),
            token_server,
            app_secret,
            limits: self.settings.limits.http,
            clock: self.clock.clone(),
        };
        self.serve("edge", &settings.listen, edge_server(parts)?).await
    }

    async fn serve(&mut self, role: &'static str, listen: &str, router: Router) -> anyhow::Result<()> {
        let listener = Listener::bind(listen).await?;
        let metrics = self.settings.metrics.as_ref().map(|_| self.metrics.of_port(role, listen));
        self.routers.push((role, router.clone()));
        let mut limits = self.settings.limits.http;
        let stores_sync =
            self.settings.all_nodes().any(|node| node.service == Service::Sync && node.listen == listen);
        let issues_sync = role == "tokenserver"
            && self.settings.directory.as_ref().is_some_and(|directory| directory.offers(Service::Sync));
        let router = if stores_sync || issues_sync { self.refusals.watch(router) } else { router };
        if stores_sync {
            limits.header_bytes = limits.header_bytes.max(LEAST_SYNC_HEADER_BYTES);
        }
        listener.serve(router, limits, self.transport.clone(), metrics, &self.tasks);
        tracing::info!(role, listen, "listening");
        Ok(())
    }
}
