//! Each path's top rate as a share of a bare hyper server's (the "floor"), and its p99 at half that rate.

use std::num::{NonZeroU32, NonZeroUsize};
use std::process::Stdio;

use anyhow::{Context, ensure};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use super::stolen_cpu_time::StolenCpuTime;
use super::{median, running, sound, stores};
use crate::cluster::{self, Cluster};
use crate::identity::{Issuer, Strength, Target};
use crate::options::Scenario;
use crate::report::table;
use crate::run::{NOT_SENT, run};
use crate::scenario::{RECORDS_IN_A_GET, RECORDS_IN_A_POST};
use crate::{Args, Outcome};

const MAX_P99_MS: f64 = 10.0;
/// New users for each second of a first-login run. Their assertions are signed beforehand.
const NEW_USERS_A_SECOND: usize = 5000;

const PATHS: [(&str, Scenario); 12] = [
    ("Sync info/collections", Scenario::SyncInfo),
    ("Sync PUT of one record", Scenario::SyncPuts),
    ("Sync POST of 100, in records", Scenario::SyncPosts),
    ("Sync GET of 1,000, in records", Scenario::SyncGets),
    ("read one record", Scenario::RecordReads),
    ("write one record", Scenario::RecordWrites),
    ("signed read of /game", Scenario::Reads),
    ("durable increment", Scenario::Increments),
    ("returning login, app-1.0", Scenario::ReturningLogins),
    ("returning login, sync-1.5", Scenario::SyncReturningLogins),
    ("first login, app-1.0", Scenario::FirstLogins),
    ("first login, sync-1.5", Scenario::SyncFirstLogins),
];

/// The rate of a path that carries many records counts those, and its p99 is not judged.
fn records_in_a_request(scenario: Scenario) -> Option<usize> {
    match scenario {
        Scenario::SyncPosts => Some(RECORDS_IN_A_POST),
        Scenario::SyncGets => Some(RECORDS_IN_A_GET),
        _ => None,
    }
}

/// What one round measures of one path.
struct Round {
    floor: f64,
    rate: f64,
    p99_ms: f64,
}

pub(crate) async fn speed(args: &Args) -> anyhow::Result<Outcome> {
    for scenario in &args.paths {
        ensure!(
            PATHS.iter().any(|(_, known)| known == scenario),
            "the benchmark has no path for `{}`",
            scenario.name()
        );
    }
    let (stores, floor, stolen) = (stores(args)?, Floor::start().await?, StolenCpuTime::from_now());
    let mut rows = vec![["path", "store", "a second", "floor", "share", "p99 at half"].map(String::from)];
    let mut failures = Vec::new();
    for (store, server) in stores {
        for (path, scenario) in
            PATHS.into_iter().filter(|(_, scenario)| args.paths.is_empty() || args.paths.contains(scenario))
        {
            let args = &running(args, scenario);
            // A cluster for each path, so that none pays for what an earlier one has stored.
            let cluster = Cluster::start_for(args.service(), args, server.as_ref(), 1).await?;
            eprintln!("Measuring: {path}, {store}");
            let mut rounds = Vec::new();
            for _ in 0..args.rounds {
                rounds.push(measure(args.clone(), &cluster, &floor).await?);
            }
            let median_of = |figure: fn(&Round) -> f64| median(rounds.iter().map(figure));
            let (share, p99) = (median_of(|round| round.rate / round.floor), median_of(|round| round.p99_ms));
            if p99 > MAX_P99_MS && records_in_a_request(scenario).is_none() {
                failures.push(format!("{path} on {store} has a p99 of {p99:.1} ms at half its rate"));
            }
            rows.push([
                path.to_owned(),
                store.to_owned(),
                format!("{:.0}", median_of(|round| round.rate)),
                format!("{:.0}", median_of(|round| round.floor)),
                format!("{share:.3}"),
                format!("{p99:.1} ms"),
            ]);
        }
    }
    Ok(Outcome { text: table(rows) + &stolen.remark(), failures })
}

/// A machine's speed drifts, so each round measures the floor anew.
async fn measure(mut args: Args, cluster: &Cluster, floor: &Floor) -> anyhow::Result<Round> {
    let floor = sound(run(&running(&args, Scenario::Floor), &floor.target, None).await?)?.rate;
    let server = cluster.target(Strength::Rsa);
    if args.scenario.uses_users_up() {
        args.users = NonZeroUsize::new(NEW_USERS_A_SECOND * args.duration as usize).unwrap_or(args.users);
    }
    if records_in_a_request(args.scenario).is_some() {
        args.users = args.users.min(args.connections);
    }
    let rate = sound(run(&args, &server, None).await?)?.rate;
    // Falling behind shows in the latency.
    (args.rate, args.max_errors) = (NonZeroU32::new(rate as u32 / 2), u64::MAX);
    let half = sound(run(&args, &server, None).await?)?;
    ensure!(half.errors.keys().all(|cause| cause == NOT_SENT), "requests failed: {:?}", half.errors);
    Ok(Round {
        floor,
        rate: rate * records_in_a_request(args.scenario).unwrap_or(1) as f64,
        p99_ms: half.p99_ms,
    })
}

struct Floor {
    target: Target,
    _server: Child,
}

impl Floor {
    /// Its server has as many threads as Eyrie's.
    async fn start() -> anyhow::Result<Self> {
        let threads = std::thread::available_parallelism()?.to_string();
        let mut server = cluster::eyrie()?
            .args(["loadtest", "floor-server", "--threads", &threads])
            .stdout(Stdio::piped())
            .spawn()?;
        let mut output = BufReader::new(server.stdout.take().context("no output")?).lines();
        let port = output.next_line().await?.context("the floor did not start")?;
        let target = Target {
            server: format!("http://127.0.0.1:{port}").parse()?,
            issuer: Some(Issuer::generate(Strength::Ed)?.0),
        };
        Ok(Self { target, _server: server })
    }
}
