//! Copying each store of the cluster into a backup.
//!
//! The shards come first and the directory last. So the directory knows everyone who has data in the backup, and
//! after a restore each shard has merely gone back a little, which mends itself.

use std::path::PathBuf;

use anyhow::{anyhow, bail, ensure};
use eyrie_migrations::{CopyError, StoreKind};
use eyrie_node_assignment::{CallError, Directory, DirectoryError, Download, NodeInfo};
use eyrie_shared::Service;
use eyrie_shared::db::{Connection, DbError};
use eyrie_shared::snapshot::Wanted;

use crate::cluster::{Backups, OwnStore, file_name_for};
use crate::draft::Draft;
use crate::manifest::{Entry, State, label};
use crate::progress::Progress;
use crate::{blocking, contents};

/// Fills one backup.
pub(crate) struct Copier<'a> {
    backups: &'a Backups,
    draft: &'a mut Draft,
    progress: &'a Progress,
    /// What the copy of the directory says.
    placements: Vec<contents::Placement>,
}

impl<'a> Copier<'a> {
    pub fn new(backups: &'a Backups, draft: &'a mut Draft, progress: &'a Progress) -> Self {
        Self { backups, draft, progress, placements: Vec::new() }
    }

    /// With a `directory`, the other processes' stores too.
    pub async fn copy_all(&mut self, directory: Option<&Directory>) -> anyhow::Result<()> {
        let (stores, mut nodes, mut shard_ids) = (&self.backups.stores, Vec::new(), Vec::new());
        if let Some(directory) = directory {
            (nodes, shard_ids) = (directory.nodes.list().await?, directory.users.shard_ids().await?);
            nodes.iter_mut().for_each(|node| node.url = eyrie_node_assignment::canonical(&node.url));
        }
        let id_of = |node: &str| shard_ids.iter().find(|(url, _)| url == node).map(|(_, id)| id.as_str());
        let is_own = |node: &&NodeInfo| stores.iter().any(|store| store.node.as_ref() == Some(&node.url));
        let others: Vec<&NodeInfo> = nodes.iter().filter(|node| !is_own(node)).collect();
        self.progress.expect((stores.len() + others.len()) as u64);

        for node in &others {
            let is_retired = node.users == 0 && (node.downed || node.backoff);
            // Two URLs may lead to one shard.
            let is_copied = self.draft.manifest.shard_of(&node.url, id_of(&node.url)).is_some();
            if let Some(directory) = directory.filter(|_| !is_copied)
                && let Some(why) = self.download(directory, node, StoreKind::Shard).await?
                && !is_retired
            {
                self.draft.manifest.note_missing(label(StoreKind::Shard, Some(&node.url)), why);
            }
            self.progress.advance(1);
        }
        for store in stores.iter().filter(|store| store.kind == StoreKind::Shard) {
            let has_users = nodes.iter().any(|node| Some(&node.url) == store.node.as_ref() && node.users > 0);
            let expected = store.node.as_deref().and_then(id_of).filter(|_| has_users);
            if let Some(why) = self.copy_own(store, expected).await? {
                self.draft.manifest.note_missing(store.label(), why);
            }
        }
        self.copy_commons(directory, &others).await?;
        if let Some(store) = stores.iter().find(|store| store.kind == StoreKind::Directory)
            && let Some(why) = self.copy_own(store, None).await?
        {
            bail!("cannot copy the directory: {why}");
        }
        let manifest = &mut self.draft.manifest;
        contents::note_uncovered(manifest, std::mem::take(&mut self.placements));
        if manifest.missing_users > 0 {
            manifest.state = State::Partial;
        }
        ensure!(
            !manifest.stores.is_empty(),
            "{}",
            manifest.problem().unwrap_or("there is no store yet".into())
        );
        Ok(())
    }

    /// A token server need not name the commons, and its binary may lack an extension that has tables there.
    async fn copy_commons(
        &mut self,
        directory: Option<&Directory>,
        others: &[&NodeInfo],
    ) -> anyhow::Result<()> {
        let mut failure = None;
        if let Some(store) = self.backups.stores.iter().find(|store| store.kind == StoreKind::Commons) {
            let Some(why) = self.copy_own(store, None).await? else { return Ok(()) };
            failure = Some(why);
        }
        for node in others.iter().filter(|node| node.service == Service::App.name()) {
            let Some(directory) = directory else { break };
            let Some(why) = self.download(directory, node, StoreKind::Commons).await? else { return Ok(()) };
            failure = failure.or(Some(why));
        }
        failure
            .into_iter()
            .for_each(|why| self.draft.manifest.note_missing(StoreKind::Commons.to_string(), why));
        Ok(())
    }

