use std::collections::HashMap;

use eyrie_shared::db::DatabaseUrl;
use eyrie_shared::settings::{self, SettingsError};
use eyrie_shared::{BaseUrl, Secret, keys};
use serde::Deserialize;

use crate::service::Service;

/// The `[directory]` settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DirectorySettings {
    pub url: DatabaseUrl,
    /// For `app-1.0`. The first signs; the others are being retired.
    #[serde(default, deserialize_with = "settings::list")]
    pub master_secrets: Vec<Secret>,
    /// For `sync-1.5`.
    pub sync_secret: Option<Secret>,
    /// The share of a `sync-1.5` node's capacity that is released at a time.
    #[serde(default = "default_release_rate")]
    pub sync_release_rate: f32,
    /// Puts every `sync-1.5` user on the node with this id.
    pub sync_spanner_node_id: Option<i64>,
    /// Seconds for which Eyrie's own `sync-1.5` nodes keep the data under a uid that was replaced.
    #[serde(default = "default_grace_period")]
    pub sync_purge_grace_period: u32,
    /// Counts uids from 1, for development. They come round again if all stores go back.
    #[serde(default)]
    pub small_uids: bool,
    /// The URL of each node of the same settings file, and the origin that it listens on. Calls go there: a home
    /// server often cannot reach its own public address, and on a spare machine that leads to the live one.
    #[serde(skip)]
    pub local_nodes: HashMap<String, String>,
}

fn default_grace_period() -> u32 {
    7 * 86_400
}

fn default_release_rate() -> f32 {
    0.1
}

impl DirectorySettings {
    pub fn check(&self) -> Result<(), SettingsError> {
        for secret in &self.master_secrets {
            settings::check_secret("directory.master_secrets", secret)?;
        }
        self.sync_secret
            .iter()
            .try_for_each(|secret| settings::refuse_placeholder("directory.sync_secret", secret))?;
        let problem = match &self.sync_secret {
            Some(secret) if secret.expose().is_empty() => "`directory.sync_secret` is empty",
            Some(secret) if self.master_secrets.iter().any(|master| master.matches(secret.expose())) => {
                "`directory.sync_secret` must differ from `master_secrets`, since every storage server holds it"
            }
            _ if !(0.0..=1.0).contains(&self.sync_release_rate) => {
                "`directory.sync_release_rate` must be from 0 to 1"
            }
            _ => return Ok(()),
        };
        Err(SettingsError(problem.to_owned()))
    }

    /// The secrets of the node at `url`, the signing one first.
    pub fn node_secrets(&self, service: Service, url: &BaseUrl) -> Vec<Secret> {
        match service {
            Service::App => self.master_secrets.iter().map(|master| keys::node_secret(master, url)).collect(),
            Service::Sync => {
                self.sync_secret.iter().map(|secret| keys::sync_node_secret(secret, url)).collect()
            }
        }
    }

    /// Those that the directory derives keys of its own from, the current one first. Storage servers hold
    /// `sync_secret`, so that serves only if there is no other.
    pub(crate) fn own_secrets(&self) -> &[Secret] {
        if self.master_secrets.is_empty() { self.sync_secret.as_slice() } else { &self.master_secrets }
    }

    /// Tells the key that makes seals now from others, and nothing of it.
    pub(crate) fn seal_fingerprint(&self) -> i64 {
        self.own_secrets().first().map_or(0, |secret| {
            let bytes = keys::derive(secret, None, &[b"eyrie/v1/seal-fingerprint"]);
            i64::from_be_bytes(std::array::from_fn(|index| bytes[index]))
        })
    }

    /// `app-1.0`, unless that is off.
    pub fn usual_service(&self) -> Service {
        if self.offers(Service::App) { Service::App } else { Service::Sync }
    }

    /// Whether the service has its secret.
    pub fn offers(&self, service: Service) -> bool {
        match service {
            Service::App => !self.master_secrets.is_empty(),
            Service::Sync => self.sync_secret.is_some(),
        }
    }
}
