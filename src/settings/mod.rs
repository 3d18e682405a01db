//! The settings file as a whole. Each section's own keys are declared by the crate that uses them.

mod for_joined_nodes;
pub mod likely_mistakes;
mod mozilla;
mod secret_files;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use eyrie_app_common::Quotas;
use eyrie_backups::{BackupSettings, Backups, OwnStore};
use eyrie_edge::EdgeSettings;
use eyrie_migrations::StoreKind;
use eyrie_node::commons::Commons;
use eyrie_node::{Extensions, NodeSettings};
use eyrie_node_assignment::{AssignmentSettings, Directory, DirectorySettings, Service};
use eyrie_shared::db::{Database, DatabaseSettings, DatabaseUrl};
use eyrie_shared::http::{HttpSettings, Limits};
use eyrie_shared::{BaseUrl, Clock, keys, settings};
use eyrie_sync::SyncSettings;
use eyrie_tokenserver::{IdentitySettings, TokenServerSettings};
use serde::Deserialize;

use crate::logging::LogSettings;
use crate::metrics::MetricsSettings;

pub const DEFAULT_FILE: &str = "eyrie.toml";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub directory: Option<DirectorySettings>,
    pub commons: Option<CommonsSettings>,
    pub tokenserver: Option<TokenServerSettings>,
    pub identity: Vec<IdentitySettings>,
    pub node: Option<NodeSettings>,
    /// More nodes in the same process.
    pub nodes: Vec<NodeSettings>,
    pub sync: SyncSettings,
    pub assignment: Option<AssignmentSettings>,
    pub edge: Option<EdgeSettings>,
    pub metrics: Option<MetricsSettings>,
    pub backup: Option<BackupSettings>,
    pub database: DatabaseSettings,
    pub http: HttpSettings,
    pub limits: LimitSettings,
    pub log: LogSettings,
    /// For the log, which cannot start until the settings are read.
    #[serde(skip)]
    pub warnings: Vec<String>,
    /// For `doctor`: the settings file if it has any, and the files that it names.
    #[serde(skip)]
    pub files_with_secrets: Vec<PathBuf>,
    /// Where relative paths start.
    #[serde(skip)]
    pub folder: PathBuf,
    /// From the binary, and not from the file.
    #[serde(skip)]
    pub extensions: Extensions,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CommonsSettings {
    pub url: DatabaseUrl,
}

/// The `[limits]` section.
#[derive(Clone, Copy, Debug, Default)]
pub struct LimitSettings {
    pub http: Limits,
    pub quotas: Quotas,
}

impl<'de> Deserialize<'de> for LimitSettings {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        settings::split_section(deserializer).map(|(http, quotas)| Self { http, quotas })
    }
}

impl Settings {
    /// Reads `file`, or else the default file if there is one, and the process's environment.
    pub fn load(file: Option<&Path>) -> anyhow::Result<Self> {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let default = Some(Path::new(DEFAULT_FILE)).filter(|default| default.exists());
        Self::read(file.or(default), &variables.collect::<Vec<_>>())
    }

    pub fn read(file: Option<&Path>, environment: &[(String, String)]) -> anyhow::Result<Self> {
        let text = file.map(settings::read_text).transpose()?.unwrap_or_default();
        let folder = file.and_then(Path::parent).map(PathBuf::from).unwrap_or_default();
        let overridden = environment
            .iter()
            .any(|(name, _)| settings::overridden_key(name).is_some() || name.starts_with("SYNC_"));
        Self::parse(&text, file, &folder, environment).with_context(|| match (file, overridden) {
            (Some(file), true) => format!("in {} or the environment", file.display()),
            (Some(file), false) => format!("in {}", file.display()),
            (None, _) => "in the environment".to_owned(),
        })
    }

