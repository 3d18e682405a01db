//! A node's core at work: it starts the extensions, and serves their routes beside its own.

mod account;
mod archive;
mod call;
mod copy_calls;
mod dropping;
mod erasure;
mod gate_calls;
mod health;
mod internal;
mod openapi;
mod restores;
mod routes;
mod snapshots;

use std::sync::Arc;
use std::time::Duration;

use eyrie_migrations::{History, MigrationError, StoreKind};
use eyrie_shared::db::{Database, DatabaseSettings, DatabaseUrl, DbError};
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::http::{Limits, Refusals, Spool};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Clock, Tasks};

use crate::auth::{AuthSettings, Callers, HawkLayer, Verifier};
use crate::commons::Access;
use crate::error::Error;
use crate::extension::{self, Event, Extension, Job, Registrations};
use crate::gate;
use crate::stores::Stores;
use crate::user_data::{Catalog, CatalogError, Declaration};
pub use archive::Archive;
use routes::Routes;
pub use snapshots::CopyCheck;

/// An extension, and who may call its routes.
pub type Mounted = (Arc<dyn Extension>, Callers);

#[doc(hidden)]
pub struct ServerParts {
    pub auth: AuthSettings,
    pub shard_url: DatabaseUrl,
    pub commons: Option<Access>,
    pub database: DatabaseSettings,
    pub limits: Limits,
    pub clock: Clock,
    pub tasks: Tasks,
    pub refusals: Refusals,
    pub directory_file: Option<u64>,
    pub extensions: Vec<Mounted>,
    /// Those of them whose routes are left out. Their users' rows still move, and are exported and erased.
    pub unserved: Vec<&'static str>,
    pub check_copy: CopyCheck,
}

#[doc(hidden)]
pub struct Server {
    stores: Arc<Stores>,
    catalog: Catalog,
    verifier: Arc<Verifier>,
    clock: Clock,
    /// What the extensions asked to be called for. Their routes and jobs have been taken out.
    hooks: Registrations,
    histories: Vec<History>,
    check_copy: CopyCheck,
    refusals: Refusals,
    /// The identity of the SQLite directory that this process serves, if any. The node obeys no other.
    directory_file: Option<u64>,
    /// For large exports.
    spool: Spool,
    write_fault: health::WriteFault,
}

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct OpenError(StartError);

#[doc(hidden)]
impl From<StartError> for OpenError {
    fn from(error: StartError) -> Self {
        Self(error)
    }
}

