//! What each server does to notice a store that has gone back: it greets every node once a second.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use eyrie_shared::{Tasks, lock};
use futures_util::future::join_all;
use tokio::sync::Notify;

use super::Recovery;
use super::scan::Shard;
use crate::error::DirectoryError;
use crate::nodes::{Caller, DEFERENCE, Standing, Takeover};

const PAUSE: Duration = Duration::from_secs(1);
/// A node that starts holds its users' requests until it is greeted, so one that is down is tried more often.
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const RETRIES: usize = 4;
/// The mark of another process's node advances at every second greeting, which puts a copy of the directory out of date.
const MARK_LIFETIME_MS: u64 = 1_200;

#[derive(Clone)]
struct Watcher {
    recovery: Recovery,
    caller: Caller,
    started: Instant,
    /// The nodes that are being greeted. Each has its own task, so one that hangs delays no other.
    busy: Arc<Mutex<HashSet<String>>>,
    alarm: Arc<Notify>,
    tasks: Tasks,
}

impl Recovery {
    /// Returns after a first look at every node, and after any recovery that this allows.
    pub(crate) async fn start_watching(&self, tasks: &Tasks) {
        let watcher = Watcher {
            recovery: self.clone(),
            caller: Caller { takeover: Takeover::Unattended, started_at: Some(self.store.clock.millis()) },
            started: Instant::now(),
            busy: Arc::default(),
            alarm: Arc::default(),
            tasks: tasks.clone(),
        };
        // The jobs report whatever fails here.
        let _ = watcher.first_round().await;
        tasks.repeat("greeting nodes", PAUSE, &watcher, Watcher::greet_all);
        tasks.repeat_or_wake("recovering", PAUSE, &watcher.alarm, &watcher, Watcher::recover);
        tasks.repeat("telling the shards of each other", PAUSE, self, |recovery| async move {
            recovery.spread_roster().await
        });
        tasks.repeat("sealing users", PAUSE, self, |recovery| async move { recovery.reseal_shards().await });
    }
}

impl Watcher {
    async fn first_round(&self) -> Result<(), DirectoryError> {
        let Self { recovery, caller, .. } = self;
        let meet = async |shard: &Shard| {
            recovery.look(shard, *caller).await?;
            // Its mark stands still while nothing happens, so each run of the process needs one of its own.
            if self.runs(shard) {
                recovery.nodes.client.advance(&shard.url, *caller).await?;
            }
            Ok::<(), DirectoryError>(())
        };
        join_all(recovery.all_shards().await?.iter().map(meet)).await;
        self.clone().recover().await?;
        // While a call waits, no greeting can tell a node which tokens are from a lost stretch.
        let settle = async {
            recovery.spread_roster().await?;
            if !recovery.gates.backlog().await?.is_empty() {
                recovery.gates.deliver_waiting().await;
                let shards = recovery.all_shards().await?;
                join_all(shards.iter().map(|shard| recovery.look(shard, *caller))).await;
            }
            Ok(())
        };
        tokio::time::timeout(PAUSE, settle).await.unwrap_or(Ok(()))
    }

    async fn recover(self) -> Result<(), DirectoryError> {
        if let Some(report) = self.recovery.run_rounds(self.caller).await? {
            tracing::warn!("recovered: {report}");
        }
        Ok(())
    }

    async fn greet_all(self) -> Result<(), DirectoryError> {
        for shard in self.recovery.all_shards().await? {
            if lock(&self.busy).insert(shard.url.clone()) {
                let watcher = self.clone();
                self.tasks.background(async move {
                    watcher.greet_when_up(&shard).await;
                    lock(&watcher.busy).remove(&shard.url);
                });
            }
        }
        Ok(())
    }

    /// A node that fails is for the probes and `doctor` to report.
    async fn greet_when_up(&self, shard: &Shard) {
        if self.greet(shard).await.is_ok() {
            return;
        }
        for _ in 0..RETRIES {
            tokio::time::sleep(RETRY_PAUSE).await;
            if self.recovery.nodes.client.status(&shard.url).await.is_ok() {
                return drop(self.greet(shard).await);
            }
        }
    }

    async fn greet(&self, shard: &Shard) -> Result<(), DirectoryError> {
        let Self { recovery, caller, .. } = self;
        let row = recovery.look(shard, *caller).await?;
        if matches!(row.standing, Standing::Mending | Standing::Recovering) {
            self.alarm.notify_one();
        }
        let is_old = row.known.count.abs_diff(recovery.store.clock.millis()) >= MARK_LIFETIME_MS;
        if is_old && !self.runs(shard) && self.started.elapsed() > DEFERENCE {
            recovery.nodes.client.advance(&shard.url, *caller).await?;
        }
        Ok(())
    }

    fn runs(&self, shard: &Shard) -> bool {
        self.recovery.store.settings.local_nodes.contains_key(&shard.url)
    }
}
