//! Taking moves from their beginning to their end. Small users travel together, and a large one alone.

use std::slice;
use std::time::Duration;

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{Handout, Step};

use super::at_once::{Copied, Whole, expect_step};
use super::bookkeeping::{self, Ended, Route, gate_calls};
use super::lease::Lease;
use super::pages::PagedCopy;
use super::{Move, Moves, Progress, Rate, Source};
use crate::error::{CallError, DirectoryError};
use crate::store::backup_log::BackupLog;
use crate::users::Account;

const BACKUP_PAUSE: Duration = Duration::from_millis(200);

/// One claim on some moves, and the work on them.
pub(super) struct Mover<'a> {
    pub moves: &'a Moves,
    pub lease: Lease,
    pub progress: &'a Progress,
}

/// What became of some moves. One that another mover has ended is neither counted nor an error.
#[derive(Default)]
pub(super) struct Outcome {
    pub moved: usize,
    /// Those that this mover began, whoever ended them.
    pub begun: Vec<Move>,
    /// Why moves were undone.
    pub errors: Vec<DirectoryError>,
    /// The users were too much for one call.
    pub needed_more_calls: bool,
    pub bytes_behind_fence: u64,
}

impl<'a> Mover<'a> {
    pub fn new(moves: &'a Moves, rate: Rate, progress: &'a Progress) -> Self {
        Self { moves, lease: Lease::new(rate), progress }
    }

    /// Moves those of `uids` that nobody else is moving. The caller has checked that the two ends are two shards.
    pub async fn take_route(
        &self,
        uids: Vec<Uid>,
        route: Route,
        source: &Source,
    ) -> Result<Outcome, DirectoryError> {
        if let Source::Nowhere = source {
            let to = route.to.clone();
            let moved = self
                .between_backups(move |conn, now| bookkeeping::relocate(conn, &uids, &route, now))
                .await?;
            let count = moved.len();
            self.progress.note_end(&[], count, 0);
            // The old node is most likely lost, so nobody waits for it.
            self.moves.gates.deliver_to(moved, Some(&to)).await;
            return Ok(Outcome { moved: count, ..Outcome::default() });
        }
        let begun = self.begin(uids, route, matches!(source, Source::Backup(_))).await?;
        let outcome = match source {
            Source::Backup(saved) => self.finish_from_backup(&begun, saved).await?,
            _ => self.finish(&begun, None).await?,
        };
        Ok(Outcome { begun, ..outcome })
    }

    pub async fn begin(
        &self,
        uids: Vec<Uid>,
        route: Route,
        is_from_backup: bool,
    ) -> Result<Vec<Move>, DirectoryError> {
        let lease = self.lease;
        self.between_backups(move |conn, now| {
            bookkeeping::begin(conn, &uids, &route, is_from_backup, lease, now)
        })
        .await
    }

