//! Copying one user: in one call if they are small, and otherwise in pages while they keep working.

use std::slice;
use std::time::{Duration, Instant};

use eyrie_shared::copy::{self, CopyCall, Received, Sent, Started};
use eyrie_shared::db::table::Extent;
use eyrie_shared::gate::{Handout, Step};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::at_once::{Copied, Whole, expect_step};
use super::bookkeeping::gate_calls;
use super::lease::Lease;
use super::progress::seconds_left;
use super::{Move, Moves, Progress};
use crate::error::{CallError, DirectoryError};
use crate::nodes::client::{GATE_PATIENCE, until_dropped};
use crate::users::Account;

/// How long a copy waits for a node that is restarting, before and after the user is fenced.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(10);
const FENCED_OUTAGE_PATIENCE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const REPORT_PAUSE: Duration = Duration::from_secs(1);
/// A call that reads all of a user's rows is allowed to be this slow.
const SLOWEST_BYTES_A_SECOND: u64 = 2 << 20;
const MEASURING_PATIENCE: Duration = Duration::from_secs(1000);

pub(super) struct PagedCopy<'a> {
    moves: &'a Moves,
    lease: Lease,
    progress: &'a Progress,
    begun: &'a Move,
    /// The user's alone.
    accounts: &'a [Account],
    /// The user's size, once pages have begun to go over.
    total: Option<u64>,
    is_fenced: bool,
    bytes_behind_fence: u64,
    outage: Outage,
}

impl<'a> PagedCopy<'a> {
    pub fn new(
        moves: &'a Moves,
        lease: Lease,
        progress: &'a Progress,
        begun: &'a Move,
        accounts: &'a [Account],
        total: Option<u64>,
    ) -> Self {
        Self {
            moves,
            lease,
            progress,
            begun,
            accounts,
            total,
            is_fenced: false,
            bytes_behind_fence: 0,
            outage: Outage::new(Instant::now()),
        }
    }

    pub fn has_begun(&self) -> bool {
        self.total.is_some()
    }

    /// Pages that have arrived are worth a short wait for a node that fails.
    pub async fn run(&mut self) -> Result<Copied, DirectoryError> {
        loop {
            let outcome = self.attempt().await;
            let patience = if self.is_fenced { FENCED_OUTAGE_PATIENCE } else { OUTAGE_PATIENCE };
            match outcome {
                Err(
                    DirectoryError::Node { cause: CallError::Unreachable(_) | CallError::Refused(_), .. }
                    | DirectoryError::Database(_),
                ) if self.has_begun() && self.outage.note_failure(Instant::now()) < patience => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                outcome => return outcome,
            }
        }
    }

    async fn attempt(&mut self) -> Result<Copied, DirectoryError> {
        match self.moves.copy_whole(slice::from_ref(self.begun), self.accounts).await? {
            Whole::Copied { bytes } => return Ok(Copied::at_once(bytes)),
            Whole::TooLarge { is_fenced } => self.is_fenced = is_fenced,
        }
        self.copy_pages().await?;
        Ok(Copied { at_once: 0, behind_fence: self.bytes_behind_fence })
    }

    async fn copy_pages(&mut self) -> Result<(), DirectoryError> {
        let Self { moves, lease, progress, begun: Move { uid, from_url, to_url, .. }, .. } = *self;
        let queued = Instant::now();
        let _turn = if self.is_fenced { None } else { moves.paged_copies.acquire().await.ok() };
        self.outage.leave_out(queued.elapsed());
        let measures = self.total.is_none();
        let patience = if measures { MEASURING_PATIENCE } else { GATE_PATIENCE };
        let started: Started = self.call(from_url, copy::START_PATH, measures, patience).await?;
        let mut received: Received =
            self.call(to_url, copy::PREPARE_PATH, &started.position, GATE_PATIENCE).await?;
        let total = *self.total.get_or_insert(started.bytes);
        self.outage.note_success(Instant::now());
        let patience = |reads_all: bool| {
            GATE_PATIENCE + Duration::from_secs(u64::from(reads_all) * total / SLOWEST_BYTES_A_SECOND)
        };
        let (mut reporter, mut chase) = (Reporter::starting_at(received.bytes), Chase::default());
        progress.note_copy(*uid, received.bytes, total);
        self.report(&mut reporter, received.bytes).await?;

        while let Some(position) = &received.position {
            let sent: Sent =
                self.call(from_url, copy::READ_PATH, position, patience(received.compares_next)).await?;
            self.is_fenced = sent.is_fenced;
            if self.is_fenced {
                self.bytes_behind_fence += sent.bytes;
            } else {
                let paused = Instant::now();
                moves.throttle.pay_for(sent.bytes, lease.rate).await;
                self.outage.leave_out(paused.elapsed());
            }
            self.outage.note_success(Instant::now());
            let (copied, start) = (received.bytes, position.get().to_owned());
            received = self.call(to_url, copy::WRITE_PATH, &sent.page, patience(sent.compares)).await?;
            if received.position.as_ref().is_none_or(|end| end.get() != start) {
                self.outage = Outage::new(Instant::now());
            }
            progress.note_copy(*uid, received.bytes.max(copied), total);
            // The first pass never ends for a user who adds rows ahead of it faster than it goes.
            let is_outrun = sent.backlog.is_none() && received.bytes > 2 * total + Extent::PAGE.bytes;
            let is_time_to_fence = !self.is_fenced
                && (sent.awaits_fence || is_outrun || chase.is_lost(sent.backlog, sent.compares));
            if is_time_to_fence || reporter.last_report.elapsed() >= REPORT_PAUSE {
                self.report(&mut reporter, received.bytes).await?;
            }
            if is_time_to_fence {
                let fence = gate_calls(self.accounts, Step::Fence);
                self.is_fenced = true;
                let replies = moves.nodes.client.gate_all(from_url, &fence, Handout::Nothing).await?;
                expect_step(slice::from_ref(self.begun), &replies, Step::Fence)?;
            }
        }
        Ok(())
    }