    /// Gives the reason if the store cannot be had. It fails if the backup cannot go on.
    async fn copy_own(
        &mut self,
        store: &OwnStore,
        expected_id: Option<&str>,
    ) -> anyhow::Result<Option<String>> {
        let Backups { stores, extensions, .. } = self.backups;
        let shares_file = |other: &&OwnStore| other.url.file().is_some() && other.url.is_same_as(&store.url);
        let mut together: Vec<&OwnStore> = stores.iter().filter(shares_file).collect();
        if together.is_empty() {
            together.push(store);
        }
        let is_copied = |entry: &Entry| (entry.kind, &entry.node) == (store.kind, &store.node);
        let is_unused = store.is_optional && store.stored_version().await.is_ok_and(|version| version == 0);
        if is_unused || self.draft.manifest.stores.iter().any(is_copied) {
            self.progress.advance(1);
            return Ok(None);
        }
        let mut present = Vec::new();
        for other in &together {
            if !other.is_optional || other.stored_version().await.is_ok_and(|version| version > 0) {
                present.push((other.kind, other.node.clone()));
            }
        }

        let (file, path) = self.draft.file_like(&together[0].file_name());
        self.progress.begin(format!("copying the {}", store.label()), Some(&path));
        let (OwnStore { kind, service, url, .. }, reserve) = (store.clone(), self.backups.reserve());
        let (histories, to) = (extensions.histories(service), path.clone());
        let copy = async {
            blocking(move || {
                if url.file().is_none() {
                    eyrie_node::copy_check(service)(&mut Connection::open(&url)?)
                        .map_err(|error| anyhow!("{error}"))?;
                }
                anyhow::Ok(kind.snapshot(&url, &histories, None, &to, reserve)?)
            })
            .await?;
            let entries = self.draft.inspect(&file, present, true).await?;
            let is_expected = |id| entries.iter().any(|entry| entry.facts.id.as_deref() == Some(id));
            ensure!(
                expected_id.is_none_or(is_expected),
                "{} is another shard than the one that holds its users",
                store.url
            );
            Ok(entries)
        };
        let copied = copy.await;
        self.progress.advance(1);
        self.take(copied, path).await
    }

    /// Like [`Copier::copy_own`], from another process's node.
    async fn download(
        &mut self,
        directory: &Directory,
        node: &NodeInfo,
        kind: StoreKind,
    ) -> anyhow::Result<Option<String>> {
        let (wanted, name, url) = match kind {
            StoreKind::Commons => (Wanted::Commons, "commons.db".to_owned(), None),
            _ => (Wanted::Shard, file_name_for(&node.url), Some(node.url.clone())),
        };
        let (file, path) = self.draft.file_like(&name);
        self.progress.begin(format!("fetching the {}", label(kind, url.as_deref())), Some(&path));
        let to = Download { file: path.clone(), reserve: self.backups.reserve() };
        let copied = match directory.nodes.download(&node.url, node.kind, wanted, to).await {
            Ok(None) => return Ok(None),
            Ok(Some(_)) => self.draft.inspect(&file, vec![(kind, url)], false).await,
            Err(error) => Err(error.into()),
        };
        self.take(copied, path).await
    }

    async fn take(
        &mut self,
        copied: anyhow::Result<Vec<Entry>>,
        path: PathBuf,
    ) -> anyhow::Result<Option<String>> {
        let entries = match copied {
            Ok(entries) => entries,
            Err(error) if is_the_destinations(&error) => return Err(error),
            Err(error) => {
                let _ = std::fs::remove_file(path);
                return Ok(Some(format!("{error:#}")));
            }
        };
        if entries.iter().any(|entry| entry.kind == StoreKind::Directory) {
            let read = move || {
                let mut directory = contents::open(&path)?;
                anyhow::Ok((
                    contents::placements(&mut directory)?,
                    contents::missing_users(&mut directory)?.len(),
                ))
            };
            (self.placements, self.draft.manifest.missing_users) = blocking(read).await?;
        }
        self.draft.add(entries).await.map(|()| None)
    }
}

/// Whether the next store would fail too.
fn is_the_destinations(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(CopyError::Database(DbError::Disk(_))))
        || matches!(error.downcast_ref(), Some(DirectoryError::Node { cause: CallError::NoRoom(_), .. }))
}
