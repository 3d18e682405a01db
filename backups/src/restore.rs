//! Putting this process's stores back. Everything is fetched and checked before anything is replaced.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use eyrie_migrations::{Existing, StoreKind, shard};
use eyrie_node_assignment::{Directory, RecoveryReport};
use eyrie_shared::db::{Connection, Database, DatabaseUrl, files};
use eyrie_shared::disk::{self, Scratch};
use serde::Serialize;

use crate::backup::Backup;
use crate::cluster::{Backups, OwnStore};
use crate::location::Location;
use crate::make::stored_version;
use crate::manifest::{Entry, Manifest, State};
use crate::progress::Progress;
use crate::shelf::LATEST;
use crate::status::Attempt;
use crate::targets::{Part, Target};
use crate::{blocking, contents};

pub struct RestoreOptions {
    /// Replace databases that exist.
    pub force: bool,
    /// If empty, all of this process's stores.
    pub only: Vec<Part>,
}

#[derive(Serialize)]
pub struct RestoreReport {
    pub backup: Location,
    pub created_at: i64,
    pub state: State,
    pub problem: Option<String>,
    pub restored: Vec<Restored>,
    /// This process's stores that are no part of the backup.
    pub left_alone: Vec<String>,
    /// The backup's stores that this has not put back.
    pub not_restored: Vec<String>,
    /// Repeated from after the backup. Only a process with a directory can.
    pub blocks: usize,
    pub deletions: usize,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Restored {
    pub store: String,
    #[serde(skip)]
    kind: StoreKind,
    pub to: String,
    /// The SQLite file that has what was there before.
    pub replaced: Option<PathBuf>,
}

/// A checked copy of a store, ready to take its place.
struct Prepared<'a> {
    store: &'a OwnStore,
    file: PathBuf,
    _scratch: Scratch,
    replaced: Option<PathBuf>,
}

impl Backups {
    pub async fn restore(
        &self,
        name: &str,
        options: &RestoreOptions,
        progress: &Progress,
    ) -> anyhow::Result<RestoreReport> {
        let (targets, is_narrowed) = (self.targets(&options.only).await?, !options.only.is_empty());
        let backup = self.choose(name, &targets, is_narrowed).await?;
        let (mut pairs, mut left_alone) = (Vec::new(), Vec::new());
        for (Target { store, .. }, entry) in targets.iter().zip(self.pair(&backup, &targets, is_narrowed)?) {
            match entry {
                Some(entry) => pairs.push((*store, entry)),
                None => left_alone.extend((!store.is_optional).then(|| store.label())),
            }
        }
        for (store, _) in &pairs {
            refuse_if_occupied(store, options.force).await?;
        }

        let is_fetched = |entry: &&Entry| pairs.iter().any(|(_, taken)| taken.file == entry.file);
        progress.expect(backup.size());
        self.verify_files(
            &backup,
            backup.files().into_iter().filter(|entry| !is_fetched(entry)).collect(),
            progress,
        )
        .await?;
        let (aside, mut prepared) =
            (format!(".before-restore-{}", self.clock.millis()), Vec::<Prepared>::new());
        for (store, entry) in &pairs {
            if store.url.file().is_none()
                || !prepared.iter().any(|other| other.store.url.is_same_as(&store.url))
            {
                let ready = self.prepare(&backup, store, entry, &aside, progress).await;
                prepared.push(ready.with_context(|| {
                    format!("cannot restore the {}, so nothing was changed", store.label())
                })?);
            }
        }

        // A server is the likelier to fail, so those come first.
        prepared.sort_by_key(|ready| ready.store.url.file().is_some());
        for (index, ready) in prepared.iter().enumerate() {
            progress.begin(format!("putting back the {}", ready.store.label()), None);
            let state = if index == 0 {
                "nothing was changed"
            } else {
                "others are restored already, so run this again"
            };
            self.put_in_place(ready)
                .await
                .with_context(|| format!("cannot restore the {}; {state}", ready.store.label()))?;
        }

        let restored = |(store, _): &(&OwnStore, _)| {
            let is_its = |ready: &&Prepared| {
                ready.store.url.is_same_as(&store.url)
                    && (store.url.file().is_some() || ready.store.kind == store.kind)
            };
            let to =
                store.url.file().map_or_else(|| store.url.to_string(), |file| file.display().to_string());
            let replaced = prepared.iter().find(is_its).and_then(|ready| ready.replaced.clone());
            Restored { store: store.label(), kind: store.kind, to, replaced }
        };
        let is_taken = |entry: &&Entry| pairs.iter().any(|(_, taken)| std::ptr::eq(*taken, *entry));
        let mut report = RestoreReport {
            backup: backup.location.clone(),
            created_at: backup.manifest.created_at,
            state: backup.manifest.state,
            problem: backup.manifest.problem(),
            restored: pairs.iter().map(restored).collect(),
            left_alone,
            not_restored: backup
                .manifest
                .stores
                .iter()
                .filter(|entry| !is_taken(entry))
                .map(Entry::label)
                .collect(),
            blocks: 0,
            deletions: 0,
            warnings: pairs.iter().filter_map(|(store, entry)| renaming(store, entry)).collect(),
        };
        if let Some(directory) = &self.directory {
            self.tell_directory(directory, &mut report)
                .await
                .context("the stores are restored, but the directory cannot be opened")?;
        }
        Ok(report)
    }

