//! Repairs that touch only who was hurt: one user, or the users of one dead node.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::{Download, Kind, Resident, SavedUsers, Source};
use eyrie_shared::snapshot::Wanted;
use eyrie_shared::{BaseUrl, Service, Uid, lock};
use serde::Serialize;

use crate::backup::Backup;
use crate::cluster::Backups;
use crate::draft::Draft;
use crate::location::Location;
use crate::manifest::{Manifest, State};
use crate::progress::Progress;
use crate::saved_users::{Home, Saved};
use crate::shelf::{self, LATEST};

#[derive(Serialize)]
pub struct UserRestored {
    pub uid: Uid,
    pub backup: Location,
    pub created_at: i64,
    pub state: State,
    /// A backup of what they had just before. `None` if their data was missing.
    pub replaced: Option<Location>,
}

/// What a drain takes a dead node's users from.
pub struct DrainSource {
    pub source: Source,
    pub backup: Backup,
    /// How many signed up after the backup, and so start empty.
    pub newcomers: usize,
}

impl Backups {
    /// Puts one user's data back as it was, and keeps what that replaces until the next whole backup.
    pub async fn restore_user(
        &self,
        uid: Uid,
        name: &str,
        reading: &Progress,
        moving: &eyrie_node_assignment::Progress,
    ) -> anyhow::Result<UserRestored> {
        let directory = self.directory()?;
        let (service, resident) = directory.users.resident(uid).await?;
        let (backup, residents) = self.locate(name, vec![resident], reading).await?;
        let saved = self.gather(&backup, service, &residents, reading).await?;
        saved.archive_of(uid).map_err(anyhow::Error::msg)?;
        ensure!(saved.newcomers() == 0, "{} does not have uid {uid}: they came after it", backup.location);

        let (saved, mut replaced) = (Arc::new(saved), None);
        let (kept, archive) = (&mut replaced, &*saved);
        let keep = |node| async move {
            *kept = Some(self.keep(uid, node, archive).await.map_err(|error| {
                format!("cannot keep what uid {uid} has now, so nothing was changed: {error:#}")
            })?);
            Ok(())
        };
        let restored = directory
            .moves
            .restore_user(uid, &(Arc::clone(&saved) as Arc<dyn SavedUsers>), keep, moving)
            .await;
        if let (Err(error), Some(replaced)) = (&restored, &replaced) {
            bail!(
                "{error}; uid {uid} may get 503 until you run this again, or restore what they had from {replaced}"
            );
        }
        restored?;
        let Backup { location, manifest: Manifest { created_at, state, .. } } = backup;
        Ok(UserRestored { uid, backup: location, created_at, state, replaced })
    }

    /// Fetches the data of the users who live on the node at `url`.
    pub async fn drain_source(
        &self,
        service: Service,
        url: &BaseUrl,
        name: &str,
        progress: &Progress,
    ) -> anyhow::Result<DrainSource> {
        let residents = self.directory()?.users.residents(service, url).await?;
        let (backup, residents) = self.locate(name, residents, progress).await?;
        ensure!(backup.manifest.user.is_none(), "{} holds one user alone", backup.location);
        let saved = self.gather(&backup, service, &residents, progress).await?;
        Ok(DrainSource { newcomers: saved.newcomers(), source: Source::Backup(Arc::new(saved)), backup })
    }

    /// The backup that is named, or the newest that lacks none of the residents.
    async fn locate(
        &self,
        name: &str,
        residents: Vec<Resident>,
        progress: &Progress,
    ) -> anyhow::Result<(Backup, Vec<(Resident, Home)>)> {
        let directory = self.directory()?;
        let (cluster, shard_ids) =
            (directory.store.backup_log().await?.cluster_id, directory.users.shard_ids().await?);
        // A directory that was restored or rebuilt has another id, and the same shards.
        let is_ours = |manifest: &Manifest| {
            let is_known = |id: &String| shard_ids.iter().any(|(_, known)| known == id);
            manifest.cluster == cluster
                || manifest
                    .of_kind(StoreKind::Shard)
                    .any(|entry| entry.facts.id.as_ref().is_some_and(is_known))
        };
        let (is_named, mut first_refusal) = (name.trim() != LATEST, None);
        let mut candidates = self.candidates(name).await?;
        // A spare's backup may be newer, and have older data.
        candidates.sort_by_key(|backup| backup.manifest.cluster != cluster);
        for backup in candidates {
            let is_anothers = |uid: &Uid| residents.iter().any(|user| user.uid != *uid);
            let why = if !is_ours(&backup.manifest) {
                "it is another cluster's".to_owned()
            } else if let Some(uid) = backup.manifest.user.filter(is_anothers) {
                format!("it holds uid {uid} alone")
            } else if !is_named && backup.manifest.directory().is_none() {
                "it has no directory".to_owned()
            } else {
                let homes = self.homes(&backup, &residents, progress).await?;
                let lacks = |(user, home): (&Resident, &Home)| match home {
                    Home::Lacking(why) => Some(format!("it does not have uid {}: {why}", user.uid)),
                    _ => None,
                };
                match residents.iter().zip(&homes).find_map(lacks) {
                    Some(why) if !is_named => why,
                    _ => return Ok((backup, residents.into_iter().zip(homes).collect())),
                }
            };
            first_refusal = first_refusal.or(Some(anyhow!("cannot use {}: {why}", backup.location)));
        }
        Err(first_refusal.context("there is no backup")?)
    }

    /// Backs up one user, who is fenced.
    async fn keep(&self, uid: Uid, node: String, saved: &Saved) -> anyhow::Result<Location> {
        let (directory, now) = (self.directory()?, self.clock.millis());
        let manifest = Manifest {
            user: Some(uid),
            ..Manifest::new(&directory.store.backup_log().await?.cluster_id, now)
        };
        let mut draft =
            Draft::begin(self, self.shelf().join(&shelf::name_of(now, Some(uid))), manifest, true).await?;
        let write = async {
            let (name, file) = draft.file_like("shard.db");
            let to = Download { file: file.clone(), reserve: self.reserve() };
            directory.nodes.download(&node, Kind::Eyrie, Wanted::User(uid), to).await?;
            let entries = draft.inspect(&name, vec![(StoreKind::Shard, Some(node))], false).await?;
            lock(saved.archive_of(uid).map_err(anyhow::Error::msg)?).keep_removals(uid, &file)?;
            draft.add(entries).await?;
            draft.finish().await
        };
        match write.await {
            Ok(()) => Ok(draft.location),
            Err(error) => {
                draft.discard().await;
                Err(error)
            }
        }
    }
}
