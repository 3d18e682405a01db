use eyrie_shared::Clock;

use crate::{Settings, output};

#[derive(clap::Args)]
pub struct Args {
    /// Leave the work to the next `eyrie serve`, which does it before it issues a token
    #[arg(long)]
    at_next_start: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: &Args, settings: &Settings) -> anyhow::Result<()> {
    let directory = settings.open_directory(Clock::system()).await?;
    if args.at_next_start {
        directory.recovery.set_pending(true).await?;
        return output::line("The next `eyrie serve` recovers before it issues a token.");
    }
    let report = directory.recovery.run().await?;
    if args.json { output::json(&report) } else { output::line(format_args!("Recovered: {report}.")) }
}
