//! How Eyrie holds up at its edges: memory, many users, overload, moves, large listings, waits and ranks.

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::{anyhow, ensure};
use clap::ValueEnum;
use eyrie_shared::Service;

use super::caller::one_user;
use super::figures::Figures;
use super::stolen_cpu_time::StolenCpuTime;
use super::{
    backups, large_moves, many_nodes, median, neighbours, ranks, records, running, seed, sound, stores, waits,
};
use crate::cluster::Cluster;
use crate::identity::Strength;
use crate::options::{Limit, Scenario};
use crate::report::table;
use crate::run::{self, Worker};
use crate::{Args, Outcome};

/// How large each measurement is. Counts of seeded rows are powers of ten.
struct Sizes {
    users: [usize; 2],
    /// The users who act, spread evenly over all that there are.
    active_users: usize,
    drained_users: usize,
    connections: [usize; 2],
    collections: [usize; 2],
    nonce_seconds: u32,
}

impl Sizes {
    fn of(args: &Args) -> Self {
        if args.small {
            Self {
                users: [1000, 10_000],
                active_users: 20,
                drained_users: 100,
                connections: [20, 80],
                collections: [100, 1000],
                nonce_seconds: 1,
            }
        } else {
            Self {
                users: [100_000, 1_000_000],
                active_users: 2000,
                drained_users: 10_000,
                connections: [1000, 4000],
                collections: [10_000, 100_000],
                nonce_seconds: 15,
            }
        }
    }
}

/// Of a rate, what must be left with ten times the users, or past saturation.
const KEPT_SHARE: f64 = 0.8;
const KEPT_SHARE_OF_SQLITE_WRITES: f64 = 0.9;

pub(crate) async fn limits(args: &Args) -> anyhow::Result<Outcome> {
    let (mut figures, steal) = (Figures::default(), StolenCpuTime::from_now());
    for (store, server) in stores(args)? {
        eprintln!("Measuring on {store}");
        figures.store = store;
        let start = async |nodes| Cluster::start(args, server.as_ref(), nodes).await;
        let start_sync = async |nodes| Cluster::start_for(Service::Sync, args, server.as_ref(), nodes).await;
        for part in
            Limit::value_variants().iter().filter(|part| args.only.is_empty() || args.only.contains(part))
        {
            match part {
                Limit::Memory => memory(args, &start(1).await?, &mut figures).await?,
                Limit::Overload => overload(args, &start(1).await?, &mut figures).await?,
                Limit::Listings => listings(args, &start(1).await?, &mut figures).await?,
                Limit::ManyUsers => {
                    many_users(args, [start(1).await?, start(1).await?], &mut figures).await?
                }
                Limit::Drain => moves(args, &start(2).await?, &mut figures).await?,
                Limit::LargeCollections => {
                    records::large_collections(args, &start_sync(1).await?, &mut figures).await?
                }
                Limit::Waits => waits::measure(args, &start(1).await?, &mut figures).await?,
                Limit::Ranks => ranks::measure(args, &start(1).await?, &mut figures).await?,
                Limit::Neighbours => {
                    neighbours::beside_patches(args, &start(1).await?, &mut figures).await?;
                    neighbours::beside_uploads(args, &start_sync(1).await?, &mut figures).await?
                }
                Limit::ManyNodes => many_nodes::measure(args, server.as_ref(), &mut figures).await?,
                Limit::Backups => backups::measure(args, &start_sync(1).await?, &mut figures).await?,
                Limit::LargeMoves => large_moves::measure(args, &start_sync(2).await?, &mut figures).await?,
            }
        }
    }
    if args.small {
        figures.failures.clear();
    }
    Ok(Outcome { text: table(figures.rows) + &steal.remark(), failures: figures.failures })
}

/// Only Linux tells a process's memory this way.
async fn memory(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let Some(at_rest) = cluster.node_mib() else { return Ok(()) };
    figures.note("a node at rest", format!("{at_rest:.1} MiB"));

    // The first run takes the buffers and threads that any load needs.
    let (reads, target) = (running(args, Scenario::Reads), cluster.target(Strength::Ed));
    sound(run::run(&Args { duration: args.duration.min(3), ..reads.clone() }, &target, None).await?)?;
    let before = cluster.node_mib();
    let requests =
        sound(run::run(&Args { duration: Sizes::of(args).nonce_seconds, ..reads }, &target, None).await?)?
            .succeeded;
    let growth = cluster.node_mib().zip(before).map_or(f64::NAN, |(after, before)| after - before);
    let bytes = growth * 1024.0 * 1024.0 / requests as f64;
    figures.judge("its growth for each nonce", format!("{bytes:.0} bytes, over {requests}"), bytes <= 32.0);
    Ok(())
}

