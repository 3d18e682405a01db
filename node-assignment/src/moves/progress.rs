//! How far some moves have come, and how long the rest will take.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use eyrie_shared::{Uid, lock};
use serde::{Deserialize, Serialize};

/// It may be read while the moves run.
#[derive(Debug)]
pub struct Progress {
    started: Instant,
    tally: Mutex<Tally>,
}

#[derive(Debug, Default)]
struct Tally {
    moved: u64,
    total: u64,
    /// Of the users who have moved.
    bytes_moved: u64,
    /// The bytes copied, and the bytes in all, of each copy in pages.
    under_way: HashMap<Uid, (u64, u64)>,
    /// What earlier movers had copied. It says nothing of the speed now.
    bytes_inherited: u64,
    awaits_backup: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProgressReport {
    /// Users.
    pub moved: u64,
    pub total: u64,
    pub bytes_copied: u64,
    /// An estimate, which takes the users to come to be as large as those so far.
    pub bytes_total: u64,
    /// `None` until enough has been copied to tell.
    pub seconds_left: Option<u64>,
}

impl Default for Progress {
    fn default() -> Self {
        Self { started: Instant::now(), tally: Mutex::default() }
    }
}

impl Progress {
    pub fn report(&self) -> ProgressReport {
        lock(&self.tally).report(self.started.elapsed())
    }

    /// Whether the moves are waiting for a backup to end.
    pub fn awaits_backup(&self) -> bool {
        lock(&self.tally).awaits_backup
    }

    pub(super) fn note_waiting(&self, awaits_backup: bool) {
        lock(&self.tally).awaits_backup = awaits_backup;
    }

    /// Goes on from where an earlier process had come.
    pub(super) fn start_from(&self, ProgressReport { moved, total, bytes_copied, .. }: ProgressReport) {
        *lock(&self.tally) = Tally {
            moved,
            total,
            bytes_moved: bytes_copied,
            bytes_inherited: bytes_copied,
            ..Tally::default()
        };
    }

    /// Says how many users are still to be moved.
    pub(crate) fn expect(&self, users: i64) {
        let mut tally = lock(&self.tally);
        tally.total = tally.moved + users.unsigned_abs();
    }

    pub(super) fn note_copy(&self, uid: Uid, copied: u64, total: u64) {
        let mut tally = lock(&self.tally);
        if tally.under_way.insert(uid, (copied, total)).is_none() {
            tally.bytes_inherited += copied;
        }
    }

    /// Says that the moves of `uids` have ended, of which `moved` flipped. `bytes` were copied at once.
    pub(super) fn note_end(&self, uids: &[Uid], moved: usize, bytes: u64) {
        let mut tally = lock(&self.tally);
        let in_pages: u64 =
            uids.iter().filter_map(|uid| tally.under_way.remove(uid)).map(|(copied, _)| copied).sum();
        tally.moved += moved as u64;
        tally.bytes_moved += if moved > 0 { bytes + in_pages } else { 0 };
    }
}

impl Tally {
    fn report(&self, elapsed: Duration) -> ProgressReport {
        let bytes_copied = self.bytes_moved + self.under_way.values().map(|(copied, _)| copied).sum::<u64>();
        let known_bytes =
            self.bytes_moved + self.under_way.values().map(|(copied, total)| copied.max(total)).sum::<u64>();
        let (known_users, total) = (self.moved + self.under_way.len() as u64, self.total.max(self.moved));
        let bytes_total = known_bytes + known_bytes / known_users.max(1) * total.saturating_sub(known_users);
        let seconds_left = match bytes_total {
            0 => seconds_left(self.moved, total - self.moved, elapsed),
            _ => seconds_left(
                bytes_copied.saturating_sub(self.bytes_inherited),
                bytes_total - bytes_copied,
                elapsed,
            ),
        };
        ProgressReport { moved: self.moved, total, bytes_copied, bytes_total, seconds_left }
    }
}

/// How long `left` takes, if `done` took `elapsed`. From less than a thousandth, the guess would be absurd.
pub(super) fn seconds_left(done: u64, left: u64, elapsed: Duration) -> Option<u64> {
    (done > left / 1000).then(|| (elapsed.as_secs_f64() * left as f64 / done as f64).ceil() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_covers_users_to_come_and_leaves_out_what_an_earlier_mover_copied() {
        let (progress, [first, second]) = (Progress::default(), [1, 2].map(Uid::new));
        let report = || lock(&progress.tally).report(Duration::from_secs(10));
        progress.expect(4);
        progress.note_copy(second, 400, 900);
        assert_eq!((report().bytes_total, report().seconds_left), (3600, None));
        progress.note_end(&[first], 1, 100);
        progress.note_copy(second, 500, 900);
        let expected = ProgressReport {
            moved: 1,
            total: 4,
            bytes_copied: 600,
            bytes_total: 2000,
            seconds_left: Some(70),
        };
        assert_eq!(report(), expected);
    }
}
