//! What a backup says of itself.

use anyhow::ensure;
use eyrie_migrations::StoreKind;
use eyrie_shared::Uid;
use eyrie_shared::disk::Checksum;
use serde::{Deserialize, Serialize};

pub(crate) const FILE: &str = "manifest.json";
pub(crate) const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    /// 0 for a folder that has no manifest. This one then tells what was found there.
    pub format: u32,
    /// When it was begun, in Unix milliseconds.
    pub created_at: i64,
    /// Who made it: the directory's id, or the URLs of a process without one.
    pub cluster: String,
    pub state: State,
    /// Set if it holds only what `users restore` has replaced of this user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<Uid>,
    pub stores: Vec<Entry>,
    /// The stores that it lacks.
    pub missing: Vec<Missing>,
    /// How many users' data was missing from their shard. They too make it partial, so that it pushes out no backup that has them.
    pub missing_users: usize,
    /// The nodes that Mozilla's server runs, whose data no backup of Eyrie's has.
    pub other_nodes: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Whole,
    Partial,
}

/// One store. Two share a file if they did so when they were copied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub kind: StoreKind,
    /// A shard's node.
    pub node: Option<String>,
    /// Whether the settings of the process that made the backup named it.
    pub local: bool,
    pub file: String,
    #[serde(flatten)]
    pub facts: Facts,
    #[serde(flatten)]
    pub checksum: Option<Checksum>,
}

/// What a store says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    pub id: Option<String>,
    /// `None` for the commons.
    pub users: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Missing {
    /// Its [`label`].
    pub store: String,
    pub why: String,
}

/// Such as `directory`, or `shard of https://node1.example.com`.
pub(crate) fn label(kind: StoreKind, node: Option<&str>) -> String {
    node.map_or_else(|| kind.to_string(), |node| format!("{kind} of {node}"))
}

impl Entry {
    pub fn label(&self) -> String {
        label(self.kind, self.node.as_deref())
    }
}

impl Manifest {
    pub(crate) fn new(cluster: &str, created_at: i64) -> Self {
        Self {
            format: FORMAT,
            created_at,
            cluster: cluster.to_owned(),
            state: State::Whole,
            user: None,
            stores: Vec::new(),
            missing: Vec::new(),
            missing_users: 0,
            other_nodes: Vec::new(),
        }
    }

    pub(crate) fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let format = serde_json::from_slice::<serde_json::Value>(bytes)?["format"].as_u64();
        ensure!(format == Some(FORMAT.into()), "it is not of format {FORMAT}; use the Eyrie that made it");
        let manifest: Self = serde_json::from_slice(bytes)?;
        ensure!(!manifest.stores.is_empty(), "it lists no store");
        for Entry { file, checksum, .. } in &manifest.stores {
            ensure!(checksum.is_some() && !file.contains(['/', '\\']), "its entry for {file:?} is malformed");
        }
        Ok(manifest)
    }

    /// The first reason for a store is the one that is kept.
    pub(crate) fn note_missing(&mut self, store: String, why: String) {
        self.state = State::Partial;
        if self.missing.iter().all(|missing| missing.store != store) {
            self.missing.push(Missing { store, why });
        }
    }

    /// What it lacks, if it is partial.
    pub fn problem(&self) -> Option<String> {
        let lacks = self.missing.iter().map(|Missing { store, why }| format!("it lacks the {store} ({why})"));
        let users = format!(
            "it lacks the data of {} user(s), which was missing then; see `eyrie doctor`",
            self.missing_users
        );
        lacks.chain((self.missing_users > 0).then_some(users)).reduce(|all, next| format!("{all}; {next}"))
    }

    pub fn directory(&self) -> Option<&Entry> {
        self.of_kind(StoreKind::Directory).next()
    }

    pub(crate) fn of_kind(&self, kind: StoreKind) -> impl Iterator<Item = &Entry> {
        self.stores.iter().filter(move |entry| entry.kind == kind)
    }

    /// Whether the two are of one cluster, although a restore may have given its directory a new id.
    pub(crate) fn shares_shard_with(&self, other: &Self) -> bool {
        self.of_kind(StoreKind::Shard)
            .any(|entry| entry.facts.id.as_deref().is_some_and(|id| other.shard_of("", Some(id)).is_some()))
    }

    /// The shard that a directory means by this node. It may know no id for it.
    pub(crate) fn shard_of(&self, url: &str, id: Option<&str>) -> Option<&Entry> {
        self.of_kind(StoreKind::Shard).find(|entry| match id {
            Some(id) => entry.facts.id.as_deref() == Some(id),
            None => entry.node.as_deref() == Some(url),
        })
    }

    /// The directory's, or else all of the shards'.
    pub fn users(&self) -> u64 {
        let in_shards = || self.stores.iter().filter_map(|entry| entry.facts.users).sum();
        self.directory().and_then(|entry| entry.facts.users).unwrap_or_else(in_shards)
    }
}
