//! `leaderboards`: defining them, and looking at their entries.

use std::sync::Arc;

use anyhow::{anyhow, ensure};
use eyrie_leaderboards::{BoardDefinition, BoardInfo, BoardOperator, IsBlocked, OperatorEntry};
use eyrie_migrations::StoreKind;
use eyrie_node::commons::Commons;
use eyrie_node_assignment::Directory;
use eyrie_shared::http::ApiError;
use eyrie_shared::{Clock, Uid};

use crate::{Settings, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Define a leaderboard; every node knows it within 2 s
    Add {
        /// Its name, as in the route /leaderboards/NAME
        name: String,
        /// desc puts high scores first, and asc low ones
        #[arg(long, default_value = "desc", value_parser = ["desc", "asc"], ignore_case = true)]
        order: String,
        /// What a player's scores within one period come to
        #[arg(long, default_value = "best", value_parser = ["best", "latest", "sum"], ignore_case = true)]
        keep: String,
        /// When it starts afresh: five cron fields in UTC, such as '0 0 * * 1' for Mondays [default: never]
        #[arg(long, value_name = "CRON")]
        reset: Option<String>,
        /// Refuse scores from clients; only your own code on the nodes (an extension) may submit
        #[arg(long)]
        server_only: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the leaderboards
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List a leaderboard's first entries, with their uids
    Show {
        /// The leaderboard's name
        name: String,
        /// The standings at the last reset
        #[arg(long)]
        previous: bool,
        /// How many entries
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..=1000))]
        limit: u16,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete one user's score; `eyrie users block` keeps them off every leaderboard
    RemoveEntry {
        /// The leaderboard's name
        name: String,
        /// The user's number, from `eyrie leaderboards show`
        uid: Uid,
        /// From the standings at the last reset
        #[arg(long)]
        previous: bool,
    },
    /// Remove a leaderboard, and delete its scores
    Remove {
        /// The leaderboard's name
        name: String,
        /// Do not ask, on a terminal
        #[arg(long, short)]
        yes: bool,
    },
}

pub fn operator(commons: Option<Arc<Commons>>, directory: Option<Directory>, clock: Clock) -> BoardOperator {
    let is_blocked = |directory: Directory| -> Arc<IsBlocked> {
        Arc::new(move |uid| {
            let users = directory.users.clone();
            Box::pin(async move { Ok(users.is_blocked(uid).await.map_err(ApiError::from)?) })
        })
    };
    BoardOperator { commons, blocks: directory.map(is_blocked), clock }
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    ensure!(
        settings.commons.is_some(),
        "the settings have no [commons], where leaderboards live; name the settings that have it with --config (`eyrie dev` writes .eyrie/eyrie.toml)"
    );
    if matches!(command, Command::List { .. } | Command::Show { .. }) {
        settings.check_current(StoreKind::Commons).await?;
    }
    let directory = match (&command, &settings.directory) {
        (Command::RemoveEntry { .. }, Some(_)) => Some(settings.open_directory(Clock::system()).await?),
        _ => None,
    };
    let operator = operator(settings.commons(Clock::system()), directory, Clock::system());
    let failed = |error| anyhow!("{error}");
    match command {
        Command::Add { name, order, keep, reset, server_only, json } => {
            let definition = BoardDefinition {
                name,
                order: order.to_lowercase(),
                keep: keep.to_lowercase(),
                reset,
                server_only,
            };
            let board = operator.add(definition).await.map_err(failed)?;
            if json { output::json(&board) } else { print_boards([board]) }
        }
        Command::List { json } => {
            let boards = operator.list().await.map_err(failed)?;
            if json { output::json(&boards) } else { print_boards(boards) }
        }
        Command::Show { name, previous, limit, json } => {
            let entries = operator.top(name, previous, limit).await.map_err(failed)?.entries;
            let row = |OperatorEntry { rank, uid, name, score, metadata }| {
                [
                    rank.to_string(),
                    score.to_string(),
                    uid.to_string(),
                    name.unwrap_or_default(),
                    metadata.map(|json| json.to_string()).unwrap_or_default(),
                ]
            };
            if json {
                output::json(&entries)
            } else {
                output::table(["RANK", "SCORE", "UID", "NAME", "METADATA"], entries.into_iter().map(row))
            }
        }
        Command::RemoveEntry { name, uid, previous } => {
            operator.remove_entry(name.clone(), previous, uid).await.map_err(failed)?;
            output::line(format_args!("Removed uid {uid} from {name}."))
        }
        Command::Remove { name, yes } => {
            if !yes {
                output::confirm(format_args!(
                    "This deletes the leaderboard {name} with every player's scores, for good."
                ))?;
            }
            operator.remove(name.clone()).await.map_err(failed)?;
            output::line(format_args!("Removed {name}."))
        }
    }
}

fn print_boards(boards: impl IntoIterator<Item = BoardInfo>) -> anyhow::Result<()> {
    let row = |BoardInfo {
                   definition: BoardDefinition { name, order, keep, reset, server_only },
                   resets_at,
                   entries,
               }| {
        let next = resets_at.and_then(|seconds| output::iso_time(seconds * 1000)).unwrap_or_default();
        let submitters = if server_only { "extensions" } else { "clients" };
        [
            name,
            order,
            keep,
            reset.unwrap_or_else(|| "never".into()),
            next,
            submitters.into(),
            entries.to_string(),
        ]
    };
    output::table(
        ["NAME", "ORDER", "KEEP", "RESET", "NEXT RESET", "SCORES FROM", "ENTRIES"],
        boards.into_iter().map(row),
    )
}
