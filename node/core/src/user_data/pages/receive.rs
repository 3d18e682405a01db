//! The new shard's side of a copy.

use eyrie_shared::Uid;
use eyrie_shared::copy::Received;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{GateView, State, Step};

use super::{Checksum, FromBackup, Page, Position, Stage, has_ended};
use crate::error::Error;
use crate::gate::{self, removals};
use crate::user_data::calls::close_for_arrival;
use crate::user_data::copies::{self, CopyState, Role};
use crate::user_data::{Attempt, Catalog, Notice, cannot_move, undeclared};

/// Makes room for the copy that starts at `first`, or tells how far it has come.
pub(crate) fn prepare(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    move_number: i64,
    first: &Position,
) -> Result<Attempt<Received<Position>>, Error> {
    let gate = gate::lock(conn, uid)?.unwrap_or(GateView { uid, ..GateView::default() });
    if gate.last_step() == (move_number, Step::Load) {
        return Ok(Attempt::Done(received(None)));
    }
    let copy = copies::find(conn, uid)?;
    // The mover compares shard ids first, so this guards against a URL that was pointed elsewhere since.
    if copy.as_ref().is_some_and(|copy| !copy.is_partial() && copy.move_number >= move_number) {
        return Err(cannot_move(format!("this shard is the one that uid {uid} is leaving")));
    }
    if gate.last_step() > (move_number, Step::None) {
        return Err(has_ended(uid));
    }
    if let Some(position) = position_of(copy.as_ref(), move_number).filter(|at| at.copy_id == first.copy_id) {
        return Ok(Attempt::Done(received(Some(position))));
    }
    close_for_arrival(conn, gate, move_number)?;
    if copy.is_some() || catalog.has_rows(conn, uid)? {
        copies::set_role(conn, uid, Role::Dropping)?;
        return Ok(Attempt::Blocked(vec![uid]));
    }
    save_position(conn, uid, move_number, first)?;
    Ok(Attempt::Done(received(Some(first.clone()))))
}

/// Stores a page if it starts where the copy stands, and reads its rows back to compare. `tell_restored` runs
/// with the last page from a backup.
pub(crate) fn write(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    move_number: i64,
    page: &Page,
    tell_restored: impl Fn(&mut Connection, Notice) -> Result<(), Error>,
) -> Result<Received<Position>, Error> {
    let gate = gate::lock(conn, uid)?.unwrap_or_default();
    if gate.last_step() == (move_number, Step::Load) {
        return Ok(received(None));
    }
    let position = stored_position(conn, uid, move_number)?;
    if position != page.from {
        return Ok(received(Some(position)));
    }
    for part in &page.parts {
        let table = catalog.find(&part.table).ok_or_else(|| undeclared(uid, &part.table))?;
        table.delete_keys(conn, uid, &part.changed)?;
        table.receive(conn, part.rows.iter().map(|row| (uid, row.clone())))?;
    }
    if page.to.stage != Stage::Whole {
        save_position(conn, uid, move_number, &page.to)?;
        return Ok(received(Some(page.to.clone())));
    }
    removals::update_gate(conn, uid)?;
    copies::forget(conn, uid)?;
    gate::save(conn, &[GateView { state: State::Fenced, step: Step::Load, ..gate }])?;
    if let Some(FromBackup { is_lost, unfinished_write }) = &page.to.from_backup {
        tell_restored(conn, if *is_lost { Notice::WentBack } else { Notice::PutBack })?;
        if let Some((kind, detail)) = unfinished_write {
            gate::unfinished::begin(conn, uid, kind, detail)?;
        }
    }
    Ok(Received { bytes: page.to.bytes, ..received(None) })
}

/// Fails if the rows here differ from a page's checksums. Gives `false` if the copy has gone past that
/// page, so that nothing can be told. Run it in a snapshot.
pub(crate) fn compare(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    move_number: i64,
    page: &Page,
) -> Result<bool, Error> {
    if position_of(copies::find(conn, uid)?.as_ref(), move_number).as_ref() != Some(&page.to) {
        return Ok(false);
    }
    for theirs in page.checksums.iter().flatten() {
        let ours = catalog.find(&theirs.table).map(|table| Checksum::of(conn, table, uid)).transpose()?;
        if !ours.map_or(theirs.rows == 0, |ours| ours.agrees_with(theirs)) {
            return Err(cannot_move(format!(
                "the copy of the table `{}` differs from the rows of uid {uid} on the old node; \
                 does every write to that table note its changes?",
                theirs.table
            )));
        }
    }
    Ok(true)
}

/// Records that [`compare`] found no difference. That holds for later positions too, whose changes were read back.
pub(crate) fn note_comparison(
    conn: &mut Connection,
    uid: Uid,
    move_number: i64,
    page: &Page,
) -> Result<Received<Position>, Error> {
    if gate::lock(conn, uid)?.unwrap_or_default().last_step() == (move_number, Step::Load) {
        return Ok(received(None));
    }
    let mut position = stored_position(conn, uid, move_number)?;
    position.is_compared |=
        (position.copy_id, position.is_last_comparison) == (page.to.copy_id, page.to.is_last_comparison);
    save_position(conn, uid, move_number, &position)?;
    Ok(received(Some(position)))
}

fn received(position: Option<Position>) -> Received<Position> {
    let (bytes, compares_next) = position.as_ref().map_or((0, false), |at| (at.bytes, at.compares_next()));
    Received { position, bytes, compares_next }
}

fn position_of(copy: Option<&CopyState>, move_number: i64) -> Option<Position> {
    let copy = copy.filter(|copy| (copy.role, copy.move_number) == (Role::Receiving, move_number))?;
    serde_json::from_str(copy.position.as_deref()?).ok()
}

fn stored_position(conn: &mut Connection, uid: Uid, move_number: i64) -> Result<Position, Error> {
    position_of(copies::find(conn, uid)?.as_ref(), move_number).ok_or_else(|| has_ended(uid))
}

fn save_position(
    conn: &mut Connection,
    uid: Uid,
    move_number: i64,
    position: &Position,
) -> Result<(), Error> {
    let position = Some(serde_json::to_string(position).map_err(Error::internal)?);
    Ok(CopyState { move_number, position, ..CopyState::new(uid, Role::Receiving) }.save(conn)?)
}
