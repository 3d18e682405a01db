//! A backup while it is written or deleted. A marker then keeps it from passing for a backup.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use eyrie_migrations::StoreKind;
use eyrie_shared::db::files;
use eyrie_shared::disk::{self, Checksum, Scratch};

use crate::cluster::Backups;
use crate::location::{Children, Location};
use crate::manifest::{self, Entry, Manifest};
use crate::{blocking, contents};

/// It holds the [`Manifest::cluster`].
pub(crate) const MARKER: &str = "unfinished";

pub(crate) struct Draft {
    pub location: Location,
    pub manifest: Manifest,
    /// Where its files are written before they go to S3.
    scratch: Option<Scratch>,
    /// Whether its folder was made for it.
    is_new: bool,
    /// The folder whose owner it gets.
    owner: Option<PathBuf>,
}

impl Draft {
    /// If `is_the_services`, it belongs to the owner of the folder that it is made in, even if root makes it.
    pub async fn begin(
        backups: &Backups,
        location: Location,
        manifest: Manifest,
        is_the_services: bool,
    ) -> anyhow::Result<Self> {
        ensure_empty(&location).await?;
        let (mut scratch, mut is_new) = (None, false);
        match location.path() {
            None => scratch = Some(backups.scratch()?),
            Some(folder) => {
                for created in disk::create_private_folder(folder)? {
                    is_new = true;
                    if is_the_services {
                        disk::copy_owner(&created.with_file_name("."), created);
                    }
                    disk::sync_folder_of(created)?;
                }
            }
        }
        let owner = location.path().filter(|_| is_the_services).map(Path::to_owned);
        let draft = Self { location, manifest, scratch, is_new, owner };
        draft.write(MARKER, draft.manifest.cluster.clone().into_bytes()).await?;
        // Only one process can create the marker, but another may have come and gone since the first look.
        if draft.location.children().await?.files.len() > 1 {
            draft.location.join(MARKER).remove_file().await?;
            bail!("{} is not empty; name a new folder", draft.location);
        }
        Ok(draft)
    }

    /// A name like `wanted` that no store has yet, and the path to write that file to.
    pub fn file_like(&self, wanted: &str) -> (String, PathBuf) {
        let is_taken = self.manifest.stores.iter().any(|entry| entry.file == wanted);
        let number = self.manifest.stores.len();
        let name = if is_taken {
            format!("{}-{number}.db", wanted.trim_end_matches(".db"))
        } else {
            wanted.to_owned()
        };
        let path = self.path_of(&name);
        (name, path)
    }

    /// Reads a file that was just written, and fails if it is damaged. Gives an entry for each of `stores`.
    pub async fn inspect(
        &self,
        file: &str,
        stores: Vec<(StoreKind, Option<String>)>,
        local: bool,
    ) -> anyhow::Result<Vec<Entry>> {
        let (path, file) = (self.path_of(file), file.to_owned());
        blocking(move || {
            files::check(&path).context("it is damaged")?;
            let (checksum, mut conn) = (Checksum::of(&path)?, contents::open(&path)?);
            let entry = |(kind, node)| {
                let facts = contents::facts(&mut conn, kind)?;
                anyhow::Ok(Entry {
                    kind,
                    node,
                    local,
                    file: file.clone(),
                    facts,
                    checksum: Some(checksum.clone()),
                })
            };
            stores.into_iter().map(entry).collect()
        })
        .await
    }

    /// Makes a file a part of the backup. A copy on its way to S3 is deleted here, so they never add up.
    pub async fn add(&mut self, entries: Vec<Entry>) -> anyhow::Result<()> {
        let Some(Entry { file, .. }) = entries.first() else { return Ok(()) };
        let (path, location) = (self.path_of(file), self.location.join(file));
        if let Location::S3(prefix) = &location {
            prefix.upload(&path).await.with_context(|| format!("cannot upload {location}"))?;
            std::fs::remove_file(&path)?;
        }
        self.owner.iter().for_each(|folder| disk::copy_owner(folder, &path));
        self.manifest.stores.extend(entries);
        Ok(())
    }

    pub async fn finish(&self) -> anyhow::Result<()> {
        let present = self.location.children().await?.files;
        let is_intact = self.manifest.stores.iter().all(|entry| present.contains_key(&entry.file));
        ensure!(is_intact, "some of its files were deleted from {} meanwhile", self.location);
        self.write(manifest::FILE, serde_json::to_vec_pretty(&self.manifest)?).await?;
        self.location.join(MARKER).remove_file().await
    }

    /// What cannot be deleted now keeps its marker, and goes with the next backup.
    pub async fn discard(self) {
        if empty(&self.location).await.is_ok() && self.is_new {
            let _ = self.location.path().map(std::fs::remove_dir);
        }
    }

    async fn write(&self, name: &str, bytes: Vec<u8>) -> anyhow::Result<()> {
        self.location.join(name).write(bytes).await?;
        self.owner.iter().for_each(|folder| disk::copy_owner(folder, &folder.join(name)));
        Ok(())
    }

    fn path_of(&self, file: &str) -> PathBuf {
        match &self.scratch {
            Some(scratch) => scratch.join(file),
            None => self.location.path().unwrap_or(Path::new("")).join(file),
        }
    }
}

/// Deletes a backup of this cluster, finished or not.
pub(crate) async fn remove(location: &Location, cluster: &str) -> anyhow::Result<()> {
    let marker = location.join(MARKER);
    if marker.read().await?.is_none() {
        marker.write(cluster.into()).await?;
    }
    empty(location).await?;
    // It stays if someone has put something else into it.
    let _ = location.path().map(std::fs::remove_dir);
    Ok(())
}

pub(crate) async fn ensure_empty(location: &Location) -> anyhow::Result<()> {
    let Children { files, folders } = location.children().await?;
    ensure!(
        !files.contains_key(MARKER),
        "{location} has an unfinished backup; delete it, or name a new folder"
    );
    let is_empty = files.is_empty() && folders.iter().all(|name| name == "lost+found");
    ensure!(is_empty, "{location} is not empty; name a new folder");
    Ok(())
}

/// Whether a backup could have a file of this name.
pub(crate) fn is_of_a_backup(file: &str) -> bool {
    let is_store = ["directory", "commons", "shard"].iter().any(|kind| file.starts_with(kind));
    (is_store && (file.ends_with(".db") || file.ends_with(".db-journal")))
        || [manifest::FILE, MARKER].contains(&file)
}

async fn empty(location: &Location) -> anyhow::Result<()> {
    let mut files: Vec<String> =
        location.children().await?.files.into_keys().filter(|file| is_of_a_backup(file)).collect();
    files.sort_by_key(|file| file == MARKER);
    for file in files {
        location.join(&file).remove_file().await?;
    }
    Ok(())
}