    fn parse(
        text: &str,
        file: Option<&Path>,
        folder: &Path,
        environment: &[(String, String)],
    ) -> anyhow::Result<Self> {
        let table = settings::parse_toml(text)?;
        let mut files_with_secrets =
            Vec::from_iter(file.filter(|_| secret_files::has_secret(&table)).map(Path::to_owned));
        let (mut table, warnings) = mozilla::translate_if_theirs(table, environment)?;
        secret_files::read_into_table(&mut table, folder, &mut files_with_secrets)?;
        let environment = &secret_files::read_into_environment(environment, folder, &mut files_with_secrets)?;
        let mut settings = Self {
            warnings,
            files_with_secrets,
            folder: folder.to_owned(),
            ..settings::resolve(&table, &spread_over_nodes(&table, environment))?
        };
        settings.warnings.extend(environment.iter().filter_map(|(name, _)| misspelled(name)));
        settings.anchor(folder);
        settings.default_to_https()?;
        settings.note_local_nodes();
        settings.check()?;
        settings.check_site_folder(folder)?;
        Ok(settings)
    }

    pub fn all_nodes(&self) -> impl Iterator<Item = &NodeSettings> {
        self.node.iter().chain(&self.nodes)
    }

    /// The node that a command is about: the only one, or the one that `--node` names.
    pub fn one_node(
        &self,
        service: Option<Service>,
        url: Option<&eyrie_shared::BaseUrl>,
    ) -> anyhow::Result<&NodeSettings> {
        let fits = |node: &&NodeSettings| {
            service.is_none_or(|service| service == node.service)
                && url.is_none_or(|url| *url == node.public_url)
        };
        let kind = service.map_or_else(|| "node".to_owned(), |service| format!("{service} node"));
        match (&self.all_nodes().filter(fits).collect::<Vec<_>>()[..], url) {
            ([node], _) => Ok(node),
            ([], Some(url)) => anyhow::bail!("the settings have no {kind} whose `public_url` is {url}"),
            ([], None) => anyhow::bail!("the settings have no {kind}"),
            _ => anyhow::bail!("the settings have more than one {kind}; name one with --node"),
        }
    }

    /// Whether the node is served on the token server's port.
    pub fn shares_port(&self, node: &NodeSettings) -> bool {
        self.tokenserver.as_ref().is_some_and(|server| server.listen.trim() == node.listen.trim())
    }

    /// A node's settings, with the secrets that it leaves to the rest of the file.
    pub fn with_secrets(&self, node: &NodeSettings) -> NodeSettings {
        let (mut node, directory) = (node.clone(), self.directory.as_ref());
        if node.service == Service::Sync && node.sync_secret.is_none() {
            node.sync_secret = directory.and_then(|directory| directory.sync_secret.clone());
        }
        if node.secrets.is_empty() {
            node.secrets = match &node.sync_secret {
                Some(secret) => vec![keys::sync_node_secret(secret, &node.public_url)],
                None => directory
                    .map(|directory| directory.node_secrets(node.service, &node.public_url))
                    .unwrap_or_default(),
            };
        }
        node
    }

    /// A shard that is opened on demand may be another server's database, which no command should touch.
    pub fn stores(&self) -> Vec<OwnStore> {
        let is_ours = |store: &OwnStore| !store.is_optional || store.url.file().is_some_and(Path::exists);
        self.possible_stores().filter(is_ours).collect()
    }

    fn possible_stores(&self) -> impl Iterator<Item = OwnStore> {
        let store = |kind, url: &DatabaseUrl| OwnStore {
            kind,
            service: Service::App,
            node: None,
            url: url.clone(),
            is_optional: false,
        };
        let shards = self.all_nodes().map(move |node| OwnStore {
            service: node.service,
            node: Some(node.public_url.to_string()),
            is_optional: node.open_on_demand,
            ..store(StoreKind::Shard, &node.database_url)
        });
        (self.directory.iter().map(move |directory| store(StoreKind::Directory, &directory.url)))
            .chain(self.commons.iter().map(move |commons| store(StoreKind::Commons, &commons.url)))
            .chain(shards)
    }

    /// Without `directory`, it has a handle of its own that has opened nothing yet.
    pub fn backups(&self, directory: Option<&Directory>, clock: Clock) -> anyhow::Result<Backups> {
        let look_at = |settings: &DirectorySettings| match directory {
            Some(directory) => Ok(directory.clone()),
            None => Directory::open_without_migrating(settings.clone(), self.database, clock.clone()),
        };
        Ok(Backups {
            settings: self.backup.clone(),
            stores: self.possible_stores().collect(),
            directory: self.directory.as_ref().map(look_at).transpose()?,
            extensions: self.extensions.clone(),
            database: self.database,
            folder: self.folder.clone(),
            clock,
        })
    }

