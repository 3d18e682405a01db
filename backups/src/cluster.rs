//! What a process knows of the cluster that it backs up or restores.

use std::num::{NonZeroU16, NonZeroU32};
use std::path::{Path, PathBuf};

use anyhow::Context;
use eyrie_migrations::StoreKind;
use eyrie_node::Extensions;
use eyrie_node_assignment::Directory;
use eyrie_shared::db::{Connection, DatabaseSettings, DatabaseUrl};
use eyrie_shared::disk::Scratch;
use eyrie_shared::{Clock, Service, nonzero};
use serde::Deserialize;

use crate::blocking;
use crate::location::Location;
use crate::manifest::label;

/// The `[backup]` settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackupSettings {
    pub to: Location,
    /// Seconds.
    #[serde(default = "default_every")]
    pub every: NonZeroU32,
    /// Whole backups, and as many partial ones.
    #[serde(default = "default_keep")]
    pub keep: NonZeroU16,
}

fn default_every() -> NonZeroU32 {
    nonzero!(86_400)
}

fn default_keep() -> NonZeroU16 {
    nonzero!(7)
}

/// A database that this process's settings name.
#[derive(Clone)]
pub struct OwnStore {
    pub kind: StoreKind,
    /// Whose extensions have tables in it.
    pub service: Service,
    /// A shard's node.
    pub node: Option<String>,
    pub url: DatabaseUrl,
    /// It is opened on demand, and may never have been, or may be another server's database.
    pub is_optional: bool,
}

#[derive(Clone)]
pub struct Backups {
    pub settings: Option<BackupSettings>,
    pub stores: Vec<OwnStore>,
    /// It need not exist, or be migrated.
    pub directory: Option<Directory>,
    pub extensions: Extensions,
    pub database: DatabaseSettings,
    /// The folder of the settings.
    pub folder: PathBuf,
    pub clock: Clock,
}

impl OwnStore {
    pub fn label(&self) -> String {
        label(self.kind, self.node.as_deref())
    }

    /// 0 if it does not exist.
    pub(crate) async fn stored_version(&self) -> anyhow::Result<usize> {
        let Self { kind, url, .. } = self.clone();
        if url.file().is_some_and(|file| file.try_exists().is_ok_and(|exists| !exists)) {
            return Ok(0);
        }
        blocking(move || anyhow::Ok(kind.stored_version(&mut Connection::open_as_it_is(&url)?)?)).await
    }

    /// The name of its copy.
    pub(crate) fn file_name(&self) -> String {
        match (self.kind, self.url.file().and_then(Path::file_stem), &self.node) {
            (StoreKind::Shard, Some(stem), _) => format!("shard-{}.db", stem.display()),
            (StoreKind::Shard, None, Some(node)) => file_name_for(node),
            (kind, ..) => format!("{kind}.db"),
        }
    }
}

pub(crate) fn file_name_for(node: &str) -> String {
    let address = node.split_once("://").map_or(node, |(_, address)| address);
    format!("shard-{}.db", address.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-"))
}

impl Backups {
    pub(crate) fn settings(&self) -> anyhow::Result<&BackupSettings> {
        self.settings
            .as_ref()
            .context("found no `to` under [backup]; add it, name other settings with --config, or name a folder or an s3:// URL")
    }

    pub(crate) fn directory(&self) -> anyhow::Result<&Directory> {
        self.directory
            .as_ref()
            .context("these settings have no [directory]; run this command with a token server's")
    }

    /// Where to keep what a restore replaces, if it has no place of its own.
    pub(crate) fn data_folder(&self) -> PathBuf {
        self.first_file().map_or_else(|| self.folder.join("."), |file| file.with_file_name("."))
    }

    /// The system's temporary folder is often in memory, so a store's own disk is the better place.
    pub(crate) fn scratch(&self) -> anyhow::Result<Scratch> {
        let beside_store =
            self.first_file().map(|file| file.with_file_name(".")).filter(|folder| folder.is_dir());
        Ok(Scratch::inside(&beside_store.unwrap_or_else(std::env::temp_dir))?)
    }

    pub(crate) fn reserve(&self) -> u64 {
        self.database.reserve_beside_copies()
    }

    fn first_file(&self) -> Option<&Path> {
        self.stores.iter().find_map(|store| store.url.file())
    }
}
