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
}

pub(super) type GateColumns = (gates::state, gates::epoch, gates::reason, gates::last_removal);
const GATE: GateColumns = (gates::state, gates::epoch, gates::reason, gates::last_removal);

/// Where a user stands on one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Residence {
    /// They are served here.
    Here,
    /// They are being moved to this shard or away from it.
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
        (State::Fenced, _) => Residence::Moving,
        (State::Gone, Step::Erase) => Residence::Deleted,
        (State::Gone, _) => Residence::Left,
    };
    Ok(rows.iter().map(|row| (row.uid, residence(row))).collect())
}

pub(super) fn find(conn: &mut Connection, uid: Uid) -> QueryResult<Option<Gate>> {
    on_backend!(conn, gates::table.find(uid).select(GATE).get_result(conn)).optional()
}

/// The gates, in the order of `uids`. A missing one is open.
pub(super) fn find_all(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Gate>> {
    let found = read_all(conn, uids)?;
    Ok(uids.iter().map(|uid| found.get(uid).copied().unwrap_or_default()).collect())
}

fn read_all(conn: &mut Connection, uids: &[Uid]) -> QueryResult<HashMap<Uid, Gate>> {
    let read = gates::table.filter(gates::uid.eq_any(uids)).select((gates::uid, GATE));
    let found: Vec<(Uid, Gate)> = on_backend!(conn, Cached::for_list(uids.len(), read).load(conn))?;
    Ok(found.into_iter().collect())
}

/// Locks those of the gates that have the state, epoch and last removal of `expected`. Tells whether
/// that was all of them.
pub(super) fn lock_if_equal(conn: &mut Connection, uids: &[Uid], expected: Gate) -> QueryResult<bool> {
    let equal = gates::table
        .filter(gates::uid.eq_any(uids))
        .filter(gates::state.eq(i32::from(expected.state)))
        .filter(gates::epoch.eq(expected.epoch))
        .filter(gates::last_removal.eq(expected.last_removal));
    let lock = diesel::update(equal).set(gates::writes.eq(gates::writes + 1));
    Ok(on_backend!(conn, Cached::for_list(uids.len(), lock).execute(conn))? == uids.len())
}

/// Locks the gates, after creating those that are missing, and gives them in the order of `uids`.
pub(super) fn lock_all(conn: &mut Connection, uids: &[Uid]) -> Result<Vec<Gate>, DbError> {
    let (locked, found) = (lock_existing(conn, uids)?, read_all(conn, uids)?);
    if found.len() != locked {
        return Err(DbError::Conflict("a gate was created after the others were locked".into()));
    }

    let mut find_or_create = |uid: &Uid| {
        found.get(uid).map_or_else(|| create(conn, *uid).map(|()| Gate::default()), |gate| Ok(*gate))
    };
    Ok(uids.iter().map(&mut find_or_create).collect::<QueryResult<_>>()?)
}

/// Locks one gate, and gives all of it, or `None` if it had to be created.
pub(crate) fn lock(conn: &mut Connection, uid: Uid) -> QueryResult<Option<GateView>> {
    let gate = gates::table.find(uid);
    if diesel::update(gate).set(gates::writes.eq(gates::writes + 1)).execute_cached(conn)? == 0 {
        return create(conn, uid).map(|()| None);
    }
    gate.select(VIEW).first::<Row>(conn).map(|row| Some(row.into()))
}

/// For a command that changes a user's rows without a node.
pub fn lock_gate(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    lock(conn, uid).map(drop)
}

/// Like [`lock`] for several different users, in the same few statements.
pub(crate) fn lock_many(conn: &mut Connection, uids: &[Uid]) -> Result<Vec<Option<GateView>>, DbError> {
    let locked = lock_existing(conn, uids)?;
    let found = if locked == 0 { vec![None; uids.len()] } else { find_many(conn, uids)? };
    if found.iter().flatten().count() != locked {
        return Err(DbError::Conflict("a gate was created after the others were locked".into()));
    }
    let missing = uids.iter().zip(&found).filter(|(_, gate)| gate.is_none());
    let rows: Vec<_> = missing.map(|(uid, _)| [uid.get(), 1, 0, 0, 0, 0, 0].map(SqlValue::from)).collect();
    if !rows.is_empty() {
        Sql::new("INSERT INTO gates (uid, writes, state, epoch, reason, move_number, step) VALUES ")
            .push_rows(rows)
            .execute(conn)?;
    }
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

fn create(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    let row = (gates::uid.eq(uid), gates::writes.eq(1), Columns::from(GateView::default()));
    diesel::insert_into(gates::table).values(row).execute(conn).map(drop)
}

const VIEW: (gates::uid, GateColumns, gates::move_number, gates::step) =
    (gates::uid, GATE, gates::move_number, gates::step);

#[derive(Queryable)]
struct Row {
    uid: Uid,
    gate: Gate,
    move_number: i64,
    #[diesel(deserialize_as = i32)]
    step: Step,
}

impl From<Row> for GateView {
    fn from(Row { uid, gate: Gate { state, epoch, reason, .. }, move_number, step }: Row) -> Self {
        Self { uid, state, epoch, reason, move_number, step }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Insertable, AsChangeset)]
#[diesel(table_name = gates, treat_none_as_default_value = false)]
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
