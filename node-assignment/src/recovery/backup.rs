//! Backing up SQLite stores into a folder, and putting them back.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use eyrie_migrations::{StoreKind, shard};
use eyrie_shared::Clock;
use eyrie_shared::db::{Connection, DatabaseUrl, files};

use crate::moves::Moves;

/// Starts the name of a shard's copy.
const SHARD: &str = "shard-";

/// A store that is a SQLite file.
pub struct StoreFile {
    pub kind: StoreKind,
    /// Such as `directory`, or `shard of https://node1.example.com`.
    pub label: String,
    pub path: PathBuf,
}

/// A store that has been put back.
pub struct Restored {
    pub store: StoreFile,
    /// Where the file that was in its place is now.
    pub replaced: Option<PathBuf>,
}

pub struct Backup {
    folder: PathBuf,
    /// Each store, with the path of its copy.
    stores: Vec<(StoreFile, PathBuf)>,
}

impl Backup {
    pub fn in_folder(folder: &Path, files: Vec<StoreFile>) -> Self {
        let mut stores: Vec<(StoreFile, PathBuf)> = Vec::new();
        for store in files {
            // A shard goes by its file's name, since a node's URL can change.
            let name = match store.kind {
                StoreKind::Shard => {
                    format!("{SHARD}{}", store.path.file_stem().unwrap_or_default().display())
                }
                kind => kind.to_string(),
            };
            let mut copy = folder.join(format!("{name}.db"));
            if stores.iter().any(|(_, taken)| *taken == copy) {
                copy = folder.join(format!("{name}-{}.db", stores.len()));
            }
            stores.push((store, copy));
        }
        Self { folder: folder.to_owned(), stores }
    }

    /// Copies the stores while they are in use, and gives each with its copy.
    pub async fn write(self, moves: Option<&Moves>) -> anyhow::Result<Vec<(StoreFile, PathBuf)>> {
        let Self { folder, stores } = self;
        if let Some((missing, _)) = stores.iter().find(|(store, _)| !store.path.exists()) {
            bail!(
                "{} does not exist yet; start the server first, or run `eyrie migrate`",
                missing.path.display()
            );
        }
        std::fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        ensure!(folder.read_dir()?.next().is_none(), "{} is not empty; name a new folder", folder.display());

        // Shards are copied one after another, so a user who moved meanwhile could be in neither copy.
        let move_counter = async || match moves {
            Some(moves) => moves.counter().await,
            None => Ok(Some(0)),
        };
        let copy_all = async {
            let before = move_counter().await?;
            for (store, copy) in &stores {
                files::copy(&store.path, copy, 0).with_context(|| format!("cannot copy the {}", store.label))?;
            }
            ensure!(
                before.is_some() && before == move_counter().await?,
                "users are being moved; back up when that is done"
            );
            Ok(())
        };
        if let Err(error) = copy_all.await {
            // Half a backup must not pass for a whole one.
            stores.iter().for_each(|(_, copy)| drop(std::fs::remove_file(copy)));
            return Err(error);
        }
        Ok(stores)
    }

    /// Puts back each store that the folder has a copy of, and gives those.
    pub fn restore(mut self, force: bool) -> anyhow::Result<Vec<Restored>> {
        let expected: Vec<String> = self.stores.iter().map(|(_, copy)| copy.display().to_string()).collect();
        self.refuse_misnamed_shard()?;
        self.stores.retain(|(_, copy)| copy.exists());
        ensure!(!self.stores.is_empty(), "found none of {}", expected.join(", "));
        for (StoreFile { path, .. }, copy) in &self.stores {
            ensure!(force || !path.exists(), "{} exists; to replace it, add --force", path.display());
            ensure!(!files::is_in_use(path), "{} is in use; stop the server first", path.display());
            files::check(copy).with_context(|| format!("{} is damaged", copy.display()))?;
        }

        // Everything is copied and marked before anything is replaced.
        for (store, copy) in &self.stores {
            let draft = draft_of(&store.path);
            std::fs::copy(copy, &draft)
                .and_then(|_| std::fs::File::open(&draft)?.sync_all())
                .with_context(|| format!("cannot write {}", draft.display()))?;
            shard::mark_restored(
                &mut Connection::open(&DatabaseUrl::Sqlite(draft))?,
                Clock::system().millis(),
            )?;
        }
        let aside = format!(".before-restore-{}", Clock::system().millis());
        let replace = |(store, _): (StoreFile, _)| {
            let replaced = store.path.exists().then(|| suffixed(&store.path, &aside));
            replace_with_draft(&store.path, &aside)?;
            Ok(Restored { store, replaced })
        };
        self.stores.into_iter().map(replace).collect()
    }

    /// If one shard has no copy and one copy has no shard, that shard would come back empty.
    fn refuse_misnamed_shard(&self) -> anyhow::Result<()> {
        let is_shard = |path: &Path| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            name.starts_with(SHARD) && name.ends_with(".db")
        };
        let mut files = self.folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let unclaimed = files.find(|file| is_shard(file) && self.stores.iter().all(|(_, copy)| copy != file));
        let lacking = self.stores.iter().find(|(_, copy)| is_shard(copy) && !copy.exists());
        if let Some((file, (store, copy))) = unclaimed.zip(lacking) {
            bail!(
                "no store of these settings takes {}; if it is the {}, rename it to {}, and otherwise move it away",
                file.display(),
                store.label,
                copy.display()
            );
        }
        Ok(())
    }
}

/// The old file stays, with `aside` added to its name.
fn replace_with_draft(path: &Path, aside: &str) -> std::io::Result<()> {
    for part in ["", "-wal", "-shm"].into_iter().filter(|part| suffixed(path, part).exists()) {
        std::fs::rename(suffixed(path, part), suffixed(path, &format!("{aside}{part}")))?;
    }
    std::fs::rename(draft_of(path), path)?;
    // A power cut could otherwise undo the renames.
    #[cfg(unix)]
    std::fs::File::open(path.with_file_name("."))?.sync_all()?;
    Ok(())
}

fn draft_of(path: &Path) -> PathBuf {
    suffixed(path, ".restoring")
}

fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    PathBuf::from(format!("{}{suffix}", path.display()))
}
