//! Eyrie's load tester and benchmark. A part of Eyrie's implementation.
//!
//! The load-test crates for Rust send through a full HTTP client and count latency from the actual
//! send. On a small machine such a client costs more than the server that it measures, and a stall
//! would hide the requests that it delayed. So this one writes its requests by hand.

mod benchmark;
mod cluster;
mod connection;
mod database_server;
mod floor;
mod identity;
mod ledger;
mod memory;
mod options;
mod report;
mod run;
mod scenario;
mod script;
mod user;

use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, ensure};

pub use options::Args;
use options::Scenario;

/// Runs a load test or the benchmark, and gives what to print. `Ok` may still hold failed checks.
pub fn loadtest(args: &Args) -> anyhow::Result<Outcome> {
    ensure!(args.file.is_none() || args.scenario == Scenario::File, "--file is for `eyrie loadtest file`");
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(args.threads.get())
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let work = async {
            match args.scenario {
                Scenario::FloorServer => floor::serve().await.map(|never| match never {}),
                Scenario::Benchmark => benchmark::speed(args).await,
                Scenario::Limits => benchmark::limits(args).await,
                _ => one_scenario(args).await,
            }
        };
        // Dropping the work stops the servers that it started.
        tokio::select! {
            outcome = work => outcome,
            () = eyrie_shared::stop_signal()? => anyhow::bail!("interrupted"),
        }
    })
}

pub struct Outcome {
    pub text: String,
    pub failures: Vec<String>,
}

async fn one_scenario(args: &Args) -> anyhow::Result<Outcome> {
    let script = args.file.as_deref().map(script::Script::read).transpose()?.map(Arc::new);
    let args = &Args { script, ..args.clone() };
    let needs_own = matches!(args.scenario, Scenario::Drain | Scenario::AddNodes) || args.is_for_sync();
    ensure!(
        args.server.is_none() || !needs_own,
        "this scenario needs a cluster of its own; leave out --server"
    );
    if args.connections > args.users {
        eprintln!(
            "warning: each connection has users of its own, so only {} are used; raise --users",
            args.users
        );
    }
    // Now, so that a wrong path does not cost the run.
    let create = |file| std::fs::File::create(file).with_context(|| format!("cannot write --html {file:?}"));
    let html = args.html.as_ref().map(create).transpose()?;
    let cluster = match args.server {
        Some(_) => None,
        None => Some(start_cluster(args).await?),
    };
    let target = match &cluster {
        Some(cluster) => cluster.target(identity::Strength::Rsa),
        None => identity::Target::given(args)?,
    };
    let report = run::run(args, &target, cluster.as_ref()).await?;
    if let Some(mut file) = html {
        file.write_all(report.html()?.as_bytes()).context("cannot write the --html report")?;
    }
    let text = if args.json { serde_json::to_string_pretty(&report)? } else { report.table() };
    Ok(Outcome { text, failures: report.failures })
}

async fn start_cluster(args: &Args) -> anyhow::Result<cluster::Cluster> {
    let servers: Vec<_> = database_server::DatabaseServer::all(args).collect();
    anyhow::ensure!(
        servers.len() < 2,
        "a scenario runs on one database; give --mysql or --postgres, and not both"
    );
    let cluster =
        cluster::Cluster::start_for(args.service(), args, servers.first(), args.nodes.get()).await?;
    if args.scenario == Scenario::Leaderboards {
        cluster.add_leaderboard(scenario::BOARD, "sum").await?;
    }
    for name in args.script.iter().flat_map(|script| &script.leaderboards) {
        cluster.add_leaderboard(name, "best").await?;
    }
    Ok(cluster)
}
