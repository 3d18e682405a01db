//! Backing up by the clock.

use std::time::Duration;

use eyrie_node_assignment::{BackupLease, BackupLog};
use eyrie_shared::Tasks;

use crate::cluster::Backups;
use crate::progress::Progress;
use crate::status::{Attempt, Outcome};

const PAUSE: Duration = Duration::from_secs(1);
/// No backup begins this soon after a start, since nodes that start at the same time would be missed.
const SETTLING_MS: i64 = 60_000;
const RETRY_MS: i64 = 900_000;
const RETRIES_OF_PARTIAL: i64 = 3;

impl Backups {
    /// Does nothing without `[backup]` and a directory.
    pub fn start_schedule(&self, tasks: &Tasks) {
        let Some(settings) = self.settings.as_ref().filter(|_| self.directory.is_some()) else { return };
        let (every, started_at) = (i64::from(settings.every.get()) * 1000, self.clock.millis());
        tasks.repeat("looking whether a backup is due", PAUSE, self, move |backups| async move {
            let (store, now) = (&backups.directory()?.store, backups.clock.millis());
            let is_due = move |log: &BackupLog| now >= due_at(log, every, started_at, now);
            let log = store.backup_log().await?;
            if is_due(&log)
                && !log.is_running(now)
                && let Some(lease) = store.lease_for_backup(is_due).await?
            {
                backups.make_and_log(lease).await;
            }
            anyhow::Ok(())
        });
    }

    pub(crate) async fn make_and_log(&self, lease: BackupLease) {
        match self.make_under(Some(lease), None, &Progress::default(), std::future::pending()).await {
            Ok(made) => match made.manifest.problem() {
                None => tracing::info!(backup = %made.location, "made a backup"),
                Some(problem) => tracing::error!(backup = %made.location, problem, "made a partial backup"),
            },
            Err(error) => tracing::error!(error = format!("{error:#}"), "the backup failed"),
        }
    }
}

/// A time that lies ahead was noted by a clock that was wrong, and holds nothing up.
fn due_at(log: &BackupLog, every: i64, started_at: i64, now: i64) -> i64 {
    let deserves_retry = |last: &Attempt| match last.state {
        Outcome::Whole => false,
        // A node may only have been restarting. While it stays away, partial backups must not crowd each other out.
        Outcome::Partial => {
            log.kept_at == Some(last.at)
                && log
                    .whole_at
                    .is_some_and(|whole_at| last.at < whole_at + every + RETRIES_OF_PARTIAL * RETRY_MS)
        }
        Outcome::Failed => true,
    };
    let failure = Attempt::last_in(log).filter(deserves_retry);
    let is_partial = failure.as_ref().is_some_and(|last| last.state == Outcome::Partial);
    let waits = [
        (log.kept_at.filter(|_| !is_partial), every),
        (failure.map(|last| last.at), every.min(RETRY_MS)),
        (Some(started_at), every.min(SETTLING_MS)),
    ];
    let ends = waits
        .into_iter()
        .filter_map(|(since, wait)| Some(since.filter(|since| *since <= now + SETTLING_MS)? + wait));
    ends.max().unwrap_or(now)
}
