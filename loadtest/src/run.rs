//! One bounded run: preparing users, driving them, and checking what they were told.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::anyhow;
use eyrie_shared::{lock, random_hex};
use futures_util::future::try_join_all;
use indicatif::ProgressBar;
use tokio::time::Instant;

use crate::Args;
use crate::cluster::Cluster;
use crate::connection::Connections;
use crate::identity::Target;
use crate::options::Scenario;
use crate::report::{Recorder, Report};
use crate::script::Script;
use crate::user::{Cause, User};

/// The cause for requests that a fixed rate asked for, and that every connection was too busy for.
pub(crate) const NOT_SENT: &str = "not sent in time";

/// One connection's users. Nobody else acts for them, so their counts need no lock.
pub(crate) struct Worker {
    pub users: Vec<User>,
    pub connections: Connections,
}

struct Schedule {
    scenario: Scenario,
    script: Option<Arc<Script>>,
    start: Instant,
    end: Instant,
    rate: Option<f64>,
    tickets: AtomicU64,
    recorder: Mutex<Recorder>,
}

pub(crate) async fn run(args: &Args, target: &Target, cluster: Option<&Cluster>) -> anyhow::Result<Report> {
    let prefix = random_hex::<4>();
    let workers = prepare(args, target, |index| format!("load-{prefix}-{index}")).await?;
    let operate = async {
        let Some(cluster) = cluster.filter(|_| matches!(args.scenario, Scenario::Drain | Scenario::AddNodes))
        else {
            return Ok(());
        };
        tokio::time::sleep(Duration::from_secs(args.duration.into()) / 4).await;
        if args.scenario == Scenario::AddNodes {
            cluster.add_node().await?;
            return cluster.operate(&["nodes", "rebalance"]).await;
        }
        cluster.operate(&["nodes", "drain", &cluster.node_url(0)]).await
    };
    Ok(tokio::try_join!(drive(args, workers), operate)?.0)
}

pub(crate) async fn prepare(
    args: &Args,
    target: &Target,
    subject: impl Fn(usize) -> String,
) -> anyhow::Result<Vec<Worker>> {
    let (scenario, count) = (args.scenario, args.connections.min(args.users).get());
    // A few at a time, so that preparing is no overload of its own.
    let turns = Arc::new(tokio::sync::Semaphore::new(64));
    let prepare_worker = |first: usize| {
        let subjects: Vec<String> = (first..args.users.get()).step_by(count).map(&subject).collect();
        let (target, turns, script, for_sync) =
            (target.clone(), Arc::clone(&turns), args.script.clone(), args.is_for_sync());
        tokio::spawn(async move {
            let (_turn, mut worker) =
                (turns.acquire().await?, Worker { users: Vec::new(), connections: Connections::default() });
            for subject in subjects {
                let assertion = target.assertion(&subject, for_sync, &mut worker.connections).await?;
                let mut user = User::new(&target.server, &assertion, for_sync);
                scenario
                    .prepare(&mut user, &mut worker.connections)
                    .await
                    .map_err(|cause| anyhow!("cannot prepare a user: {cause}"))?;
                if let Some(script) = &script {
                    script
                        .prepare(&mut user, &mut worker.connections)
                        .await
                        .map_err(|cause| anyhow!("a [[setup]] request failed: {cause}"))?;
                }
                worker.users.push(user);
            }
            anyhow::Ok(worker)
        })
    };
    try_join_all((0..count).map(prepare_worker)).await?.into_iter().collect()
}

pub(crate) async fn drive(args: &Args, workers: Vec<Worker>) -> anyhow::Result<Report> {
    let start = Instant::now();
    let schedule = Arc::new(Schedule {
        scenario: args.scenario,
        script: args.script.clone(),
        start,
        end: start + Duration::from_secs(args.duration.into()),
        rate: args.rate.map(|rate| rate.get().into()),
        tickets: AtomicU64::new(0),
        recorder: Mutex::new(Recorder::new()?),
    });
    let working =
        try_join_all(workers.into_iter().map(|worker| tokio::spawn(worker.work(Arc::clone(&schedule)))));
    let workers = tokio::select! {
        workers = working => workers?,
        never = show_progress(&schedule) => match never {},
    };
    let mut report = lock(&schedule.recorder).report(args, start.elapsed());
    report.detours = workers.iter().flat_map(|worker| &worker.users).map(|user| user.detours).sum();
    if let Some(rate) = args.rate.filter(|_| !args.scenario.uses_users_up()) {
        let unsent =
            (u64::from(rate.get()) * u64::from(args.duration)).saturating_sub(schedule.tickets.load(Relaxed));
        report.errors.extend((unsent > 0).then(|| (NOT_SENT.to_owned(), unsent)));
    }
    // If the check cannot be made, record a failure instead of returning an error, so that the run's
    // figures are still reported.
    if args.scenario.is_checked()
        && let Err(cause) = check_players(args.scenario, workers, &mut report).await
    {
        report.failures.push(format!("not every user's data could be checked: {cause}"));
    }
    report.judge(args);
    Ok(report)
}

/// Stops at the first that cannot be checked, since a stalled server would make each wait.
async fn check_players(scenario: Scenario, workers: Vec<Worker>, report: &mut Report) -> Result<(), Cause> {
    let run_ended = std::time::Instant::now();
    for Worker { users, mut connections } in workers {
        for mut user in users {
            report.wrong_numbers += u64::from(!scenario.check(&mut user, &mut connections, run_ended).await?);
            report.players_checked += 1;
        }
    }
    Ok(())
}

impl Worker {
    async fn work(mut self, schedule: Arc<Schedule>) -> Self {
        let turns = if schedule.scenario.uses_users_up() { self.users.len() } else { usize::MAX };
        for turn in 0..turns {
            let Some(intended) = schedule.next_start().await else { break };
            let index = turn % self.users.len();
            let outcome = match &schedule.script {
                Some(script) => script.act(&mut self.users[index], &mut self.connections).await,
                None => schedule.scenario.act(&mut self.users[index], &mut self.connections).await,
            };
            let now = Instant::now();
            let shed =
                outcome.as_ref().is_err_and(|cause| cause.starts_with("503") || cause.starts_with("429"));
            lock(&schedule.recorder).record(now - schedule.start, now - intended, outcome);
            if shed && schedule.rate.is_none() {
                // As `Retry-After` asks.
                tokio::time::sleep_until(schedule.end.min(now + Duration::from_secs(1))).await;
            }
        }
        self
    }
}

impl Schedule {
    /// Waits for the next request's turn, and gives the time at which it should have started.
    async fn next_start(&self) -> Option<Instant> {
        let now = Instant::now();
        let Some(rate) = self.rate else { return (now < self.end).then_some(now) };
        // Allow one second past the end, so that requests that were due just before it are still sent.
        if now > self.end + Duration::from_secs(1) {
            return None;
        }
        let intended = self.start + Duration::from_secs_f64(self.tickets.fetch_add(1, Relaxed) as f64 / rate);
        if intended >= self.end {
            return None;
        }
        if intended > now {
            tokio::time::sleep_until(intended).await;
        }
        Some(intended)
    }
}

/// Draws on a terminal only.
async fn show_progress(schedule: &Schedule) -> std::convert::Infallible {
    let line = ProgressBar::new_spinner().with_finish(indicatif::ProgressFinish::AndClear);
    loop {
        line.set_message(lock(&schedule.recorder).latest());
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
