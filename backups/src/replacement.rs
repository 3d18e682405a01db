//! Replacing one database with its copy from a backup.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use eyrie_migrations::{Existing, StoreKind, shard};
use eyrie_shared::db::{Connection, Database, DatabaseUrl, files};
use eyrie_shared::disk::{self, Scratch};

use crate::backup::Backup;
use crate::cluster::{Backups, OwnStore};
use crate::manifest::Entry;
use crate::progress::Progress;
use crate::{blocking, contents};

/// A checked copy of a store, ready to take its place.
pub(crate) struct Prepared<'a> {
    pub store: &'a OwnStore,
    file: PathBuf,
    _scratch: Scratch,
    /// Where what it replaces is kept.
    pub replaced: Option<PathBuf>,
}

impl Backups {
    pub(crate) async fn prepare<'a>(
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
            None => (store.stored_version().await? > 0)
                .then(|| self.data_folder().join(store.file_name() + aside)),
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

    pub(crate) async fn put_in_place(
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
}

pub(crate) async fn refuse_if_occupied(store: &OwnStore, force: bool) -> anyhow::Result<()> {
    let url = store.url.clone();
    let exists = match url.file() {
        Some(file) => file.exists(),
        None => store.stored_version().await? > 0,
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
