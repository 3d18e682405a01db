//! Putting this process's stores back. Everything is fetched and checked before anything is replaced.

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::{Directory, RecoveryReport};
use serde::Serialize;

use crate::backup::Backup;
use crate::cluster::{Backups, OwnStore};
use crate::location::Location;
use crate::manifest::{Entry, Manifest, State};
use crate::progress::Progress;
use crate::replacement::{Prepared, refuse_if_occupied};
use crate::shelf::LATEST;
use crate::status::Attempt;
use crate::targets::{Part, Target};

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
                "{} has backups of more than one directory; name one (`eyrie backups list`)",
                self.shelf()
            );
        }
        candidates.into_iter().next().context("there is no backup")
    }

    /// Has the next start recover, and repeats the blocks and deletions that only the replaced stores know of.
    async fn tell_directory(&self, directory: &Directory, report: &mut RestoreReport) -> anyhow::Result<()> {
        // This migrates it, if the backup was of an older schema.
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
            directory.moves.stop_all_jobs().await?;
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
