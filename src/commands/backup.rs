//! `backup` and `restore`, for SQLite stores.

use std::path::PathBuf;

use anyhow::ensure;
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::{Backup, Directory, RecoveryReport, Restored, StoreFile};
use eyrie_shared::db::DatabaseUrl;
use eyrie_shared::{Clock, Service};

use crate::{Settings, output};

#[derive(clap::Args)]
pub struct BackupArgs {
    /// A folder that is empty, or does not exist yet
    folder: PathBuf,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// A folder that `eyrie backup` wrote; each database that it holds is restored
    folder: PathBuf,
    /// Replace databases that exist; each is kept beside its replacement
    #[arg(long)]
    force: bool,
}

pub async fn backup(BackupArgs { folder }: &BackupArgs, settings: &Settings) -> anyhow::Result<()> {
    let look_at =
        |directory| Directory::open_without_migrating(directory, settings.database, Clock::system());
    let directory = settings.directory.clone().map(look_at).transpose()?;
    let backup = Backup::in_folder(folder, sqlite_stores(settings)?);
    for (store, copy) in backup.write(directory.as_ref().map(|directory| &directory.moves)).await? {
        output::line(format_args!("{}: {}", store.label, copy.display()))?;
    }
    eprintln!("The settings file, with its secrets, is no part of this backup.");
    Ok(())
}

pub async fn restore(RestoreArgs { folder, force }: &RestoreArgs, settings: &Settings) -> anyhow::Result<()> {
    let backup = Backup::in_folder(folder, sqlite_stores(settings)?);
    let restored = backup.restore(*force)?;
    for Restored { store, .. } in &restored {
        output::line(format_args!("{}: restored {}", store.label, store.path.display()))?;
    }
    if settings.directory.is_some() {
        repeat_lockouts(&restored, settings).await?;
    }
    if settings.all_nodes().any(|node| node.service == Service::Sync) {
        output::line(
            "Each Firefox will merge its data with the server's. Sync the most recently used device first, or an older password may replace a newer one.",
        )?;
    }
    output::line(match settings.directory {
        Some(_) => {
            "At its next start, the token server makes the directory and the shards agree before it issues a token."
        }
        None => "Start the node. The token server notices that its shard has gone back, and mends it.",
    })
}

async fn repeat_lockouts(restored: &[Restored], settings: &Settings) -> anyhow::Result<()> {
    let (directory, mut report) =
        (settings.open_directory(Clock::system()).await?, RecoveryReport::default());
    directory.recovery.begin(&[]).await?;
    let replaced = restored.iter().filter(|restored| restored.store.kind != StoreKind::Commons);
    for file in replaced.filter_map(|restored| restored.replaced.as_ref()) {
        // A damaged file is a usual reason to restore.
        if let Err(error) = directory.recovery.repeat_from(file, &mut report).await {
            eprintln!("Blocks and deletions that only {} knew of are not repeated: {error}", file.display());
        }
    }
    let RecoveryReport { blocked, brought_back, deleted, .. } = report;
    output::line(format_args!(
        "Repeated {} block(s) and {deleted} deletion(s) from after the backup.",
        blocked + brought_back
    ))
}

fn sqlite_stores(settings: &Settings) -> anyhow::Result<Vec<StoreFile>> {
    let mut files = Vec::new();
    for store in settings.stores() {
        match store.url {
            // Tokens and storage may share one file.
            DatabaseUrl::Sqlite(path) if files.iter().any(|file: &StoreFile| file.path == *path) => {}
            DatabaseUrl::Sqlite(path) => {
                files.push(StoreFile { kind: store.kind, label: store.label, path: path.clone() })
            }
            DatabaseUrl::Mysql(_) => eprintln!("The {} is on MySQL: use mariadb-dump for it.", store.label),
            DatabaseUrl::Postgres(_) => {
                eprintln!("The {} is on PostgreSQL: use pg_dump for it.", store.label)
            }
        }
    }
    ensure!(
        !files.is_empty(),
        "the settings name no SQLite store; if they are elsewhere, name them with --config"
    );
    Ok(files)
}
