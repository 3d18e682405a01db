//! Making one gate agree with the directory.
//!
//! A gate is only its node's word. So it never changes where a user lives or whether they exist, and nothing
//! here drops data, except that of a deleted account.

use diesel::prelude::*;
use eyrie_migrations::directory::outbox;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{GateView, State, Step};

use super::RecoveryReport;
use super::scan::{Entry, Shard};
use crate::error::DirectoryError;
use crate::gates::note_missing_data;
use crate::store::uids::is_plausible;
use crate::users::{Account, UserRow};

/// The circumstances of one shard's scan.
#[derive(Clone)]
pub(super) struct Mender {
    pub shard: Shard,
    /// Whether the directory has learnt all that it can. Until then, a gate that it cannot explain is left alone.
    pub is_informed: bool,
    /// The commons keeps no mark, and may have gone back with the directory.
    pub repeats_erasures: bool,
    pub now: i64,
}

impl Mender {
    /// Whether [`Mender::mend`] may change anything.
    pub fn has_work(&self, entry: &Entry) -> bool {
        let (Some(account), Some(gate)) = (&entry.account, entry.gate) else { return true };
        entry.is_unsettled
            || gate.move_number > account.move_number
            || gate.step == Step::Abandon
            || self.step_for(account, entry).is_some()
    }

    pub fn mend(
        &self,
        conn: &mut Connection,
        entry: &Entry,
        report: &mut RecoveryReport,
    ) -> Result<(), DirectoryError> {
        let (Self { shard, now, .. }, uid) = (self, entry.uid);
        let gate = entry.gate.unwrap_or_default();
        let record = UserRow::by_uids(conn, &[uid])?.pop();
        let mut account = match (Account::find(conn, uid)?, &record) {
            (_, Some(record)) if !record.has_gate() => return Ok(()),
            (Some(account), _) => account,
            (None, Some(record)) => record.settle(conn, *now)?,
            (None, None) if !self.is_informed || gate.step == Step::Erase || !is_plausible(uid, *now) => {
                return Ok(());
            }
            (None, None) => {
                // So that nothing is written where nobody can reach it, and `users delete` finds what is there.
                let orphan = Account { uid, id: gate.account, ..Account::default() };
                orphan.insert(conn).map(|()| orphan)?
            }
        };
        if gate.account != account.id && gate.account != 0 && account.id != 0 {
            report.orphans.push(uid);
            return Ok(());
        }
        if !self.is_informed && gate.move_number > account.move_number && !account.deleted {
            return Ok(());
        }
        if !account.deleted {
            // They may be from a stretch that was lost, and could drop the copy that counts now.
            diesel::delete(outbox::table.filter(outbox::uid.eq(uid).and(outbox::url.eq(&shard.url))))
                .execute(conn)?;
        }
        let (is_home, forgot_move) = (shard.is_home_of(&account), gate.move_number > account.move_number);
        account.move_number = account.move_number.max(gate.move_number);
        self.call_off_move(conn, &mut account)?;
        if let Some(home) = account.home.as_deref().filter(|_| forgot_move && !is_home) {
            // It may still be noting their changes for that move.
            account.notify(conn, home, Step::Open, *now)?;
        }
        if is_home {
            if gate.epoch > account.epoch {
                (account.epoch, account.reason) = (gate.epoch, gate.reason);
            }
            note_missing_data(conn, uid, gate.state == State::Missing && account.arrival > 0)?;
        }
        if let Some(step) = self.step_for(&account, entry) {
            account.move_number +=
                i64::from(step != Step::None && (account.move_number, step) < gate.last_step());
            if is_home && has_dropped_data(&gate, &account) {
                // They had left, and no seal tells where to. The gate must not open on an empty account.
                account.move_number += 1;
                account.arrival = account.move_number;
            }
            account.notify(conn, &shard.url, step, *now)?;
            report.users += usize::from(step != Step::Erase || gate.step != Step::Erase);
            if step == Step::Abandon {
                account.remember_data_at(conn, &shard.url)?;
                report.orphans.extend(record.is_none().then_some(uid));
            }
        } else if gate.step == Step::Abandon && !is_home {
            account.remember_data_at(conn, &shard.url)?;
        }
        Ok(account.save(conn)?)
    }

    /// The call that the gate needs, if any.
    fn step_for(&self, account: &Account, Entry { gate, seal, .. }: &Entry) -> Option<Step> {
        if account.deleted {
            let is_sealed = seal.as_ref().is_some_and(|seal| seal.deleted);
            let is_done =
                gate.is_none_or(|gate| gate.step == Step::Erase && is_sealed && !self.repeats_erasures);
            return (!is_done).then_some(Step::Erase);
        }
        if !self.shard.is_home_of(account) {
            return gate.and_then(|gate| match (gate.state, gate.step) {
                // Only a part of a copy has arrived.
                (State::Gone, Step::None) => Some(Step::Discard),
                (State::Gone, _) => None,
                _ => Some(Step::Abandon),
            });
        }
        let found = gate.unwrap_or_default();
        let is_right = match found.state {
            State::Open => found.move_number >= account.move_number,
            State::Missing => account.arrival > 0,
            State::Fenced | State::Gone => false,
        };
        let is_sealed = seal.as_ref().is_some_and(|seal| {
            (seal.epoch, seal.placement, seal.blocked) == (account.epoch, account.placement, account.blocked)
        });
        match is_right {
            false => Some(Step::Open),
            true => (found.epoch < account.epoch || !is_sealed).then_some(Step::None),
        }
    }

    /// Either end of the move may have lost its part. The user stays, and what has arrived is kept too.
    fn call_off_move(&self, conn: &mut Connection, account: &mut Account) -> QueryResult<()> {
        let Some(target) = account.cancel_move(conn)? else { return Ok(()) };
        account.move_number += 1;
        account.home.as_deref().map_or(Ok(()), |home| account.notify(conn, home, Step::Open, self.now))?;
        if account.home.as_ref() == Some(&target) { Ok(()) } else { account.abandon(conn, &target, self.now) }
    }
}

/// Whether the gate has dropped the user's data since they last came to live behind it.
fn has_dropped_data(gate: &GateView, account: &Account) -> bool {
    matches!(gate.step, Step::Release | Step::Erase) && gate.move_number >= account.placement
}