    async fn choose(&self, name: &str, targets: &[Target<'_>], is_narrowed: bool) -> anyhow::Result<Backup> {
        let mut candidates = self.candidates(name).await?;
        if name.trim() == LATEST {
            // A directory needs every shard, wherever they are restored.
            let needs_all =
                targets.iter().any(|target| target.store.kind == StoreKind::Directory) && !is_narrowed;
            let fits = |backup: &Backup| match backup
                .manifest
                .problem()
                .filter(|_| needs_all && !backup.manifest.missing.is_empty())
            {
                Some(problem) => Err(anyhow!(
                    "{} is partial: {problem}; name it to restore it all the same",
                    backup.location
                )),
                None => self.pair(backup, targets, is_narrowed).map(drop),
            };
            if candidates.iter().all(|backup| fits(backup).is_err()) {
                candidates.first().map(fits).transpose().context("no backup holds what is needed")?;
            }
            candidates.retain(|backup| fits(backup).is_ok());
            ensure!(
                is_one_history(&candidates),
                "{} has backups of more than one directory; name one from `eyrie backups list`",
                self.shelf()
            );
        }
        candidates.into_iter().next().context("there is no backup")
    }

    async fn prepare<'a>(
        &self,
        backup: &Backup,
        store: &'a OwnStore,
        entry: &Entry,
        aside: &str,
        progress: &Progress,
    ) -> anyhow::Result<Prepared<'a>> {
        let place = store.url.file().map(real_path);
        let scratch = match &place {
            Some(path) => {
                let folder = path.parent().unwrap_or(Path::new(""));
                let created = disk::create_private_folder(folder)?;
                created.into_iter().for_each(|folder| disk::copy_owner(&folder.with_file_name("."), folder));
                Scratch::inside(&path.with_file_name("."))?
            }
            None => self.scratch()?,
        };
        let file = scratch.join(&entry.file);
        backup.copy(entry, &file, self.reserve(), progress).await?;
        backup.check(entry, &file, progress).await?;

