//! `backup`, and `backups list` and `verify`.

use anyhow::bail;
use bytesize::ByteSize;
use eyrie_backups::{Backup, Listed, Location, Progress};
use eyrie_shared::{Clock, stop_signal};

use super::moving::{drawing, of_files};
use crate::{Settings, output};

#[derive(clap::Args)]
pub struct Args {
    /// A folder or an s3:// URL that is empty, or does not exist yet [default: a new one under `backup.to`]
    destination: Option<Location>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the backups under `backup.to`, the newest first
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Read all of a backup, and check it; no node is contacted
    Verify {
        /// A folder, an s3:// URL, a name from `eyrie backups list`, or latest
        backup: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub async fn make(Args { destination, json }: Args, settings: &Settings) -> anyhow::Result<()> {
    let (backups, progress) = (settings.backups(None, Clock::system())?, Progress::default());
    let backup =
        drawing(|| of_files(&progress), backups.make(destination, &progress, stop_signal()?)).await??;
    if json {
        output::json(&backup)?;
    } else {
        for entry in &backup.manifest.stores {
            output::line(format_args!("{}: {}", entry.label(), backup.location_of(entry)))?;
        }
    }
    eprintln!("The settings file, with its secrets, is no part of this backup.");
    judge(&backup)
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    let (backups, progress) = (settings.backups(None, Clock::system())?, Progress::default());
    match command {
        Command::List { json: true } => output::json(&backups.list().await?),
        Command::List { json: false } => {
            let row = |Listed { name, state, created_at, size, users, problem, .. }| {
                let (time, size) =
                    (created_at.and_then(output::iso_time), size.map(|size| ByteSize(size).to_string()));
                let cells = [
                    Some(name),
                    time,
                    Some(state.to_owned()),
                    users.map(|users| users.to_string()),
                    size,
                    problem,
                ];
                cells.map(Option::unwrap_or_default)
            };
            output::table(
                ["NAME", "MADE", "STATE", "USERS", "SIZE", ""],
                backups.list().await?.into_iter().map(row),
            )
        }
        Command::Verify { backup, json } => {
            let backup = backups.find(&backup).await?;
            drawing(|| of_files(&progress), backups.verify(&backup, &progress)).await??;
            if json {
                output::json(&backup)?;
            } else {
                let (stores, users) = (backup.manifest.stores.len(), backup.manifest.users());
                let size = ByteSize(backup.size());
                output::line(format_args!(
                    "{} is undamaged: {stores} store(s), {users} user(s), {size}.",
                    backup.location
                ))?;
            }
            judge(&backup)
        }
    }
}

/// A script must not take a partial backup for a whole one.
fn judge(Backup { location, manifest }: &Backup) -> anyhow::Result<()> {
    for url in &manifest.other_nodes {
        eprintln!("{} is of the kind `mozilla`, and its data is no part of this backup.", output::tame(url));
    }
    match manifest.problem() {
        Some(problem) => bail!("{location} is partial: {problem}"),
        None => Ok(()),
    }
}
