//! The `gates` table.
//!
//! A gate is locked by changing its row. A database cluster detects a conflict between two
//! transactions only if both change a row, and a write must conflict with a fence.

use std::collections::{BTreeMap, HashMap};

use diesel::prelude::*;
use eyrie_migrations::shard::gates;
use eyrie_shared::db::{Cached, Connection, DbError, ExecuteCached, Sql, SqlValue};
use eyrie_shared::gate::{GateView, Reason, State, Step};
use eyrie_shared::{Uid, on_backend};

use crate::error::Error;

/// The part of a gate that admits or refuses.
#[derive(Clone, Copy, Default, Queryable)]
pub struct Gate {
    #[diesel(deserialize_as = i32)]
    pub(super) state: State,
    pub(super) epoch: i64,
    #[diesel(deserialize_as = i32)]
    pub(super) reason: Reason,
    pub(super) last_removal: i64,
    pub(super) account: i64,
    pub(super) move_number: i64,
    pub(super) is_busy: bool,
}

pub(super) type GateColumns = (
    gates::state,
    gates::epoch,
    gates::reason,
    gates::last_removal,
    gates::account,
    gates::move_number,
    gates::is_busy,
);
const GATE: GateColumns = (
    gates::state,
    gates::epoch,
    gates::reason,
    gates::last_removal,
    gates::account,
    gates::move_number,
    gates::is_busy,
);

/// Where a user stands on one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Residence {
    /// They are served here.
    Here,
    /// They are being moved to this shard or away from it, or their data has yet to come.
    Moving,
    /// They live on another shard now.
    Left,
    /// Their account was deleted.
    Deleted,
}

/// Where each of `uids` stands on the shard of `conn`. Those who have never stored anything there
/// may be left out.
pub fn residences(conn: &mut Connection, uids: &[Uid]) -> Result<HashMap<Uid, Residence>, Error> {
    let rows = gates::table.filter(gates::uid.eq_any(uids)).select(VIEW).load::<Row>(conn)?;
    let residence = |row: &Row| match (row.gate.state, row.step) {
        (State::Open, _) => Residence::Here,
        (State::Fenced | State::Missing, _) => Residence::Moving,
        (State::Gone, Step::Erase) => Residence::Deleted,
        (State::Gone, _) => Residence::Left,
    };
    Ok(rows.iter().map(|row| (row.uid, residence(row))).collect())
}

pub(super) fn find(conn: &mut Connection, uid: Uid) -> QueryResult<Option<Gate>> {
    on_backend!(conn, gates::table.find(uid).select(GATE).get_result(conn)).optional()
}