        let (OwnStore { kind, service, url, .. }, reserve) = (store.clone(), self.reserve());
        let (histories, draft, now) = (self.extensions.histories(service), file.clone(), self.clock.millis());
        let replaced = match &place {
            Some(path) => path.exists().then(|| suffixed(path, aside)),
            None => {
                (stored_version(store).await? > 0).then(|| self.data_folder().join(store.file_name() + aside))
            }
        };
        let kept = replaced.clone();
        blocking(move || {
            let mut conn = contents::open(&draft)?;
            if url.file().is_none() {
                kind.apply(&histories, &mut conn)?;
                if kind == StoreKind::Shard {
                    eyrie_node::copy_check(service)(&mut conn).map_err(|error| anyhow!("{error}"))?;
                }
                let keep = |kept: &PathBuf| kind.snapshot(&url, &histories, None, kept, reserve);
                kept.as_ref()
                    .map(keep)
                    .transpose()
                    .context("cannot keep what its database holds now; restore into a new database")?;
            }
            anyhow::Ok(shard::mark_restored(&mut conn, now)?)
        })
        .await?;
        Ok(Prepared { store, file, _scratch: scratch, replaced })
    }

    async fn put_in_place(
        &self,
        Prepared { store, file, replaced, .. }: &Prepared<'_>,
    ) -> anyhow::Result<()> {
        let Some(path) = store.url.file().map(real_path) else {
            let (target, histories) =
                (Database::new(store.url.clone(), self.database), self.extensions.histories(store.service));
            store
                .kind
                .import(&DatabaseUrl::Sqlite(file.clone()), &histories, &target, Existing::Replace)
                .await?;
            return Ok(());
        };
        // Root may be doing this, and the service must still be able to open the file.
        disk::copy_owner(&if path.exists() { path.clone() } else { path.with_file_name(".") }, file);
        if let Ok(old) = path.metadata() {
            std::fs::set_permissions(file, old.permissions())?;
        }
        for part in ["", "-wal", "-shm"].into_iter().filter(|part| suffixed(&path, part).exists()) {
            match replaced {
                Some(replaced) => std::fs::rename(suffixed(&path, part), suffixed(replaced, part))?,
                // The log of a file that is gone would be applied to this one.
                None => std::fs::remove_file(suffixed(&path, part))?,
            }
        }
        std::fs::rename(file, &path)?;
        Ok(disk::sync_folder_of(&path)?)
    }

    /// Has the next start recover, and repeats the blocks and deletions that only the replaced stores know of.
    async fn tell_directory(&self, directory: &Directory, report: &mut RestoreReport) -> anyhow::Result<()> {
        // The handle that we have may still be connected to the file that was replaced.
        let directory =
            Directory::open(directory.settings().clone(), self.database, self.clock.clone()).await?;
        directory.recovery.begin(&[]).await?;
        if report.restored.iter().any(|restored| restored.kind == StoreKind::Directory) {
            let (at, now, problem) = (report.created_at, self.clock.millis(), report.problem.clone());
            let attempt =
                Attempt { at, state: report.state.into(), backup: report.backup.to_string(), problem };
            // A rehearsal should be over before its first backup is due.
            let note = move |log: &mut eyrie_node_assignment::BackupLog| {
                attempt.record(log);
                log.kept_at = Some(now);
            };
            directory.store.reset_backup_log(note).await?;
        }
        let mut recovery = RecoveryReport::default();
        let replaced = report.restored.iter().filter(|restored| restored.kind != StoreKind::Commons);
        for file in replaced.filter_map(|restored| restored.replaced.as_ref()) {
            // A damaged file is a usual reason to restore.
            if let Err(error) = directory.recovery.repeat_from(file, &mut recovery).await {
                report.warnings.push(format!(
                    "Blocks and deletions that only {} knew of are not repeated: {error}",
                    file.display()
                ));
            }
        }
        (report.blocks, report.deletions) = (recovery.blocked + recovery.brought_back, recovery.deleted);
        Ok(())
    }
}

/// Whether each directory that made these came from a restore of the one before. A server that was started on empty
/// stores shares no shard with them, and a spare's backups lie between those of the live cluster.
fn is_one_history(newest_first: &[Backup]) -> bool {
    let mut eras: Vec<&Manifest> = newest_first.iter().map(|backup| &backup.manifest).collect();
    eras.retain(|manifest| manifest.directory().is_some_and(|directory| directory.facts.id.is_some()));
    eras.dedup_by_key(|manifest| &manifest.cluster);
    let clusters: HashSet<&String> = eras.iter().map(|manifest| &manifest.cluster).collect();
    clusters.len() == eras.len() && eras.windows(2).all(|pair| pair[0].shares_shard_with(pair[1]))
}

/// The step that is left if a shard's node has another URL now.
fn renaming(store: &OwnStore, entry: &Entry) -> Option<String> {
    let (old, new) = entry.node.as_ref().zip(store.node.as_ref()).filter(|(old, new)| old != new)?;
    Some(format!(
        "The backup has this node as {old}. Unless the directory knows its new URL, run `eyrie nodes rename {old} {new}`."
    ))
}

async fn refuse_if_occupied(store: &OwnStore, force: bool) -> anyhow::Result<()> {
    let url = store.url.clone();
    let exists = match url.file() {
        Some(file) => file.exists(),
        None => stored_version(store).await? > 0,
    };
    let place = url.file().map_or_else(|| url.to_string(), |file| file.display().to_string());
    ensure!(force || !exists, "{place} exists; to replace it, add --force");
    let is_in_use = move || match url.file() {
        Some(file) => Ok(files::is_in_use(file)),
        None => Connection::open(&url)?.stays_in_use(),
    };
    if exists && blocking(is_in_use).await? {
        bail!("{place} is in use; stop the server first, or restore other stores with --only");
    }
    Ok(())
}

/// A link stays, and what it points to is replaced, even if that is gone.
fn real_path(path: &Path) -> PathBuf {
    let follow = |path: &PathBuf| path.read_link().ok().map(|target| path.with_file_name(".").join(target));
    std::iter::successors(Some(path.to_owned()), follow).take(40).last().unwrap_or_default()
}

fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    PathBuf::from(format!("{}{suffix}", path.display()))
}
