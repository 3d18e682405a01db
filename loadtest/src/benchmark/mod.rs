//! The measurements behind docs/performance.md.

mod backups;
mod caller;
mod device;
mod figures;
mod large_moves;
mod limits;
mod many_nodes;
mod neighbours;
mod ranks;
mod records;
mod seed;
mod speed;
mod stolen_cpu_time;
mod waits;

pub(crate) use limits::limits;
pub(crate) use speed::speed;

use anyhow::ensure;

use crate::Args;
use crate::database_server::DatabaseServer;
use crate::options::Scenario;
use crate::report::Report;

/// Each store that the arguments allow, with its server.
fn stores(args: &Args) -> anyhow::Result<Vec<(&'static str, Option<DatabaseServer>)>> {
    ensure!(args.server.is_none(), "this measures a cluster of its own; leave out --server");
    ensure!(!args.json && args.html.is_none(), "this prints a table; --json and --html are for one scenario");
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its figures mean nothing; build with --release.");
    }
    Ok([("SQLite", None)]
        .into_iter()
        .chain(DatabaseServer::all(args).map(|server| (server.name, Some(server))))
        .collect())
}

fn running(args: &Args, scenario: Scenario) -> Args {
    Args { scenario, ..args.clone() }
}

/// A figure from a run with errors or wrong numbers would mislead.
fn sound(report: Report) -> anyhow::Result<Report> {
    ensure!(report.failures.is_empty(), "{}", report.failures.join("; "));
    Ok(report)
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
