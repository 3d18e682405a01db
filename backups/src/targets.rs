//! Which of a backup's stores goes into which of this process's databases.

use std::str::FromStr;

use anyhow::{bail, ensure};
use eyrie_migrations::StoreKind;
use eyrie_shared::BaseUrl;
use eyrie_shared::db::Connection;

use crate::backup::Backup;
use crate::cluster::{Backups, OwnStore};
use crate::manifest::{Entry, Facts, Manifest};
use crate::{blocking, contents};

/// One store, as `--only` names it.
#[derive(Clone, Debug)]
pub enum Part {
    Directory,
    Commons,
    Shard(BaseUrl),
}

impl FromStr for Part {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "directory" => Ok(Self::Directory),
            "commons" => Ok(Self::Commons),
            url => url
                .parse()
                .map(Self::Shard)
                .map_err(|_| "expected directory, commons, or a node's public URL"),
        }
    }
}

impl Part {
    fn is(&self, store: &OwnStore) -> bool {
        match self {
            Self::Directory => store.kind == StoreKind::Directory,
            Self::Commons => store.kind == StoreKind::Commons,
            Self::Shard(url) => store.node.as_deref() == Some(url.as_str()),
        }
    }
}

/// A database that a restore may fill.
pub(crate) struct Target<'a> {
    pub store: &'a OwnStore,
    /// What it holds now, if that can be read.
    pub facts: Option<Facts>,
}

impl Backups {
    pub(crate) async fn targets(&self, only: &[Part]) -> anyhow::Result<Vec<Target<'_>>> {
        ensure!(!self.stores.is_empty(), "the settings name no database; name them with --config");
        let is_known = |part: &Part| self.stores.iter().any(|store| part.is(store));
        ensure!(only.iter().all(is_known), "--only names a store that these settings do not have");
        let mut targets = Vec::new();
        for store in
            self.stores.iter().filter(|store| only.is_empty() || only.iter().any(|part| part.is(store)))
        {
            let OwnStore { kind, url, .. } = store.clone();
            let facts =
                blocking(move || contents::facts(&mut Connection::open_as_it_is(&url)?, kind)).await.ok();
            targets.push(Target { store, facts });
        }
        Ok(targets)
    }

    /// The entry for each target, or `None` for one that is no part of the backup. It fails if a store would be
    /// left out or mistaken. `is_narrowed` says that the operator has chosen the targets.
    pub(crate) fn pair<'a>(
        &self,
        backup: &'a Backup,
        targets: &[Target],
        is_narrowed: bool,
    ) -> anyhow::Result<Vec<Option<&'a Entry>>> {
        let Backup { location, manifest } = backup;
        if let Some(uid) = manifest.user {
            bail!(
                "{location} holds uid {uid} alone; `eyrie users restore {uid} --from {location}` puts that back"
            );
        }
        let is_same_machine = manifest.directory().is_some() == self.directory.is_some();
        let entries: Vec<_> =
            targets.iter().map(|target| self.entry_for(target, manifest, is_same_machine)).collect();
        for (Target { store, facts }, entry) in targets.iter().zip(&entries) {
            let (label, others) = (store.label(), "--only restores the stores that you name");
            match (entry, manifest.missing.iter().find(|missing| missing.store == label)) {
                (Some(entry), _) => {
                    let is_anothers = |now: &Facts| now.id != entry.facts.id && now.users > Some(0);
                    ensure!(
                        store.kind != StoreKind::Shard || !facts.as_ref().is_some_and(is_anothers),
                        "{} holds users, and is another shard than {}; if it must go all the same, move it away first",
                        store.url,
                        backup.location_of(entry)
                    );
                }
                // A folder without a manifest never had the stores that are on a server.
                (None, _) if manifest.format == 0 && store.url.file().is_none() && !is_narrowed => {}
                (None, Some(missing)) => {
                    bail!("{location} is partial, and lacks the {label} ({}); {others}", missing.why)
                }
                // Its node was added later.
                (None, None)
                    if store.kind == StoreKind::Shard
                        && manifest.format > 0
                        && manifest.directory().is_some() => {}
                (None, None) if store.is_optional && !is_narrowed => {}
                (None, None) => bail!("{location} lacks the {label}; {others}"),
            }
        }
        let is_taken = |entry: &&Entry| entries.iter().flatten().any(|taken| std::ptr::eq(*taken, *entry));
        let unclaimed = manifest.stores.iter().find(|entry| entry.local && !is_taken(entry));
        if let Some(entry) = unclaimed.filter(|_| is_same_machine && !is_narrowed) {
            bail!(
                "no store of these settings takes the {} in {}; use the settings that the backup was made with, or --only",
                entry.label(),
                backup.location_of(entry)
            );
        }
        let pairs: Vec<_> = targets
            .iter()
            .zip(&entries)
            .filter_map(|(target, entry)| Some((target.store, (*entry)?)))
            .collect();
        ensure!(!pairs.is_empty(), "{location} has none of the stores that these settings name");
        for (index, (store, entry)) in
            pairs.iter().enumerate().filter(|(_, (store, _))| store.url.file().is_some())
        {
            for (other, theirs) in pairs[..index].iter().filter(|(other, _)| other.url.file().is_some()) {
                ensure!(
                    store.url.is_same_as(&other.url) == (entry.file == theirs.file),
                    "the {} and the {} share a SQLite file in the backup or in these settings, and not in both",
                    other.label(),
                    store.label()
                );
            }
        }
        Ok(entries)
    }

    fn entry_for<'a>(
        &self,
        Target { store, facts }: &Target,
        manifest: &'a Manifest,
        is_same_machine: bool,
    ) -> Option<&'a Entry> {
        let entries = || manifest.of_kind(store.kind);
        if store.kind != StoreKind::Shard {
            return entries().next();
        }
        let id = facts.as_ref().and_then(|facts| facts.id.as_ref());
        // A node's URL can change, so a file's name counts too. Without a directory it could be any node's name.
        let has_its_name = |entry: &&Entry| {
            let is_free = self.stores.iter().all(|other| other.node.is_none() || other.node != entry.node);
            let is_placed = manifest.format == 0 || manifest.directory().is_some();
            let is_known_as_other = manifest.missing.iter().any(|missing| missing.store == store.label());
            let shares_file = manifest.directory().is_some_and(|directory| directory.file == entry.file);
            entry.local
                && is_same_machine
                && is_free
                && is_placed
                && !is_known_as_other
                && (entry.file == store.file_name() || shares_file)
        };
        (entries().find(|entry| entry.node == store.node))
            .or_else(|| entries().find(|entry| id.is_some() && entry.facts.id.as_ref() == id))
            .or_else(|| entries().find(has_its_name))
    }
}
