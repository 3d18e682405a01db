use std::sync::Arc;

use axum::Router;
use eyrie_node_assignment::{Directory, DirectoryError, Service};
use eyrie_shared::http::Limits;
use eyrie_shared::{BaseUrl, Clock, Tasks};

use crate::node_keys::NodeKeys;
use crate::sync::SyncKeys;
use crate::{DevProvider, Providers, TokenServerSettings, routes, sign_on};

/// All that the `eyrie` binary gives a token server.
pub struct TokenServerParts {
    pub settings: TokenServerSettings,
    pub providers: Providers,
    /// Only under `eyrie dev`.
    pub dev: Option<DevProvider>,
    pub directory: Directory,
    pub limits: Limits,
    pub clock: Clock,
    pub tasks: Tasks,
}

pub struct TokenServer {
    pub(crate) settings: TokenServerSettings,
    pub(crate) url: BaseUrl,
    pub(crate) providers: Providers,
    pub(crate) dev: Option<DevProvider>,
    pub(crate) directory: Directory,
    pub(crate) limits: Limits,
    pub(crate) clock: Clock,
    pub(crate) app_keys: NodeKeys,
    /// Missing while `sync-1.5` is off.
    pub(crate) sync: Option<SyncKeys>,
}

impl TokenServer {
    pub async fn open(parts: TokenServerParts) -> Result<Arc<Self>, DirectoryError> {
        let TokenServerParts { settings, mut providers, dev, directory, limits, clock, tasks } = parts;
        let url = settings.url().map_err(|error| DirectoryError::Invalid(error.0))?;
        if let Some(dev) = &dev {
            providers.add(dev.provider());
        }
        if let Some(url) = &settings.sync_node_url {
            directory.nodes.ensure_initial(url, settings.sync_node_capacity).await?;
        }
        let directory = directory.delegating_to(settings.assignment_url.clone());
        let sync = directory.settings().sync_secret.as_ref().map(|secret| SyncKeys::new(secret, &settings));
        let server = Arc::new(Self {
            settings,
            url,
            providers,
            dev,
            directory,
            limits,
            clock,
            app_keys: NodeKeys::new(Service::App),
            sync,
        });
        let changed = server.directory.users.check_providers(server.providers.facts()).await?;
        if changed.iter().any(|provider| !provider.allow_list.is_empty()) {
            sign_on::revoke_delisted(&server).await?;
        }
        for provider in changed {
            server.directory.users.record_provider(provider).await?;
        }
        for provider in server.directory.users.removed_providers(server.providers.facts()).await? {
            tracing::warn!(provider = provider.name, "signing out the users of a provider that was removed");
            sign_on::revoke_users_of(&server, &provider).await?;
            server.directory.users.record_provider(provider).await?;
        }
        if server.directory.settings().offers(Service::App) {
            sign_on::sign_out_delisted(&server).await?;
            sign_on::start_background_work(&server, &tasks);
        }
        let warming = Arc::clone(&server);
        tasks.background(async move { warming.providers.warm_up().await });
        Ok(server)
    }

    /// Each provider's name, and whether it answered when it was last needed.
    pub fn provider_states(&self) -> Vec<(String, bool)> {
        self.providers.states()
    }

    /// `more` is served beside its own routes.
    pub fn router(self: &Arc<Self>, more: Router) -> Router {
        routes::router(self, more)
    }
}
