//! A backup that has been made, and checking it.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use eyrie_migrations::StoreKind;
use eyrie_shared::db::files;
use eyrie_shared::disk::{self, Checksum, Scratch};
use serde::Serialize;

use crate::cluster::Backups;
use crate::location::{Children, Location};
use crate::manifest::{self, Entry, Manifest};
use crate::progress::Progress;
use crate::{blocking, contents, draft};

#[derive(Clone, Serialize)]
pub struct Backup {
    #[serde(rename = "backup")]
    pub location: Location,
    #[serde(flatten)]
    pub manifest: Manifest,
}

impl Backup {
    pub(crate) async fn open(location: Location) -> anyhow::Result<Self> {
        let Children { files, folders } = location.children().await?;
        ensure!(!files.contains_key(draft::MARKER), "{location} is no backup: it was not finished");
        ensure!(
            folders.is_empty() || files.keys().any(|file| draft::is_of_a_backup(file)),
            "{location} is no backup, but has folders; name one of them, or `latest`"
        );
        let manifest =
            match (location.join(manifest::FILE).read().await?, location.path().map(Path::to_owned)) {
                (Some(bytes), _) => Manifest::parse(&bytes)
                    .with_context(|| format!("cannot read the manifest of {location}"))?,
                (None, Some(folder)) => {
                    blocking(move || describe_folder(&folder, files.into_keys().collect())).await?
                }
                (None, None) => bail!("{location} is no backup: it has no {}", manifest::FILE),
            };
        Ok(Self { location, manifest })
    }

    pub fn size(&self) -> u64 {
        self.files().into_iter().map(|entry| self.size_of(entry)).sum()
    }

    pub fn location_of(&self, entry: &Entry) -> Location {
        self.location.join(&entry.file)
    }

    /// One entry for each file.
    pub(crate) fn files(&self) -> Vec<&Entry> {
        let mut entries: Vec<&Entry> = self.manifest.stores.iter().collect();
        entries.sort_by_key(|entry| &entry.file);
        entries.dedup_by_key(|entry| &entry.file);
        entries
    }

    pub(crate) fn size_of(&self, entry: &Entry) -> u64 {
        let on_disk = || Some(self.location_of(entry).path()?.metadata().ok()?.len());
        entry.checksum.as_ref().map(|checksum| checksum.size).or_else(on_disk).unwrap_or(0)
    }

    /// Copies a file to `to`, and fails unless it is as it was written.
    pub(crate) async fn copy(
        &self,
        entry: &Entry,
        to: &Path,
        reserve: u64,
        progress: &Progress,
    ) -> anyhow::Result<()> {
        let (source, progress) = (self.location_of(entry), progress.clone());
        let (file, size) = source.open().await?.with_context(|| format!("{source} is missing"))?;
        disk::ensure_room(to, size, reserve).with_context(|| format!("cannot copy {source}"))?;
        progress.begin(format!("reading the {}", entry.label()), None);
        let found = disk::save_stream(file, to, move |bytes| progress.advance(bytes)).await;
        self.compare(entry, to, found.with_context(|| format!("cannot copy {source}"))?).await
    }

    /// Like [`Backup::copy`] for a file that will only be read. One in a folder stays where it is.
    pub(crate) async fn fetch(
        &self,
        entry: &Entry,
        scratch: &Scratch,
        reserve: u64,
        progress: &Progress,
    ) -> anyhow::Result<PathBuf> {
        let Location::Folder(path) = self.location_of(entry) else {
            let path = scratch.join(&format!("{}-{}", eyrie_shared::random_hex::<4>(), entry.file));
            return self.copy(entry, &path, reserve, progress).await.map(|()| path);
        };
        ensure!(path.try_exists()?, "{} is missing", path.display());
        progress.begin(format!("reading the {}", entry.label()), None);
        let (file, progress) = (path.clone(), progress.clone());
        let read = move || {
            Checksum::copying(std::fs::File::open(file)?, std::io::sink(), |bytes| progress.advance(bytes))
        };
        let found = blocking(read).await.with_context(|| format!("cannot read {}", path.display()))?;
        self.compare(entry, &path, found).await.map(|()| path)
    }