    pub fn directory(&self) -> anyhow::Result<&DirectorySettings> {
        ensure!(
            self.directory.is_some() || (self.all_nodes().next().is_none() && self.edge.is_none()),
            "these settings have no [directory]; run this command with a token server's"
        );
        let cure = "name the settings with --config (`eyrie dev` writes .eyrie/eyrie.toml), or write some with `eyrie init`";
        self.directory.as_ref().with_context(|| format!("the settings have no [directory]; {cure}"))
    }

    /// The service that a command means when it names none: `app-1.0`, unless that is off.
    pub fn service(&self, named: Option<Service>) -> Service {
        named.or(self.directory.as_ref().map(DirectorySettings::usual_service)).unwrap_or_default()
    }

    pub async fn open_directory(&self, clock: Clock) -> anyhow::Result<Directory> {
        Directory::open(self.directory()?.clone(), self.database, clock)
            .await
            .context("cannot open the directory")
    }

    /// Fails if a command that only reads would have to migrate this store.
    pub async fn check_current(&self, kind: StoreKind) -> anyhow::Result<()> {
        for store in self.stores().into_iter().filter(|store| store.kind == kind) {
            let database = Database::new(store.url.clone(), self.database);
            kind.check_current(&database).await.with_context(|| format!("cannot open the {kind}"))?;
        }
        Ok(())
    }

    pub fn commons(&self, clock: Clock) -> Option<Arc<Commons>> {
        Some(self.extensions.commons(self.commons.as_ref()?.url.clone(), self.database, clock))
    }

    fn anchor(&mut self, folder: &Path) {
        let shards = self.node.iter_mut().chain(&mut self.nodes).map(|node| &mut node.database_url);
        (self.directory.iter_mut().map(|directory| &mut directory.url))
            .chain(self.commons.iter_mut().map(|commons| &mut commons.url))
            .chain(shards)
            .for_each(|url| url.anchor(folder));
        self.identity.iter_mut().for_each(|identity| identity.anchor(folder));
        self.http.anchor(folder);
        self.backup.iter_mut().for_each(|backup| backup.to.anchor(folder));
        if let Some(site) = self.edge.as_mut().and_then(|edge| edge.static_dir.as_mut()) {
            *site = folder.join(&*site);
        }
    }

    /// With TLS, a role that has no `public_url` is at `https://` and the address that it listens on.
    fn default_to_https(&mut self) -> anyhow::Result<()> {
        let tls = self.http.has_tls();
        let secure = |url: BaseUrl| url.as_str().replacen("http:", "https:", 1).parse().ok();
        if let Some(server) = self.tokenserver.as_mut().filter(|server| tls && server.public_url.is_none()) {
            server.public_url = secure(server.url()?);
        }
        if let Some(edge) = self.edge.as_mut().filter(|edge| tls && edge.public_url.is_none()) {
            edge.public_url = secure(edge.url()?);
        }
        Ok(())
    }

    fn note_local_nodes(&mut self) {
        let scheme = if self.http.has_tls() { "https:" } else { "http:" };
        let origin = |node: &NodeSettings| {
            Some(settings::url_of("node", None, &node.listen).ok()?.origin().replacen("http:", scheme, 1))
        };
        let nodes = self.all_nodes().filter(|node| !node.open_on_demand);
        let local = nodes.filter_map(|node| Some((node.public_url.to_string(), origin(node)?))).collect();
        if let Some(directory) = &mut self.directory {
            directory.local_nodes = local;
        }
    }

    /// The edge must not hand out the settings file or a database as a part of the site.
    fn check_site_folder(&self, settings_folder: &Path) -> anyhow::Result<()> {
        let Some(Ok(site)) =
            self.edge.as_ref().and_then(|edge| edge.static_dir.as_ref()).map(|site| site.canonicalize())
        else {
            return Ok(());
        };
        let (stores, backups) = (self.stores(), self.backup.as_ref().and_then(|backup| backup.to.path()));
        // The folder of the backups may not exist yet.
        let backups = backups.and_then(|folder| folder.ancestors().find(|folder| folder.join(".").exists()));
        let databases = stores.iter().filter_map(|store| store.url.file()?.parent()).chain(backups);
        let is_served = |folder: PathBuf| {
            let parts =
                folder.strip_prefix(&site).map(|below| below.iter().map(|part| part.to_string_lossy()));
            parts.is_ok_and(|mut parts| !parts.any(|part| eyrie_edge::is_hidden(&part)))
        };
        let exposed = databases
            .chain([settings_folder])
            .any(|folder| folder.join(".").canonicalize().is_ok_and(is_served));
        ensure!(
            !exposed,
            "`edge.static_dir` holds the settings, a database or the backups, which anyone could then download; give the site a folder of its own"
        );
        Ok(())
    }