/// The gates, in the order of `uids`.
pub(super) fn find_all(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Option<Gate>>> {
    let read = gates::table.filter(gates::uid.eq_any(uids)).select((gates::uid, GATE));
    let found: Vec<(Uid, Gate)> = on_backend!(conn, Cached::for_list(uids.len(), read).load(conn))?;
    let found: HashMap<Uid, Gate> = found.into_iter().collect();
    Ok(uids.iter().map(|uid| found.get(uid).copied()).collect())
}

/// Locks those of the gates that have the state, epoch and last removal of `expected`, at least its move
/// number, and one of these users' accounts. Tells whether that was all of them.
pub(super) fn lock_if_equal(
    conn: &mut Connection,
    users: &[(Uid, i64)],
    expected: Gate,
) -> QueryResult<bool> {
    let (uids, accounts): (Vec<Uid>, Vec<i64>) = users.iter().copied().unzip();
    let equal = gates::table
        .filter(gates::uid.eq_any(&uids))
        .filter(gates::account.eq_any(&accounts))
        .filter(gates::state.eq(i32::from(expected.state)))
        .filter(gates::epoch.eq(expected.epoch))
        .filter(gates::move_number.ge(expected.move_number))
        .filter(gates::last_removal.eq(expected.last_removal))
        .filter(gates::is_busy.eq(false));
    let lock = diesel::update(equal).set(gates::writes.eq(gates::writes + 1));
    Ok(on_backend!(conn, Cached::for_list(uids.len(), lock).execute(conn))? == uids.len())
}

/// Locks the gates that exist, and gives them in the order of `uids`.
pub(super) fn lock_all(conn: &mut Connection, uids: &[Uid]) -> Result<Vec<Option<Gate>>, DbError> {
    let (locked, found) = (lock_existing(conn, uids)?, find_all(conn, uids)?);
    if found.iter().flatten().count() != locked {
        return Err(DbError::Conflict("a gate was created after the others were locked".into()));
    }
    Ok(found)
}

/// Locks one gate, and gives all of it, or `None` if it had to be created.
pub(crate) fn lock(conn: &mut Connection, uid: Uid) -> QueryResult<Option<GateView>> {
    let gate = gates::table.find(uid);
    if diesel::update(gate).set(gates::writes.eq(gates::writes + 1)).execute_cached(conn)? == 0 {
        return create(conn, &[(uid, 0)]).map(|()| None);
    }
    gate.select(VIEW).first::<Row>(conn).map(|row| Some(row.into()))
}

/// For a command that changes a user's rows without a node.
pub fn lock_gate(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    lock(conn, uid).map(drop)
}

/// Like [`lock`] for several different users, each with their account, in the same few statements.
pub(crate) fn lock_many(
    conn: &mut Connection,
    users: &[(Uid, i64)],
) -> Result<Vec<Option<GateView>>, DbError> {
    let uids = &users.iter().map(|(uid, _)| *uid).collect::<Vec<_>>();
    let locked = lock_existing(conn, uids)?;
    let found = if locked == 0 { vec![None; uids.len()] } else { find_many(conn, uids)? };
    if found.iter().flatten().count() != locked {
        return Err(DbError::Conflict("a gate was created after the others were locked".into()));
    }
    let missing = users.iter().zip(&found).filter(|(_, gate)| gate.is_none());
    create(conn, &missing.map(|(user, _)| *user).collect::<Vec<_>>())?;
    Ok(found)
}

/// The gates, in the order of `uids`.
pub(crate) fn find_many(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Option<GateView>>> {
    let read = gates::table.filter(gates::uid.eq_any(uids)).select(VIEW);
    let rows: Vec<Row> = on_backend!(conn, Cached::for_list(uids.len(), read).load(conn))?;
    let found: HashMap<Uid, GateView> = rows.into_iter().map(|row| (row.uid, row.into())).collect();
    Ok(uids.iter().map(|uid| found.get(uid).copied()).collect())
}

/// Saves gates that are locked. Those that are alike share a statement.
pub(crate) fn save(conn: &mut Connection, gates: &[GateView]) -> QueryResult<()> {
    let mut alike = BTreeMap::<Columns, Vec<Uid>>::new();
    for gate in gates {
        alike.entry(Columns::from(*gate)).or_default().push(gate.uid);
    }
    for (columns, uids) in alike {
        let update = diesel::update(gates::table.filter(gates::uid.eq_any(&uids))).set(columns);
        on_backend!(conn, Cached::for_list(uids.len(), update).execute(conn))?;
    }
    Ok(())
}

/// Names the account of a locked gate that had none.
pub(crate) fn set_account(conn: &mut Connection, uid: Uid, account: i64) -> QueryResult<()> {
    diesel::update(gates::table.find(uid)).set(gates::account.eq(account)).execute(conn).map(drop)
}

/// The gates of the uids above `after`, in order.
pub(crate) fn page(conn: &mut Connection, after: Uid, limit: i64) -> QueryResult<Vec<GateView>> {
    let rows = gates::table.filter(gates::uid.gt(after)).order(gates::uid).limit(limit);
    Ok(rows.select(VIEW).load::<Row>(conn)?.into_iter().map(GateView::from).collect())
}

pub(crate) fn last_uid(conn: &mut Connection) -> QueryResult<Uid> {
    let last: Option<Uid> = gates::table.select(diesel::dsl::max(gates::uid)).get_result(conn)?;
    Ok(last.unwrap_or_default())
}

/// Gives the number of gates that it has locked.
fn lock_existing(conn: &mut Connection, uids: &[Uid]) -> QueryResult<usize> {
    let lock =
        diesel::update(gates::table.filter(gates::uid.eq_any(uids))).set(gates::writes.eq(gates::writes + 1));
    on_backend!(conn, Cached::for_list(uids.len(), lock).execute(conn))
}

/// Creates open gates for these users, each with their account.
pub(super) fn create(conn: &mut Connection, users: &[(Uid, i64)]) -> QueryResult<()> {
    if users.is_empty() {
        return Ok(());
    }
    let rows = users.iter().map(|(uid, account)| [uid.get(), *account, 1, 0, 0, 0, 0, 0].map(SqlValue::from));
    let insert = "INSERT INTO gates (uid, account, writes, state, epoch, reason, move_number, step) VALUES ";
    Sql::new(insert).push_rows(rows).execute(conn).map(drop)
}

const VIEW: (gates::uid, GateColumns, gates::step) = (gates::uid, GATE, gates::step);

#[derive(Queryable)]
struct Row {
    uid: Uid,
    gate: Gate,
    #[diesel(deserialize_as = i32)]
    step: Step,
}

impl From<Row> for GateView {
    fn from(Row { uid, gate: Gate { state, epoch, reason, account, move_number, .. }, step }: Row) -> Self {
        Self { uid, account, state, epoch, reason, move_number, step }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, AsChangeset)]
#[diesel(table_name = gates)]
struct Columns {
    state: i32,
    epoch: i64,
    reason: i32,
    move_number: i64,
    step: i32,
}

impl From<GateView> for Columns {
    fn from(GateView { state, epoch, reason, move_number, step, .. }: GateView) -> Self {
        Self { state: state.into(), epoch, reason: reason.into(), move_number, step: step.into() }
    }
}