    /// Fails unless the copy of `entry`'s file at `path` is sound, and holds what the manifest says.
    pub(crate) async fn check(&self, entry: &Entry, path: &Path, progress: &Progress) -> anyhow::Result<()> {
        progress.begin(format!("checking the {}", entry.label()), None);
        let (path, file, manifest) = (path.to_owned(), entry.file.clone(), self.manifest.clone());
        let check = move || {
            files::check(&path)?;
            let mut conn = contents::open(&path)?;
            for entry in manifest.stores.iter().filter(|entry| entry.file == file) {
                ensure!(
                    contents::facts(&mut conn, entry.kind)? == entry.facts,
                    "it is not the {}",
                    entry.label()
                );
                if entry.kind == StoreKind::Directory {
                    let mut found = manifest.clone();
                    contents::note_uncovered(&mut found, contents::placements(&mut conn)?);
                    if let Some(missing) = found.missing.get(manifest.missing.len()) {
                        bail!("it needs the {}, which the manifest does not list", missing.store);
                    }
                }
            }
            Ok(())
        };
        blocking(check).await.with_context(|| format!("{} is damaged", self.location_of(entry)))
    }

    async fn compare(&self, entry: &Entry, path: &Path, found: Checksum) -> anyhow::Result<()> {
        let (source, path) = (self.location_of(entry), path.to_owned());
        match &entry.checksum {
            None => {
                blocking(move || files::check(&path)).await.with_context(|| format!("{source} is damaged"))
            }
            Some(Checksum { size, .. }) if *size != found.size => {
                bail!("{source} is damaged: it has {} bytes, and should have {size}", found.size)
            }
            Some(expected) if *expected != found => {
                bail!("{source} is damaged: its checksum is not the manifest's")
            }
            Some(_) => Ok(()),
        }
    }
}

impl Backups {
    /// Reads all of a backup, and contacts no node.
    pub async fn verify(&self, backup: &Backup, progress: &Progress) -> anyhow::Result<()> {
        progress.expect(backup.size());
        self.verify_files(backup, backup.files(), progress).await
    }

    pub(crate) async fn verify_files(
        &self,
        backup: &Backup,
        files: Vec<&Entry>,
        progress: &Progress,
    ) -> anyhow::Result<()> {
        for entry in files {
            // For a folder nothing is written, and the stores' disk may be the dead one.
            let scratch = match backup.location {
                Location::Folder(_) => Scratch::inside(&std::env::temp_dir()).or_else(|_| self.scratch())?,
                Location::S3(_) => self.scratch()?,
            };
            backup
                .check(entry, &backup.fetch(entry, &scratch, self.reserve(), progress).await?, progress)
                .await?;
        }
        Ok(())
    }
}

/// For a folder with one machine's SQLite files, and no manifest.
fn describe_folder(folder: &Path, files: Vec<String>) -> anyhow::Result<Manifest> {
    let (mut manifest, mut placements) = (Manifest { format: 0, ..Manifest::new("", 0) }, Vec::new());
    let kinds = [StoreKind::Directory, StoreKind::Commons, StoreKind::Shard];
    for file in files.into_iter().filter(|file| file.ends_with(".db")) {
        let Some(named) = kinds.into_iter().find(|kind| file.starts_with(&kind.to_string())) else {
            continue;
        };
        let path = folder.join(&file);
        let mut describe = || {
            let mut conn = contents::open(&path)?;
            for kind in kinds {
                if kind == named || kind.stored_version(&mut conn)? > 0 {
                    let facts = contents::facts(&mut conn, kind)?;
                    manifest.stores.push(Entry {
                        kind,
                        node: None,
                        local: true,
                        file: file.clone(),
                        facts,
                        checksum: None,
                    });
                }
            }
            if named == StoreKind::Directory {
                placements = contents::placements(&mut conn)?;
            }
            let written = path.metadata()?.modified()?.duration_since(std::time::UNIX_EPOCH)?;
            manifest.created_at = manifest.created_at.max(written.as_millis().try_into()?);
            anyhow::Ok(())
        };
        describe().with_context(|| format!("{} is damaged", path.display()))?;
    }
    ensure!(!manifest.stores.is_empty(), "there is no backup in {} (`eyrie backups list`)", folder.display());
    // Every directory that has an id is backed up with a manifest.
    let has_id = manifest.directory().is_some_and(|directory| directory.facts.id.is_some());
    ensure!(!has_id, "{} is no backup: it has no {}", folder.display(), manifest::FILE);
    for entry in manifest.stores.iter_mut().filter(|entry| entry.kind == StoreKind::Shard) {
        let is_its_node =
            |node: &&contents::Placement| node.shard_id.is_some() && node.shard_id == entry.facts.id;
        entry.node = placements.iter().find(is_its_node).map(|node| node.url.clone());
    }
    // A directory that has not met a node's shard cannot tell whether one of these is that.
    let has_unknown = manifest.of_kind(StoreKind::Shard).any(|entry| entry.node.is_none());
    placements.retain(|node| node.shard_id.is_some() || !has_unknown);
    contents::note_uncovered(&mut manifest, placements);
    Ok(manifest)
}