    /// What no single section can tell.
    fn check(&self) -> anyhow::Result<()> {
        self.directory.as_ref().map(DirectorySettings::check).transpose()?;
        if !self.all_nodes().any(|node| node.open_on_demand) {
            self.sync.check()?;
        }
        ensure!(
            self.all_nodes().filter(|node| self.shares_port(node)).count() <= 1,
            "only one node can share the token server's port; give the others a `listen` of their own"
        );
        ensure!(
            self.all_nodes()
                .all(|node| !node.open_on_demand || (self.shares_port(node) && node.capacity.is_none())),
            "`node.open_on_demand` needs the token server's `listen`, and no `capacity`"
        );
        self.all_nodes().try_for_each(NodeSettings::check)?;
        for secret in self.all_nodes().flat_map(|node| &node.secrets) {
            settings::check_secret("node.secrets", secret)?;
        }
        for secret in self.all_nodes().flat_map(|node| &node.push_webhook_secret) {
            settings::refuse_placeholder("node.push_webhook_secret", secret)?;
        }
        if let Some(secret) = self.edge.as_ref().and_then(|edge| edge.app_secret.as_ref()) {
            settings::check_secret("edge.app_secret", secret)?;
            ensure!(
                !secret.expose().contains(char::is_whitespace),
                "`edge.app_secret` holds more than the one word that `eyrie apps add` prints"
            );
        }
        if let Some(assignment) = &self.assignment {
            settings::check_secret("assignment.admin_token", &assignment.admin_token)?;
            if let Some(token) = &assignment.viewer_token {
                settings::check_secret("assignment.viewer_token", token)?;
                ensure!(
                    !token.matches(assignment.admin_token.expose()),
                    "`assignment.viewer_token` must differ from `admin_token`"
                );
            }
        }
        let serves_directory = self.tokenserver.is_some() || self.assignment.is_some();
        ensure!(
            !serves_directory || self.directory.is_some(),
            "[tokenserver] and [assignment] need a [directory]"
        );
        ensure!(
            self.commons.is_none() || self.all_nodes().all(|node| node.tokenserver_url.is_none()),
            "a node reaches the commons by [commons] or by `node.tokenserver_url`; remove one of them"
        );
        let registers = self.all_nodes().any(|node| node.capacity.is_some());
        ensure!(
            !registers || self.directory.is_some(),
            "`node.capacity` needs a [directory]; without one, use `eyrie nodes add`"
        );
        Ok(())
    }
}

/// A warning for a variable that has one underscore after its section, where two belong.
fn misspelled(variable: &str) -> Option<String> {
    const SECTIONS: &str = "DIRECTORY COMMONS TOKENSERVER IDENTITY NODE SYNC ASSIGNMENT EDGE METRICS BACKUP DATABASE HTTP LIMITS LOG";
    let (section, key) = variable.strip_prefix("EYRIE_")?.split_once('_')?;
    (SECTIONS.split(' ').any(|known| known == section) && !variable.contains("__"))
        .then(|| format!("{variable} is ignored; did you mean EYRIE_{section}__{key}?"))
}

/// With `[[nodes]]` and no `[node]`, as under `eyrie dev`, `EYRIE_NODE__KEY` is for each of them.
fn spread_over_nodes(table: &toml::Table, environment: &[(String, String)]) -> Vec<(String, String)> {
    let nodes = table.get("nodes").and_then(toml::Value::as_array).filter(|_| !table.contains_key("node"));
    let spread = |(name, value): &(String, String)| match name.strip_prefix("EYRIE_NODE__").zip(nodes) {
        Some((key, nodes)) => {
            (0..nodes.len()).map(|index| (format!("EYRIE_NODES__{index}__{key}"), value.clone())).collect()
        }
        None => vec![(name.clone(), value.clone())],
    };
    environment.iter().flat_map(spread).collect()
}