async fn overload(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let [fewer, more] = Sizes::of(args).connections;
    let (mut rates, mut shed) = ([const { Vec::new() }; 2], 0);
    for _ in 0..args.rounds {
        for (rates, connections) in rates.iter_mut().zip([fewer, more]) {
            let connections = NonZeroUsize::new(connections).unwrap_or(args.connections);
            let args = Args {
                connections,
                users: connections,
                max_errors: u64::MAX,
                ..running(args, Scenario::Increments)
            };
            let report = sound(run::run(&args, &cluster.target(Strength::Ed), None).await?)?;
            ensure!(
                report.errors.keys().all(|cause| cause.starts_with("503")),
                "requests failed: {:?}",
                report.errors
            );
            shed += report.errors.values().sum::<u64>();
            rates.push(report.rate);
        }
    }
    let [saturated, past] = rates.map(median);
    let value = format!("{saturated:.0} and {past:.0} a second; {shed} got 503");
    figures.judge(
        &format!("increments on {fewer} and {more} connections"),
        value,
        past >= KEPT_SHARE * saturated,
    );
    Ok(())
}

/// The two clusters take turns, since a machine's speed drifts.
async fn many_users(args: &Args, clusters: [Cluster; 2], figures: &mut Figures) -> anyhow::Result<()> {
    let Sizes { users: totals, active_users, .. } = Sizes::of(args);
    clusters.iter().zip(totals).try_for_each(|(cluster, total)| seed::users(cluster, total))?;
    // No user acts in two runs, since each run expects its numbers to start at 0.
    let mut offset = 0;
    let paths = [
        ("reads", Scenario::Reads),
        ("increments", Scenario::Increments),
        ("logins", Scenario::ReturningLogins),
    ];
    for (name, scenario) in paths {
        let args =
            Args { users: NonZeroUsize::new(active_users).unwrap_or(args.users), ..running(args, scenario) };
        let mut rates = [const { Vec::new() }; 2];
        for _ in 0..args.rounds {
            offset += 1;
            for ((cluster, total), rates) in clusters.iter().zip(totals).zip(&mut rates) {
                let subject = |index| format!("u{}", index * (total / active_users) + offset);
                let workers = run::prepare(&args, &cluster.target(Strength::Ed), subject).await?;
                rates.push(sound(run::drive(&args, workers).await?)?.rate);
            }
        }
        let [few, many] = rates.map(median);
        let name = format!("{name} among {} and {} users", totals[0], totals[1]);
        let is_checkpointed = scenario == Scenario::Increments && figures.store == "SQLite";
        let kept = if is_checkpointed { KEPT_SHARE_OF_SQLITE_WRITES } else { KEPT_SHARE };
        figures.judge(&name, format!("{few:.0} and {many:.0} a second"), many >= kept * few);
    }
    if let [Some(few), Some(many)] = clusters.each_ref().map(Cluster::node_mib) {
        figures.note("the node after those", format!("{few:.1} and {many:.1} MiB"));
    }
    Ok(())
}

async fn listings(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let Worker { mut users, mut connections } = one_user(args, cluster, "reader").await?;
    let [fewer, more] = Sizes::of(args).collections;
    for (first, total) in [(0, fewer), (fewer, more)] {
        seed::collections(cluster, first, total)?;
        let started = Instant::now();
        for _ in 0..1000 {
            users[0]
                .call(&mut connections, ["GET", "/collections/top/TOOLS/0/20", ""], "")
                .await
                .map_err(anyhow::Error::msg)?;
        }
        figures.note(
            format!("a page of 20 from `top`, among {total} collections"),
            format!("{:.2?}", started.elapsed() / 1000),
        );
    }
    Ok(())
}

async fn moves(args: &Args, cluster: &Cluster, figures: &mut Figures) -> anyhow::Result<()> {
    let Sizes { drained_users, .. } = Sizes::of(args);
    seed::users(cluster, drained_users)?;
    seed::preferences(cluster)?;

    // The longest that a reader waits covers the fence, and fetching a new token too.
    let Worker { mut users, mut connections } = one_user(args, cluster, "u1").await?;
    let (uid, mut longest) = (users[0].uid().to_string(), std::time::Duration::ZERO);
    let move_about = async {
        for turn in 1..=20 {
            cluster.operate(&["users", "move", &uid, "--to", &cluster.node_url(turn % 2)]).await?;
        }
        anyhow::Ok(())
    };
    let keep_reading = async {
        loop {
            let started = Instant::now();
            if let Err(cause) = users[0].call(&mut connections, ["GET", "/game", ""], "").await {
                return anyhow!(cause);
            }
            longest = longest.max(started.elapsed());
        }
    };
    tokio::select! {
        moved = move_about => moved?,
        error = keep_reading => return Err(error),
    }
    figures.judge(
        "a user with 10 KiB: the longest wait in 20 moves",
        format!("{longest:.0?}"),
        longest.as_millis() < 100,
    );

    let started = Instant::now();
    cluster.operate(&["nodes", "drain", &cluster.node_url(0)]).await?;
    let taken = started.elapsed();
    figures.judge(
        &format!("draining {drained_users} such users"),
        format!("{taken:.1?}"),
        taken.as_secs() < if figures.store == "SQLite" { 6 } else { 15 },
    );
    Ok(())
}
