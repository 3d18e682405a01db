use eyrie_node_assignment::RecoveryOptions;
use eyrie_shared::{BaseUrl, Clock};

use crate::{Settings, output};

#[derive(clap::Args)]
pub struct Args {
    /// Also take the nodes that have heard from another directory in the last 30 s
    #[arg(long)]
    force: bool,
    /// This node's shard is lost for good: accept the one that it has now, and let its users start empty
    #[arg(long, value_name = "URL")]
    accept_empty: Vec<BaseUrl>,
    /// All stores were put back together, which no store can tell: give each Firefox new sync ids now
    #[arg(long)]
    restored: bool,
    /// Leave the work to the next `eyrie serve`, which does it before it issues a token
    #[arg(long, conflicts_with_all = ["force", "restored"])]
    at_next_start: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, settings: &Settings) -> anyhow::Result<()> {
    let Args { force, accept_empty, restored, at_next_start, json } = args;
    let directory = settings.open_directory(Clock::system()).await?;
    if at_next_start {
        directory.recovery.begin(&accept_empty).await?;
        return output::line("The next `eyrie serve` recovers before it issues a token.");
    }
    let report = directory.recovery.run(&RecoveryOptions { force, accept_empty, restored }).await?;
    if json { output::json(&report) } else { output::line(format_args!("Recovered: {report}.")) }
}
