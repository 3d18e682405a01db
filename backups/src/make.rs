//! Making a backup: the lease, the wait for moves, and the record of how it went.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::BackupLease;

use crate::backup::Backup;
use crate::cluster::Backups;
use crate::copier::Copier;
use crate::draft::{self, Draft};
use crate::location::Location;
use crate::manifest::Manifest;
use crate::progress::Progress;
use crate::shelf;
use crate::status::{Attempt, Outcome};

const LEASE_PAUSE: Duration = Duration::from_millis(250);

impl Backups {
    /// Makes a backup in `destination`, or under `to`, once no other is running. `stop` calls it off.
    pub async fn make(
        &self,
        destination: Option<Location>,
        progress: &Progress,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<Backup> {
        ensure!(!self.stores.is_empty(), "the settings name no database; name them with --config");
        let is_to = |location: &Location| {
            self.settings.as_ref().is_some_and(|settings| settings.to.is_same_as(location))
        };
        let destination = destination.filter(|location| !is_to(location));
        match &destination {
            None => drop(self.settings()?),
            Some(location) if location.to_string() == shelf::LATEST => {
                bail!("`latest` always means the newest backup; choose another name")
            }
            Some(location) => draft::ensure_empty(location).await?,
        }
        let mut stop = std::pin::pin!(stop);
        let lease = tokio::select! {
            lease = self.wait_for_lease(progress) => lease?,
            () = &mut stop => bail!("stopped; no backup was made"),
        };
        self.make_under(lease, destination, progress, stop).await
    }

    /// `None` if there is no directory, or it awaits a migration. Only this process's stores are copied then.
    async fn wait_for_lease(&self, progress: &Progress) -> anyhow::Result<Option<BackupLease>> {
        let own = self.stores.iter().find(|store| store.kind == StoreKind::Directory);
        let Some((directory, store)) = self.directory.as_ref().zip(own) else { return Ok(None) };
        match store.stored_version().await.context("cannot open the directory")? {
            0 => bail!("{} does not exist yet; start the server first, or run `eyrie migrate`", store.url),
            version if version < StoreKind::Directory.version() => return Ok(None),
            _ => {}
        }
        loop {
            if let Some(lease) = directory.store.lease_for_backup(|_| true).await? {
                return Ok(Some(lease));
            }
            progress.begin("waiting for another backup to end".into(), None);
            tokio::time::sleep(LEASE_PAUSE).await;
        }
    }

    pub(crate) async fn make_under(
        &self,
        lease: Option<BackupLease>,
        destination: Option<Location>,
        progress: &Progress,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<Backup> {
        let (at, is_shelved) = (self.clock.millis(), destination.is_none());
        let location = destination.unwrap_or_else(|| self.shelf().join(&shelf::name_of(at, None)));
        let own_nodes =
            || self.stores.iter().filter_map(|store| store.node.clone()).collect::<Vec<_>>().join(" ");
        let cluster = lease.as_ref().map_or_else(own_nodes, |lease| lease.cluster_id.clone());
        let mut is_stopped = false;
        let work = async {
            let mut draft = None;
            let write = async {
                let moves = self.await_moves(lease.is_some(), progress).await?;
                if is_shelved {
                    self.clear_unfinished(&cluster).await?;
                }
                let begun =
                    Draft::begin(self, location.clone(), Manifest::new(&cluster, at), is_shelved).await?;
                let draft = draft.insert(begun);
                Copier::new(self, draft, progress)
                    .copy_all(self.directory.as_ref().filter(|_| lease.is_some()))
                    .await?;
                ensure!(
                    moves.is_some() && moves == self.move_counter().await?,
                    "users were being moved; try again"
                );
                draft.finish().await.map(|()| draft.manifest.clone())
            };
            let written = tokio::select! {
                written = write => written,
                () = stop => {
                    is_stopped = true;
                    Err(anyhow!("stopped; no backup was made"))
                }
            };
            match (&written, draft) {
                (Err(_), Some(draft)) => draft.discard().await,
                (Ok(manifest), _) => {
                    if let Err(error) = self.retire(manifest).await {
                        tracing::warn!(error = format!("{error:#}"), "cannot delete older backups");
                    }
                }
                (Err(_), None) => {}
            }
            written
        };
        let Some(lease) = &lease else { return work.await.map(|manifest| Backup { location, manifest }) };
        let written = lease.hold(work).await;
        let (state, problem) = match &written {
            Ok(manifest) => (manifest.state.into(), manifest.problem()),
            Err(error) => (Outcome::Failed, Some(format!("{error:#}"))),
        };
        // A mistake in a destination that was typed says nothing of the cluster's backups.
        let counts = written.is_ok() || (is_shelved && !is_stopped);
        let attempt = counts.then(|| Attempt { at, state, backup: location.to_string(), problem });
        let ended = lease.end(move |log| {
            attempt.iter().for_each(|attempt| attempt.record(log));
            if is_shelved && state != Outcome::Failed {
                log.kept_at = Some(at);
            }
        });
        if let Err(error) = ended.await {
            tracing::warn!(%error, "cannot record the backup in the directory");
        }
        written.map(|manifest| Backup { location, manifest })
    }

    async fn await_moves(&self, has_lease: bool, progress: &Progress) -> anyhow::Result<Option<i64>> {
        let Some(directory) = self.directory.as_ref().filter(|_| has_lease) else {
            return self.move_counter().await;
        };
        progress.begin("waiting for the moves under way".into(), None);
        Ok(directory.moves.settle().await?)
    }

    async fn move_counter(&self) -> anyhow::Result<Option<i64>> {
        match &self.directory {
            Some(directory) => Ok(directory.moves.counter().await?),
            None => Ok(Some(0)),
        }
    }
}