    /// Fails if another mover has taken over.
    async fn report(&self, reporter: &mut Reporter, copied: u64) -> Result<(), DirectoryError> {
        let (uid, total) = (self.begun.uid, self.total.unwrap_or(0));
        let left = seconds_left(
            copied.saturating_sub(reporter.first_bytes),
            total.saturating_sub(copied),
            reporter.started.elapsed(),
        );
        reporter.last_report = Instant::now();
        if self.lease.report(&self.moves.store, uid, [copied, total], left).await? {
            return Ok(());
        }
        Err(DirectoryError::Conflict(format!("another process has taken over the move of uid {uid}")))
    }

    async fn call<T: DeserializeOwned>(
        &self,
        node: &str,
        path: &str,
        content: impl Serialize,
        patience: Duration,
    ) -> Result<T, DirectoryError> {
        let call = CopyCall { uid: self.begun.uid, move_number: self.begun.number, content };
        until_dropped(|| self.moves.nodes.client.post(node, path, &call, patience)).await
    }
}

/// Tells for how long a copy has been failing. Only a page that arrives ends an outage.
struct Outage {
    last_success: Instant,
    has_begun: bool,
}

impl Outage {
    fn new(now: Instant) -> Self {
        Self { last_success: now, has_begun: false }
    }

    /// A step may take long without any fault: some read all of the user's rows.
    fn note_success(&mut self, now: Instant) {
        if !self.has_begun {
            self.last_success = now;
        }
    }

    /// For the time spent waiting for other copies, or for the rate.
    fn leave_out(&mut self, time: Duration) {
        self.last_success += time;
    }

    /// Gives the length of the outage.
    fn note_failure(&mut self, now: Instant) -> Duration {
        self.has_begun = true;
        now - self.last_success
    }
}

/// What it takes to tell the speed of a copy.
struct Reporter {
    started: Instant,
    first_bytes: u64,
    last_report: Instant,
}

impl Reporter {
    fn starting_at(first_bytes: u64) -> Self {
        Self { started: Instant::now(), first_bytes, last_report: Instant::now() }
    }
}

/// Watches whether the copy gains on a user who keeps writing.
#[derive(Default)]
struct Chase {
    earlier_backlog: Option<i64>,
    pages_since: u32,
}

impl Chase {
    /// About 2,000 changes, so that one burst of writes does not bring on the fence.
    const PAGES_BETWEEN_LOOKS: u32 = 32;

    /// Whether the backlog has stopped shrinking, so that only a fence can end the copy.
    fn is_lost(&mut self, backlog: Option<i64>, compares: bool) -> bool {
        // Changes pile up during the first pass and during the comparison, which says nothing of the speeds.
        let Some(backlog) = backlog.filter(|_| !compares) else {
            *self = Self::default();
            return false;
        };
        let earlier = *self.earlier_backlog.get_or_insert(backlog);
        self.pages_since += 1;
        if self.pages_since <= Self::PAGES_BETWEEN_LOOKS {
            return false;
        }
        *self = Self { earlier_backlog: Some(backlog), pages_since: 1 };
        backlog >= earlier
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_counts_neither_slow_steps_before_it_nor_the_wait_for_a_turn() {
        let start = Instant::now();
        let (at, mut outage) = (|seconds| start + Duration::from_secs(seconds), Outage::new(start));
        outage.note_success(at(60));
        assert_eq!(outage.note_failure(at(61)).as_secs(), 1);
        outage.leave_out(Duration::from_secs(30));
        // The old node answers, and the new one still does not.
        outage.note_success(at(92));
        assert_eq!(outage.note_failure(at(93)).as_secs(), 3);
    }

    #[test]
    fn a_chase_is_lost_only_when_the_backlog_stops_shrinking() {
        let lost_at = |backlog: fn(i64) -> Option<i64>| {
            let mut chase = Chase::default();
            (0..100).find(|&page| chase.is_lost(backlog(page), false))
        };
        assert_eq!(lost_at(|page| Some(1000 - page)), None);
        assert_eq!(lost_at(|page| (page >= 50).then_some(500)), Some(82));
        assert_eq!(lost_at(|page| Some((page - 64).abs())), Some(96));
    }
}
