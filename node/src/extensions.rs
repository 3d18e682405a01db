//! Which extensions a node runs: the built-in apps, and then those of the binary's author.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use eyrie_app_common::Quotas;
use eyrie_leaderboards::Leaderboards;
use eyrie_migrations::{History, StoreKind};
use eyrie_node_core::commons::Commons;
use eyrie_node_core::wiring::{
    Answers, Archive, Callers, CopyCheck, Mounted, REMOVALS, StartError, history, open_catalog,
};
use eyrie_node_core::{Extension, OpenError};
use eyrie_records::{Preferences, RecordsApi};
use eyrie_records_engine::Records;
use eyrie_sample_apps::{Collections, Devices, Game, PushWebhook};
use eyrie_shared::db::{Database, DatabaseSettings, DatabaseUrl};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Clock, Service};
use eyrie_sync::SyncStorage;

use crate::settings::NodeSettings;

/// Members of the export, and names that are kept for Eyrie's own apps.
const RESERVED_NAMES: [&str; 7] =
    ["eyrie", "uid", "installations", "subscriptions", "records", "leaderboards", "sync"];

/// The extensions that a binary adds to the built-in ones of `app-1.0`.
#[derive(Clone, Default)]
pub struct Extensions(Vec<Arc<dyn Extension>>);

#[allow(missing_docs)]
impl Extensions {
    pub fn add(&mut self, extension: Arc<dyn Extension>) {
        self.0.push(extension);
    }

    /// The migrations of each extension of a service, the built-in ones included.
    pub fn histories(&self, service: Service) -> Vec<History> {
        self.all(service).iter().map(|extension| history(&**extension)).collect()
    }

    /// Migrates a store, and gives the number of migrations that it took.
    ///
    /// A shard also records the tables of users' rows at once. An older node that is still running then
    /// refuses a move that would leave out what a migration has added.
    pub async fn migrate(
        &self,
        service: Service,
        store: StoreKind,
        database: &Database,
    ) -> Result<usize, OpenError> {
        let applied =
            store.migrate_with(&self.histories(service), database).await.map_err(StartError::from)?;
        if store == StoreKind::Shard {
            open_catalog(database, self.all(service).iter().map(|extension| &**extension)).await?;
        }
        Ok(applied)
    }

    /// Opens a copy of a backup's shard as the source of moves.
    pub fn open_archive(&self, service: Service, file: &std::path::Path) -> Result<Archive, OpenError> {
        let all = self.all(service);
        Ok(Archive::open(file, &all.iter().map(|extension| &**extension).collect::<Vec<_>>())?)
    }

    /// A process's one handle to the commons. It is opened at its first use.
    pub fn commons(&self, url: DatabaseUrl, settings: DatabaseSettings, clock: Clock) -> Arc<Commons> {
        let duties = self.all(Service::App).into_iter().filter_map(|extension| extension.commons_duties());
        Commons::new(url, settings, self.histories(Service::App), duties, clock)
    }

    /// Refuses names that are malformed or taken, before any is stored.
    pub fn check(&self) -> Result<(), SettingsError> {
        let is_plain = |name: &str, longest| {
            (1..=longest).contains(&name.len())
                && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        };
        let mut names = HashSet::from(RESERVED_NAMES);
        let mut tables = HashSet::from(["gates", "shard", "idempotency_keys", REMOVALS].map(str::to_owned));
        names.extend(built_in(Quotas::default(), None).iter().map(|(extension, _)| extension.name()));
        tables.extend(user_tables());
        for extension in &self.0 {
            let name = extension.name();
            let refuse = |why: String| Err(SettingsError(format!("the extension {name:?} {why}")));
            if !is_plain(name, 32) {
                return refuse("needs a name of 1 to 32 characters from a-z, 0-9 and `_`".into());
            }
            if !names.insert(name) {
                return refuse("has a name that is taken".into());
            }
            for table in extension.tables().iter().map(|table| table.name().to_owned()) {
                if !is_plain(&table, 64) || table.starts_with("eyrie_") || !tables.insert(table.clone()) {
                    return refuse(format!(
                        "cannot have the table {table:?}: choose a name of its own, from a-z, 0-9 and `_`, that does not start with `eyrie_`"
                    ));
                }
            }
        }
        Ok(())
    }

    /// All that an `app-1.0` node with these settings runs, each with who may call its routes.
    pub(crate) fn of_node(
        &self,
        settings: &NodeSettings,
        quotas: Quotas,
    ) -> Result<Vec<Mounted>, SettingsError> {
        self.check()?;
        let webhook = settings
            .push_webhook_url
            .as_ref()
            .map(|url| PushWebhook::new(url, settings.push_webhook_secret.clone()));
        let mut all = built_in(quotas, webhook.transpose()?);
        all.extend(self.0.iter().map(|extension| (Arc::clone(extension), Callers::Users)));
        if !settings.ninecards_auth {
            all.iter_mut().for_each(|(_, callers)| *callers = Callers::Users);
        }
        Ok(all)
    }

    fn all(&self, service: Service) -> Vec<Arc<dyn Extension>> {
        if service == Service::Sync {
            return of_sync_node(SyncStorage::default())
                .into_iter()
                .map(|(extension, _)| extension)
                .collect();
        }
        built_in(Quotas::default(), None)
            .into_iter()
            .map(|(extension, _)| extension)
            .chain(self.0.clone())
            .collect()
    }
}

impl fmt::Debug for Extensions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|extension| extension.name())).finish()
    }
}

/// The names of the built-in tables that move with an `app-1.0` user.
pub fn user_tables() -> Vec<String> {
    let tables = Extensions::default().all(Service::App).into_iter().flat_map(|extension| extension.tables());
    tables.map(|table| table.name().to_owned()).chain([REMOVALS.to_owned()]).collect()
}

/// What a shard of this service must pass before Eyrie's tables alone are copied from it.
pub fn copy_check(service: Service) -> CopyCheck {
    match service {
        Service::App => |_| Ok(()),
        Service::Sync => eyrie_sync::mozilla::refuse_unfinished_takeover,
    }
}

/// A binary's own extensions are for `app-1.0`, so a `sync-1.5` node runs only these.
pub(crate) fn of_sync_node(storage: SyncStorage) -> Vec<Mounted> {
    vec![(Arc::new(Records), Callers::Users), (Arc::new(storage), Callers::Users)]
}

fn built_in(quotas: Quotas, webhook: Option<PushWebhook>) -> Vec<Mounted> {
    vec![
        (Arc::new(Answers), Callers::Users),
        (Arc::new(Game), Callers::Users),
        (Arc::new(Preferences { quotas }), Callers::Users),
        (Arc::new(Devices { quotas }), Callers::UsersWithNineCards),
        (Arc::new(Collections { quotas, webhook }), Callers::UsersWithNineCards),
        (Arc::new(RecordsApi { quotas }), Callers::Users),
        (Arc::new(Records), Callers::Users),
        (Arc::new(Leaderboards), Callers::Users),
    ]
}