#[derive(Debug, thiserror::Error)]
#[doc(hidden)]
pub enum StartError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    Store(#[from] MigrationError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Database(#[from] DbError),
    #[error(
        "the extension `{0}` has tables of its own in the commons, so this node needs `url` under [commons]"
    )]
    NeedsCommons(&'static str),
    #[error("cannot finish the restore: {0}")]
    Restore(Error),
    #[error("the extension `{0}` cannot start: {1}")]
    Extension(&'static str, String),
}

#[doc(hidden)]
impl Server {
    /// Gives the server and its routes once it is safe to open the port.
    pub async fn start(parts: ServerParts) -> Result<(Arc<Self>, Routes), StartError> {
        let ServerParts {
            auth,
            shard_url,
            commons,
            database,
            limits,
            clock,
            tasks,
            extensions,
            unserved,
            refusals,
            directory_file,
            check_copy,
        } = parts;
        let started = clock.seconds();
        let histories: Vec<History> =
            extensions.iter().map(|(extension, _)| extension::history(&**extension)).collect();
        let is_linked = matches!(commons, Some(Access::Linked(_)));
        for ((extension, _), history) in extensions.iter().zip(&histories) {
            if is_linked && history.version(StoreKind::Commons) > 0 && extension.commons_duties().is_none() {
                return Err(StartError::NeedsCommons(extension.name()));
            }
        }
        let stores =
            Arc::new(Stores::open(shard_url, commons, database, &histories, clock.millis(), &tasks).await?);
        let catalog =
            open_catalog(&stores.shard, extensions.iter().map(|(extension, _)| &**extension)).await?;
        // An earlier process may have served requests up to this second, and their nonces went with it.
        // Those of a lenient node are in the shard.
        let first_second = started + i64::from(stores.used_before && auth.leniency.is_none());
        let verifier =
            Verifier::start::<StartError>(&auth, first_second, &stores, limits, clock.clone(), &tasks)
                .await?;

        let (mut routes, mut hooks, mut jobs) =
            (Routes::new(auth.service), Registrations::default(), Vec::new());
        for (extension, callers) in &extensions {
            let failed = |why: String| StartError::Extension(extension.name(), why);
            let mut added = Registrations::of(&**extension, &stores, limits, &clock, &tasks)
                .map_err(|error| failed(error.to_string()))?;
            if is_linked && added.commons.touch_users() {
                return Err(StartError::NeedsCommons(extension.name()));
            }
            if unserved.contains(&extension.name()) {
                added.routes.clear();
                added.documents.retain(|document| {
                    document.as_ref().is_ok_and(|document| document.get("paths").is_none())
                });
            }
            let layer = HawkLayer::new(&verifier, &stores.shard, *callers);
            routes.add(extension.name(), added.routes, added.documents, layer).map_err(failed)?;
            jobs.extend(added.jobs);
            hooks.shard_exporters.extend(added.shard_exporters);
            hooks.commons.add(added.commons);
            hooks.move_preparers.extend(added.move_preparers);
            hooks.restorers.extend(added.restorers);
            hooks.notice_handlers.extend(added.notice_handlers);
            hooks.gauges.extend(added.gauges);
            hooks.viewer = hooks.viewer.or(added.viewer);
            hooks.listeners.extend(added.listeners);
        }
        let server = Arc::new(Self {
            spool: Spool::new(Spool::folder_for(stores.shard.url())),
            stores,
            catalog,
            verifier,
            clock,
            hooks,
            histories,
            check_copy,
            refusals,
            directory_file,
            write_fault: health::WriteFault::default(),
        });
        server.follow_restores(&tasks).await.map_err(StartError::Restore)?;

        server.start_checking_writes(&tasks);
        jobs.extend([server.dropping(), server.resuming_erasures()]);
        Job::start_all(jobs, &server.stores, &tasks).await;

        let wait = (first_second * 1000 - server.clock.millis()).clamp(0, 1000);
        tokio::time::sleep(Duration::from_millis(wait.unsigned_abs())).await;
        Ok((server, routes))
    }

    pub fn shard(&self) -> &Database {
        &self.stores.shard
    }

    pub fn hawk_layer(&self, callers: Callers) -> HawkLayer {
        HawkLayer::new(&self.verifier, &self.stores.shard, callers)
    }

    pub async fn status(&self) -> Result<NodeStatus, DbError> {
        Ok(NodeStatus {
            shard_id: self.stores.shard_id.clone(),
            last_uid: self.stores.shard.read(|conn| gate::last_uid(conn).map_err(DbError::from)).await?,
            time: self.clock.millis(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            protocol: eyrie_shared::PROTOCOL,
            problem: self.shard_fault().map(|fault| fault.to_string()),
            commons_id: self.stores.commons.as_ref().and_then(|commons| commons.news().id),
        })
    }

    async fn announce(&self, event: Event) -> Result<(), Error> {
        for listener in &self.hooks.listeners {
            listener(event).await?;
        }
        Ok(())
    }
}

/// Checks the extensions' tables against the shard, and records them there.
pub fn open_catalog<'a>(
    shard: &Database,
    extensions: impl Iterator<Item = &'a dyn Extension>,
) -> impl Future<Output = Result<Catalog, StartError>> {
    let declarations: Vec<_> = extensions.map(declaration).collect();
    async move { Ok(shard.write(0, move |conn| Catalog::open(conn, &declarations)).await?) }
}

fn declaration(extension: &dyn Extension) -> Declaration {
    let history = extension::history(extension);
    let mut created = history.tables_named(StoreKind::Shard);
    created.retain(|table| {
        !table.starts_with("eyrie_") && !extension.unowned_tables().contains(&table.as_str())
    });
    Declaration {
        extension: extension.name(),
        version: history.version(StoreKind::Shard),
        tables: extension.tables(),
        created,
    }
}