    /// Makes a change once no backup is running. One copies the shards in turn, and could miss a user who moves.
    async fn between_backups<T: Send + 'static>(
        &self,
        change: impl Fn(&mut Connection, i64) -> Result<T, DirectoryError> + Clone + Send + 'static,
    ) -> Result<T, DirectoryError> {
        let store = &self.moves.store;
        loop {
            let (change, now) = (change.clone(), store.clock.millis());
            let attempt = move |conn: &mut Connection| {
                (!BackupLog::load(conn)?.is_running(now)).then(|| change(conn, now)).transpose()
            };
            let outcome = store.change(attempt).await?;
            self.progress.note_waiting(outcome.is_none());
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
            while store.backup_log().await?.is_running(store.clock.millis()) {
                tokio::time::sleep(BACKUP_PAUSE).await;
            }
        }
    }

    /// Takes moves whose lease this mover holds to their end. If a copy fails, its move is undone, so that
    /// the user does not stay fenced. `known_bytes` is the user's size, if an earlier mover has begun a copy in pages.
    pub async fn finish(&self, begun: &[Move], known_bytes: Option<u64>) -> Result<Outcome, DirectoryError> {
        let work = async {
            let (mut outcome, mut groups) = (Outcome::default(), vec![begun]);
            while let Some(group) = groups.pop() {
                let copy = match group {
                    [] => continue,
                    // Only the mover that began it had the backup.
                    [Move { is_from_backup: true, .. }] => {
                        Err(DirectoryError::Conflict("the process that read the backup has ended".into()))
                    }
                    [alone] => self.copy_alone(alone, known_bytes, &mut outcome).await,
                    _ => match self.copy_together(group).await.transpose() {
                        Some(copy) => copy,
                        None => {
                            let (first, second) = group.split_at(group.len() / 2);
                            groups.extend([second, first]);
                            outcome.needed_more_calls = true;
                            continue;
                        }
                    },
                };
                self.end(group, copy, &mut outcome).await?;
            }
            Ok::<_, DirectoryError>(outcome)
        };
        let outcome = self.lease.hold(&self.moves.store, work).await?;
        // No fenced user waits for the rate. Their bytes are paid for now, and delay the next move.
        self.moves.throttle.pay_for(outcome.bytes_behind_fence, self.lease.rate).await;
        Ok(outcome)
    }

    /// `None` if the users must be tried in smaller groups.
    async fn copy_together(&self, group: &[Move]) -> Result<Option<Copied>, DirectoryError> {
        match self.moves.copy_whole(group, &self.accounts_of(group).await?).await {
            Ok(Whole::Copied { bytes }) => Ok(Some(Copied::at_once(bytes))),
            Ok(Whole::TooLarge { .. }) => Ok(None),
            // The fault may lie with one of the users.
            Err(
                DirectoryError::Node { cause: CallError::CannotMove(_), .. } | DirectoryError::Conflict(_),
            ) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn copy_alone(
        &self,
        begun: &Move,
        known_bytes: Option<u64>,
        outcome: &mut Outcome,
    ) -> Result<Copied, DirectoryError> {
        let accounts = self.accounts_of(slice::from_ref(begun)).await?;
        let mut copy = PagedCopy::new(self.moves, self.lease, self.progress, begun, &accounts, known_bytes);
        let copied = copy.run().await;
        outcome.needed_more_calls |= copy.has_begun();
        // If the old node died after an earlier mover's copy, that copy is all there is.
        let has_died =
            |cause: &CallError| !matches!(cause, CallError::OutOfStep(_) | CallError::OtherMark(_));
        if matches!(&copied, Err(DirectoryError::Node { url, cause }) if *url == begun.from_url && has_died(cause))
        {
            let look = gate_calls(&accounts, Step::None);
            let target = self.moves.nodes.client.gate_all(&begun.to_url, &look, Handout::Nothing).await;
            if target.is_ok_and(|replies| expect_step(slice::from_ref(begun), &replies, Step::Load).is_ok()) {
                return Ok(Copied::default());
            }
        }
        copied
    }

    pub async fn accounts_of(&self, group: &[Move]) -> Result<Vec<Account>, DirectoryError> {
        let group = group.to_vec();
        self.moves.store.read(move |conn| Ok(bookkeeping::accounts_of(conn, group.iter())?)).await
    }

    pub async fn end(
        &self,
        group: &[Move],
        copy: Result<Copied, DirectoryError>,
        outcome: &mut Outcome,
    ) -> Result<(), DirectoryError> {
        let (Moves { store, gates, .. }, holder) = (self.moves, self.lease.holder);
        let (ending, flip, now) = (group.to_vec(), copy.is_ok(), store.clock.millis());
        let Ended { flipped, undone } =
            store.change(move |conn| bookkeeping::end(conn, &ending, holder, flip, now)).await?;
        let uids: Vec<Uid> = group.iter().map(|begun| begun.uid).collect();
        let Copied { at_once, behind_fence } = copy.as_ref().copied().unwrap_or_default();
        self.progress.note_end(&uids, flipped, at_once);
        // The node that a backup stands in for is most likely lost, so nobody waits for it.
        let only = group.first().filter(|begun| begun.is_from_backup).map(|begun| begun.to_url.as_str());
        gates.deliver_to(uids, only).await;
        outcome.bytes_behind_fence += behind_fence;
        outcome.moved += flipped;
        outcome.errors.extend(copy.err().filter(|_| undone > 0));
        Ok(())
    }
}
