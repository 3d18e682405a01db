//! Carrying out the directory's calls: a gate's step, and with it taking in or dropping the user's rows.
//!
//! Each function takes calls for several different users, who share its statements.

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{GateCall, GateReply, GateView, Sealed, State, Step};
use serde_json::value::RawValue;

use super::copies::{self, CopyState, Role};
use super::{Attempt, Catalog, erase, transfer};
use crate::error::Error;
use crate::gate;
use crate::gate::steps::{self, DataChange};

/// What one of the directory's calls says about a user, for [`Setup::on_notice`](crate::Setup::on_notice).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// The operator has blocked their account. It is told again after a move.
    Blocked,
    /// Their account is not blocked. Most of these come for users who never were.
    NotBlocked,
    /// They have left their rows behind here, or have come to live with their rows here.
    ResidenceChanged,
    /// Their rows have come from a backup, and what they wrote since is lost. Their devices may still have it.
    WentBack,
    /// The operator has put their rows back from a backup, and means to undo what they wrote since.
    PutBack,
}

/// What one call does.
struct Effect<'a> {
    before: GateView,
    after: GateView,
    had_gate: bool,
    copy: Option<&'a CopyState>,
    drops: bool,
    loads: Option<&'a RawValue>,
    blocked: Option<bool>,
    seal: Option<&'a Sealed>,
}

impl<'a> Effect<'a> {
    fn of(call: &'a GateCall, found: Option<GateView>, copies: &'a [CopyState]) -> Result<Self, Error> {
        let before =
            found.unwrap_or(GateView { uid: call.uid, account: call.account, ..GateView::default() });
        let (after, change) = steps::apply(before, call)?;
        // A user who comes back with no rows at all gets those that they had left here.
        let brings_rows = |data: &&RawValue| !(before.state == State::Gone && data.get() == "{}");
        let loads = call.data.as_deref().filter(|_| change == DataChange::Load).filter(brings_rows);
        let copy = copies.iter().find(|copy| copy.uid == call.uid);
        let is_meant = steps::is_meant(&before, call);
        let blocked = call.blocked.filter(|_| is_meant && call.epoch >= before.epoch);
        Ok(Self {
            before,
            after,
            had_gate: found.is_some(),
            copy,
            drops: change == DataChange::Drop,
            loads,
            blocked,
            seal: call.seal.as_ref().filter(|_| is_meant),
        })
    }

    fn takes_step(&self) -> bool {
        self.before.last_step() != self.after.last_step()
    }

    fn replaces_rows(&self) -> bool {
        self.had_gate && self.loads.is_some()
    }

    /// Whether it would make rows count that are only a part of the user's.
    fn revives_partial_rows(&self) -> bool {
        self.takes_step() && self.after.state != State::Gone && self.copy.is_some_and(CopyState::is_partial)
    }

    /// What the user's row in `eyrie_copies` becomes, if they have one and it changes.
    fn new_role(&self) -> Option<Role> {
        let copy = self.copy.filter(|_| self.takes_step())?;
        if self.drops || copy.is_partial() {
            return Some(Role::Dropping);
        }
        (self.after.last_step() > (copy.move_number, Step::Fence)).then_some(Role::Ended)
    }
}

