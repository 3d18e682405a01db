use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The least time between two runs of a job that is woken, so that each run finds some work.
const WAKE_PAUSE: Duration = Duration::from_millis(50);

/// The listeners, connections and background loops of one process, and the signal that stops them.
#[derive(Clone, Default)]
pub struct Tasks {
    stop: CancellationToken,
    tracker: TaskTracker,
}

impl Tasks {
    /// Runs `work` to its end; [`Tasks::stop`] waits for it.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(work);
    }

    /// Runs `work` until the stop, which may cut it at any `await`.
    pub fn background(&self, work: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.clone();
        self.spawn(async move {
            stop.run_until_cancelled(work).await;
        });
    }

    /// Runs `step` on `state` now and then again within each `pause`, until the stop. Its failures are
    /// logged as outages of `what`.
    pub fn repeat<State: Clone + Send + 'static, Step, E>(
        &self,
        what: impl Into<String>,
        pause: Duration,
        state: &State,
        step: impl Fn(State) -> Step + Send + 'static,
    ) where
        Step: Future<Output = Result<(), E>> + Send,
        E: Display,
    {
        self.repeat_or_wake(what, pause, &Arc::default(), state, step);
    }

    /// Like [`Tasks::repeat`], and `wake` cuts a pause short.
    pub fn repeat_or_wake<State: Clone + Send + 'static, Step, E>(
        &self,
        what: impl Into<String>,
        pause: Duration,
        wake: &Arc<Notify>,
        state: &State,
        step: impl Fn(State) -> Step + Send + 'static,
    ) where
        Step: Future<Output = Result<(), E>> + Send,
        E: Display,
    {
        let (mut outage, wake, state) = (Outage::of(what), Arc::clone(wake), state.clone());
        self.background(async move {
            let mut step = step;
            loop {
                let (state, step) = (state.clone(), &mut step);
                // Boxed, since a large step would be copied across the stack several times as its task is made.
                match AssertUnwindSafe(async move {
                    Box::pin(step(state)).await.map_err(|error| error.to_string())
                })
                .catch_unwind()
                .await
                {
                    Ok(outcome) => outage.observe(&outcome),
                    Err(_) => outage.observe(&Err::<(), _>("it panicked")),
                }
                let ended = Instant::now();
                tokio::select! {
                    () = tokio::time::sleep_until(tick_before(ended + pause, pause)) => {}
                    () = wake.notified() => tokio::time::sleep_until(ended + WAKE_PAUSE).await,
                }
            }
        });
    }

    /// Resolves once the stop has begun.
    pub async fn stopping(&self) {
        self.stop.cancelled().await;
    }

    /// Stops accepting, and waits up to `grace` for the requests in flight.
    pub async fn stop(&self, grace: Duration) {
        self.stop.cancel();
        self.tracker.close();
        if tokio::time::timeout(grace, self.tracker.wait()).await.is_err() {
            tracing::warn!(connections = self.tracker.len(), "stopping with requests unfinished");
        }
    }
}

/// Moves `time` back to a tick that jobs share, so that an idle process wakes once for all of them. Ticks
/// are a second apart, or `pause` if that is shorter.
fn tick_before(time: Instant, pause: Duration) -> Instant {
    static FIRST_TICK: LazyLock<Instant> = LazyLock::new(Instant::now);
    let spacing = pause.clamp(Duration::from_nanos(1), Duration::from_secs(1));
    time - Duration::from_nanos(((time - *FIRST_TICK).as_nanos() % spacing.as_nanos()) as u64)
}

/// Logs the start and the end of a run of failures, rather than each one.
pub struct Outage {
    what: String,
    failing: bool,
}

impl Outage {
    pub fn of(what: impl Into<String>) -> Self {
        Self { what: what.into(), failing: false }
    }

    pub fn observe<T>(&mut self, result: &Result<T, impl Display>) {
        match (result, self.failing) {
            (Err(error), false) => tracing::warn!(%error, "{} fails; retrying", self.what),
            (Ok(_), true) => tracing::info!("{} works again", self.what),
            _ => {}
        }
        self.failing = result.is_err();
    }
}

/// Resolves at SIGTERM or Ctrl-C. It listens from this call on.
#[cfg(unix)]
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_job_that_panics_runs_again() {
        let (runs, mut seen) = tokio::sync::watch::channel(0);
        let tasks = Tasks::default();
        tasks.repeat("a job", Duration::from_millis(1), &runs, |runs| async move {
            runs.send_modify(|count| *count += 1);
            assert!(*runs.borrow() > 2, "the first runs fail");
            Ok::<(), String>(())
        });
        drop(runs);
        assert!(seen.wait_for(|count| *count > 2).await.is_ok());
    }

    #[test]
    fn jobs_that_end_at_different_times_wake_together_and_none_late() {
        let [second, minute] = [1, 60].map(Duration::from_secs);
        let tick = tick_before(Instant::now() + minute, second);
        for (millis, pause) in [(0, second), (3, minute), (999, second)] {
            assert_eq!(tick_before(tick + Duration::from_millis(millis), pause), tick);
        }
        assert_eq!(tick_before(tick + second * 6 / 10, second / 4), tick + second / 2);
    }
}
