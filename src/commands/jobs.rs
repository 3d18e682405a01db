//! `jobs`: the drains and rebalances, whoever runs them.

use eyrie_migrations::StoreKind;
use eyrie_node_assignment::{JobInfo, JobState};
use eyrie_shared::Clock;

use crate::{Settings, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the last drains and rebalances, the newest first
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Stop one, and undo its moves that are under way
    Stop {
        /// Its number, from `eyrie jobs list`
        id: i64,
    },
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    if matches!(command, Command::List { .. }) {
        settings.check_current(StoreKind::Directory).await?;
    }
    let moves = settings.open_directory(Clock::system()).await?.moves;
    match command {
        Command::List { json: true } => output::json(&moves.jobs().await?),
        Command::List { json: false } => output::table(
            ["ID", "STARTED", "JOB", "STATE", "USERS", ""],
            moves.jobs().await?.into_iter().map(row),
        ),
        Command::Stop { id } => {
            let job = moves.stop_job(id).await?;
            output::line(format_args!("Stopped the {}.", job.kind))
        }
    }
}

fn row(JobInfo { id, kind, service, url, state, error, progress, started_at, .. }: JobInfo) -> [String; 6] {
    let state = match state {
        JobState::Running => "running",
        JobState::Done => "done",
        JobState::Failed => "failed",
        JobState::Stopped => "stopped",
    };
    [
        id.to_string(),
        output::iso_time(started_at).unwrap_or_default(),
        format!("{kind} {}", url.map_or(service.to_string(), |url| url.to_string())),
        state.to_owned(),
        format!("{} of {}", progress.moved, progress.total),
        error.unwrap_or_default(),
    ]
}