/// Runs in one transaction, and gives the gates after it.
pub(crate) fn apply(
    conn: &mut Connection,
    catalog: &Catalog,
    calls: &[GateCall],
    prepare_move: impl Fn(&mut Connection, Uid) -> Result<(), Error>,
    notify: impl Fn(&mut Connection, Notice, &[Uid]) -> Result<(), Error>,
) -> Result<Attempt<Vec<GateView>>, Error> {
    let uids: Vec<Uid> = calls.iter().map(|call| call.uid).collect();
    let users: Vec<(Uid, i64)> = calls.iter().map(|call| (call.uid, call.account)).collect();
    let (found, copies) = (gate::lock_many(conn, &users)?, copies::find_many(conn, &uids)?);
    let effects = calls.iter().zip(found).map(|(call, found)| Effect::of(call, found, &copies));
    let effects: Vec<Effect> = effects.collect::<Result<_, _>>()?;
    let those = |test: &dyn Fn(&Effect) -> bool| -> Vec<Uid> {
        effects.iter().filter(|effect| test(effect)).map(|effect| effect.after.uid).collect()
    };

    let busy = gate::unfinished::among(conn, &those(&|effect| effect.takes_step()))?;
    if !busy.is_empty() {
        return Ok(Attempt::Blocked(busy));
    }
    let replaced = those(&|effect| effect.replaces_rows());
    let replaces_many = !catalog.is_small(conn, &replaced)?;
    let blocked = those(&|effect| effect.revives_partial_rows() || (replaces_many && effect.replaces_rows()));
    if !blocked.is_empty() {
        for (call, effect) in calls.iter().zip(&effects).filter(|(call, _)| blocked.contains(&call.uid)) {
            if effect.replaces_rows() {
                close_for_arrival(conn, effect.before, call.move_number)?;
            }
            copies::set_role(conn, call.uid, Role::Dropping)?;
        }
        return Ok(Attempt::Blocked(blocked));
    }
    erase::everything(conn, catalog, &replaced)?;

    let mut dropped_at_once = those(&|effect| effect.drops && effect.copy.is_none());
    if !catalog.is_small(conn, &dropped_at_once)? {
        dropped_at_once.drain(..).try_for_each(|uid| copies::set_role(conn, uid, Role::Dropping))?;
    }
    erase::everything(conn, catalog, &dropped_at_once)?;
    for (uid, role) in effects.iter().filter_map(|effect| Some((effect.after.uid, effect.new_role()?))) {
        copies::set_role(conn, uid, role)?;
    }
    let loads: Vec<_> = effects.iter().filter_map(|effect| Some((effect.after.uid, effect.loads?))).collect();
    transfer::load(conn, catalog, &loads)?;
    for Effect { before, after, drops, .. } in effects.iter().filter(|effect| effect.loads.is_none()) {
        let was_gone = before.state == State::Gone;
        // Rows that are dropped later must leave the rankings now.
        let rows_stay = !dropped_at_once.contains(&after.uid);
        if rows_stay && was_gone != (after.state == State::Gone) {
            catalog.moving().try_for_each(|table| table.set_resident(conn, after.uid, was_gone))?;
            if !drops {
                notify(conn, Notice::ResidenceChanged, &[after.uid])?;
            }
        }
    }
    for (notice, blocked) in [(Notice::Blocked, true), (Notice::NotBlocked, false)] {
        let uids = those(&|effect| effect.blocked == Some(blocked) && effect.after.state != State::Gone);
        if !uids.is_empty() {
            notify(conn, notice, &uids)?;
        }
    }
    let fenced = those(&|effect| effect.takes_step() && effect.after.step == Step::Fence);
    if !fenced.is_empty() {
        transfer::refuse_foreign_rows(conn, catalog, &fenced)?;
        fenced.into_iter().try_for_each(|uid| prepare_move(conn, uid))?;
    }
    let changed = effects.iter().filter(|effect| effect.after != effect.before).map(|effect| effect.after);
    gate::save(conn, &changed.collect::<Vec<_>>())?;
    for Effect { after, .. } in effects.iter().filter(|effect| effect.after.account != effect.before.account)
    {
        gate::set_account(conn, after.uid, after.account)?;
    }
    gate::seals::save(
        conn,
        effects.iter().filter_map(|effect| Some((effect.after.uid, effect.seal?))).collect(),
    )?;
    Ok(Attempt::Done(effects.iter().map(|effect| effect.after).collect()))
}

/// Closes a locked gate for as long as the user's rows take to arrive. The step is the lowest of that
/// move, so that every later call of it still applies.
pub(super) fn close_for_arrival(
    conn: &mut Connection,
    gate: GateView,
    move_number: i64,
) -> Result<(), Error> {
    Ok(gate::save(conn, &[GateView { state: State::Gone, move_number, step: Step::None, ..gate }])?)
}

/// The replies to fences whose users have too much to hand out at once, or `None` if they have not.
pub(crate) fn refuse_if_large(
    conn: &mut Connection,
    catalog: &Catalog,
    calls: &[GateCall],
) -> Result<Option<Vec<GateReply>>, Error> {
    let uids: Vec<Uid> = calls.iter().map(|call| call.uid).collect();
    if catalog.is_small(conn, &uids)? {
        return Ok(None);
    }
    let gates = gate::find_many(conn, &uids)?.into_iter().zip(uids);
    let gates = gates.map(|(gate, uid)| gate.unwrap_or(GateView { uid, ..GateView::default() }));
    Ok(Some(gates.map(|gate| GateReply { gate, data: None, too_large: true }).collect()))
}

/// Adds the data of each user who is still fenced for their call's move. It only reads, so run it in a
/// snapshot, where it keeps no writer waiting.
pub(crate) fn hand_out(
    conn: &mut Connection,
    catalog: &Catalog,
    calls: &[GateCall],
) -> Result<Vec<GateReply>, Error> {
    let uids: Vec<Uid> = calls.iter().map(|call| call.uid).collect();
    let gates: Vec<GateView> =
        gate::find_many(conn, &uids)?.into_iter().map(Option::unwrap_or_default).collect();
    let is_fenced = |(call, gate): &(&GateCall, &GateView)| {
        call.step == Step::Fence && gate.last_step() == (call.move_number, Step::Fence)
    };
    let fenced: Vec<Uid> = calls.iter().zip(&gates).filter(is_fenced).map(|(call, _)| call.uid).collect();
    let mut dumps = transfer::dump(conn, catalog, &fenced)?;
    Ok(gates
        .into_iter()
        .map(|gate| GateReply { gate, data: dumps.remove(&gate.uid), too_large: false })
        .collect())
}
