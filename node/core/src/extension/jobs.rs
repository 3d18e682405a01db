//! A node's background work, and when it runs.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use eyrie_shared::{Tasks, lock};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::error::Error;
use crate::stores::Stores;

/// How long the start waits for the first run of the background work.
const FIRST_RUN_PATIENCE: Duration = Duration::from_secs(1);
/// How long work may lie in the shard that this process has not written, such as that of a replica which died.
const SHARD_PATIENCE: Duration = Duration::from_secs(10);

/// What a job waits for, so that an idle node asks its stores next to nothing. A job that has failed runs again anyway.
#[derive(Clone, Copy, PartialEq)]
pub enum Trigger {
    /// A write of this process to the shard.
    Shard,
    /// A change to a [signal](crate::commons::Duties::signal).
    Commons,
}

pub(crate) struct Job {
    what: String,
    pause: Duration,
    trigger: Option<Trigger>,
    run: Box<dyn Fn() -> BoxFuture<'static, Result<(), Error>> + Send + Sync>,
    /// What the last run that succeeded began with, and when.
    seen: Mutex<Option<(Stamp, Instant)>>,
}

#[derive(PartialEq)]
struct Stamp {
    wakes: u64,
    shard_changes: u64,
    signals: Vec<i64>,
}

impl Job {
    pub fn new<Run>(
        what: &str,
        pause: Duration,
        trigger: Option<Trigger>,
        run: impl Fn() -> Run + Send + Sync + 'static,
    ) -> Self
    where
        Run: Future<Output = Result<(), Error>> + Send + 'static,
    {
        Self {
            what: what.to_owned(),
            pause,
            trigger,
            run: Box::new(move || run().boxed()),
            seen: Mutex::default(),
        }
    }

    /// Waits for the first run of each, so that what a job keeps in memory is there for the first request.
    pub async fn start_all(jobs: Vec<Self>, stores: &Arc<Stores>, tasks: &Tasks) {
        let mut first_runs = Vec::new();
        for job in jobs {
            let (done, first_run) = oneshot::channel::<()>();
            first_runs.push(first_run);
            let (what, pause, done) = (job.what.clone(), job.pause, Mutex::new(Some(done)));
            tasks.repeat(what, pause, &(Arc::new(job), Arc::clone(stores)), move |(job, stores)| {
                let done = lock(&done).take();
                async move {
                    let outcome = job.run_if_due(&stores).await;
                    drop(done);
                    outcome
                }
            });
        }
        let _ = tokio::time::timeout(FIRST_RUN_PATIENCE, futures_util::future::join_all(first_runs)).await;
    }

    async fn run_if_due(&self, stores: &Stores) -> Result<(), Error> {
        let Some(trigger) = self.trigger else { return (self.run)().await };
        let news =
            stores.commons.as_ref().filter(|_| trigger == Trigger::Commons).map(|commons| commons.news());
        // The commons has never been reached, which the log says already.
        if news.as_ref().is_some_and(|news| news.id.is_none()) {
            return Ok(());
        }
        let stamp = Stamp {
            wakes: stores.wakes.load(Relaxed),
            shard_changes: if trigger == Trigger::Shard { stores.shard.changes() } else { 0 },
            signals: news.map(|news| news.signals).unwrap_or_default(),
        };
        let is_done = |(seen, at): &mut (Stamp, Instant)| {
            *seen == stamp && (trigger == Trigger::Commons || at.elapsed() < SHARD_PATIENCE)
        };
        let is_due = {
            let mut seen = lock(&self.seen);
            seen.take_if(|seen| !is_done(seen));
            seen.is_none()
        };
        if is_due {
            let started = Instant::now();
            (self.run)().await?;
            *lock(&self.seen) = Some((stamp, started));
        }
        Ok(())
    }
}
