//! The directory's two transactions of a move: the one that begins it, and the one that ends it.
//!
//! Each takes several users who go from one node to another, and who share its statements.

use std::collections::BTreeMap;

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, counters, leftovers, moves, users};
use eyrie_shared::db::{Cached, Connection, ExecuteCached, Sql, SqlValue};
use eyrie_shared::gate::{GateCall, Step};
use eyrie_shared::{Uid, on_backend};
use serde::Serialize;

use super::job::Job;
use super::lease::{self, Lease, Unfinished};
use crate::error::DirectoryError;
use crate::gates::{enqueue, note_missing_data};
use crate::nodes::{self, Node, placement};
use crate::service::Service;
use crate::users::{Account, UserRow};

/// A move that has begun.
#[derive(Clone, Debug, PartialEq, Queryable, Serialize)]
pub struct Move {
    pub uid: Uid,
    pub number: i64,
    #[serde(rename = "from")]
    pub from_url: String,
    #[serde(rename = "to")]
    pub to_url: String,
    #[serde(skip)]
    pub(super) to_node: i64,
    /// Unix milliseconds.
    pub started_at: i64,
    /// The two URLs may then be one.
    #[serde(rename = "from_backup")]
    pub is_from_backup: bool,
    /// The drain or rebalance that began it, or 0.
    #[serde(skip)]
    pub(super) job: i64,
}

/// A request to move users who are believed to live at `from`.
#[derive(Clone)]
pub(super) struct Route {
    pub service: Service,
    pub from: String,
    pub to: String,
    /// The drain or rebalance that asks, or 0.
    pub job: i64,
}

/// Executes a statement whose text depends only on the length of the list `$uids`.
macro_rules! execute_for {
    ($conn:ident, $uids:expr, $statement:expr) => {
        on_backend!($conn, Cached::for_list($uids.len(), $statement).execute($conn))
    };
}

/// Why a user's data cannot be moved, if it cannot.
pub(super) fn obstacle(record: &UserRow) -> Option<String> {
    let uid = record.uid;
    if !record.has_gate() {
        let cure = "`eyrie users allocate` gives them another node, without their data";
        return Some(format!("uid {uid} is on none of Eyrie's own nodes, and {MOZILLAS_NODES}; {cure}"));
    }
    (!record.is_app() && record.replaced_at.is_some()).then(|| {
        format!("uid {uid} has been replaced, and its data waits to be purged; look the account up for its uid now (`eyrie users show`)")
    })
}

pub(super) const MOZILLAS_NODES: &str = "Mozilla's storage servers cannot hand data over";

/// Those of `uids` who once left the node at `url` without their data. A copy would replace it.
pub(super) fn with_data_left_at(conn: &mut Connection, uids: &[Uid], url: &str) -> QueryResult<Vec<Uid>> {
    leftovers::table
        .filter(leftovers::uid.eq_any(uids).and(leftovers::url.eq(url)))
        .select(leftovers::uid)
        .load(conn)
}

pub(super) fn would_overwrite(uid: Uid, url: &str) -> DirectoryError {
    DirectoryError::Conflict(format!(
        "uid {uid} left data on {url}, which this move would replace; `eyrie users move {uid} --to {url} --force` \
         does so, and with --abandon-data too it brings them back to that data"
    ))
}

/// A registered node that has gates.
pub(super) fn own_node(conn: &mut Connection, service: Service, url: &str) -> Result<Node, DirectoryError> {
    let node = nodes::get(conn, service, url)?;
    if node.service() != service {
        let cure = "if Eyrie runs there, say so with `eyrie nodes set URL --kind eyrie`; otherwise use \
            `eyrie nodes set URL --backoff` and `eyrie nodes unassign URL`";
        return Err(DirectoryError::Invalid(format!(
            "{url} is of the kind `mozilla`, and {MOZILLAS_NODES} or take it; {cure}"
        )));
    }
    Ok(node)
}

/// Begins the moves of those of `uids` who live at the route's start and are not moving already.
pub(super) fn begin(
    conn: &mut Connection,
    uids: &[Uid],
    route: &Route,
    is_from_backup: bool,
    lease: Lease,
    now: i64,
) -> Result<Vec<Move>, DirectoryError> {
    let Some((to_node, leaving)) = reserve(conn, uids, route, now)? else { return Ok(Vec::new()) };
    // A user who stays on their node is fenced under a number of its own, since no gate is both ends of one move.
    let step = if route.from == route.to { 2 } else { 1 };
    let begin = |(_, account): &(UserRow, Account)| Move {
        uid: account.uid,
        number: account.move_number + step,
        from_url: route.from.clone(),
        to_url: route.to.clone(),
        to_node,
        started_at: now,
        is_from_backup,
        job: route.job,
    };
    let begun: Vec<Move> = leaving.iter().map(begin).collect();
    let uids: Vec<Uid> = begun.iter().map(|begun| begun.uid).collect();
    let theirs = accounts::table.filter(accounts::uid.eq_any(&uids));
    execute_for!(
        conn,
        uids,
        diesel::update(theirs).set(accounts::move_number.eq(accounts::move_number + step))
    )?;
    diesel::update(counters::table.find("moves"))
        .set(counters::value.eq(counters::value + 1))
        .execute_cached(conn)?;
    let row = |begun: &Move| -> [SqlValue; 8] {
        [
            begun.uid.into(),
            begun.number.into(),
            route.from.as_str().into(),
            route.to.as_str().into(),
            to_node.into(),
            now.into(),
            is_from_backup.into(),
            route.job.into(),
        ]
    };
    let insert = Sql::new(
        "INSERT INTO eyrie_moves (uid, number, from_url, to_url, to_node, started_at, is_from_backup, job) VALUES ",
    );
    insert.push_rows(begun.iter().map(row)).execute(conn)?;
    lease.grant(conn, &begun, now)?;
    Ok(begun)
}

/// Like [`begin`] without a copy: the moves flip at once. Gives the users who moved.
pub(super) fn relocate(
    conn: &mut Connection,
    uids: &[Uid],
    route: &Route,
    now: i64,
) -> Result<Vec<Uid>, DirectoryError> {
    let Some((to_node, leaving)) = reserve(conn, uids, route, now)? else { return Ok(Vec::new()) };
    let (records, accounts): (Vec<UserRow>, Vec<Account>) = leaving.into_iter().unzip();
    rehome(conn, &records, to_node)?;
    accounts.into_iter().try_for_each(|mut account| account.relocate(conn, route.to.clone(), now))?;
    Ok(records.iter().map(|record| record.uid).collect())
}

/// The node's id, and the users who get a place there.
type Reservation = (i64, Vec<(UserRow, Account)>);

/// Takes places on the new node, so that no new user fills them while the data travels.
fn reserve(
    conn: &mut Connection,
    uids: &[Uid],
    route: &Route,
    now: i64,
) -> Result<Option<Reservation>, DirectoryError> {
    let (moving, mut leaving) = (Unfinished::of(conn, uids)?, Vec::new());
    let spared = if route.job == 0 { Vec::new() } else { Job::live(conn, route.job)?.spared };
    for record in UserRow::by_uids(conn, uids)? {
        if obstacle(&record).is_none()
            && !spared.contains(&record.uid)
            && record.is_app() == (route.service == Service::App)
        {
            let account = record.settle(conn, now)?;
            let is_moving = moving.iter().any(|unfinished| unfinished.begun.uid == record.uid);
            if !is_moving && account.home.as_deref().unwrap_or_default() == route.from {
                leaving.push((record, account));
            }
        }
    }
    if leaving.is_empty() {
        return Ok(None);
    }
    let (node, places) = (own_node(conn, route.service, &route.to)?, leaving.len() as i32);
    if route.from != route.to && (node.downed != 0 || node.load.saturating_add(places) > node.capacity) {
        let state = if node.downed != 0 { "marked down" } else { "full" };
        return Err(DirectoryError::Conflict(format!(
            "{} is {state}; change that first (`eyrie nodes set`)",
            route.to
        )));
    }
    // The flag was set after the job had made its plan, perhaps by a drain of that node.
    if route.job != 0 && node.backoff != 0 {
        return Err(DirectoryError::Conflict(format!("{} no longer takes users", route.to)));
    }
    placement::count_many_in(conn, node.id, places)?;
    Ok(Some((node.id, leaving)))
}

/// Points the users' rows at `node`, and lowers their old nodes' loads. The new node's load must already
/// include them.
fn rehome(conn: &mut Connection, records: &[UserRow], node: i64) -> QueryResult<()> {
    let uids: Vec<Uid> = records.iter().map(|record| record.uid).collect();
    execute_for!(
        conn,
        uids,
        diesel::update(users::table.filter(users::uid.eq_any(&uids))).set(users::nodeid.eq(node))
    )?;
    let mut losses = BTreeMap::<i64, i32>::new();
    records.iter().for_each(|record| *losses.entry(record.node_id).or_default() += 1);
    losses.into_iter().try_for_each(|(node, users)| placement::count_many_out(conn, node, users))
}

/// How many moves [`end`] ended each way. It leaves the others alone.
#[derive(Clone, Copy, Default)]
pub(super) struct Ended {
    pub flipped: usize,
    pub undone: usize,
}

/// The compare-and-set. It ends those of the moves that are still unfinished, and whose lease is `holder`'s.
pub(super) fn end(
    conn: &mut Connection,
    ending: &[Move],
    holder: i64,
    flip: bool,
    now: i64,
) -> Result<Ended, DirectoryError> {
    let mut ours = Unfinished::of(conn, &ending.iter().map(|begun| begun.uid).collect::<Vec<_>>())?;
    // If a node was renamed meanwhile, the move is left to someone who reads its new URL.
    ours.retain(|unfinished| unfinished.holder == holder && ending.contains(&unfinished.begun));
    let Some(Move { from_url, to_url, to_node, is_from_backup, .. }) =
        ours.first().map(|unfinished| &unfinished.begun)
    else {
        return Ok(Ended::default());
    };
    let uids: Vec<Uid> = ours.iter().map(|unfinished| unfinished.begun.uid).collect();
    execute_for!(conn, uids, diesel::delete(moves::table.filter(moves::uid.eq_any(&uids))))?;
    lease::forget(conn, &uids)?;

    // Plain SQL may have deleted a user's row meanwhile, and a change of keys may have replaced it.
    let mut arriving = if flip { UserRow::by_uids(conn, &uids)? } else { Vec::new() };
    arriving.retain(|record| obstacle(record).is_none());
    let (flipped, undone): (Vec<&Move>, Vec<&Move>) = ours
        .iter()
        .map(|unfinished| &unfinished.begun)
        .partition(|begun| arriving.iter().any(|record| record.uid == begun.uid));
    if !undone.is_empty() {
        placement::count_many_out(conn, *to_node, undone.len() as i32)?;
        notify(conn, &undone, [(from_url, Step::Open), (to_url, Step::Discard)], now)?;
    }
    if !flipped.is_empty() {
        rehome(conn, &arriving, *to_node)?;
        let uids: Vec<Uid> = flipped.iter().map(|begun| begun.uid).collect();
        let theirs = accounts::table.filter(accounts::uid.eq_any(&uids));
        let (placement, arrival) =
            (accounts::placement.eq(accounts::move_number), accounts::arrival.eq(accounts::move_number));
        execute_for!(
            conn,
            uids,
            diesel::update(theirs).set((accounts::home.eq(to_url), placement, arrival))
        )?;
        let replaced = leftovers::table.filter(leftovers::uid.eq_any(&uids).and(leftovers::url.eq(to_url)));
        execute_for!(conn, uids, diesel::delete(replaced))?;
        // A node that was taken for dead may return, with later data than the backup had.
        let parting = if *is_from_backup { Step::Abandon } else { Step::Release };
        notify(conn, &flipped, [(to_url, Step::Open), (from_url, parting)], now)?;
        for &uid in uids.iter().filter(|_| *is_from_backup) {
            note_missing_data(conn, uid, false)?;
            if from_url != to_url {
                Account { uid, ..Account::default() }.remember_data_at(conn, from_url)?;
            }
        }
    }
    Ok(Ended { flipped: flipped.len(), undone: undone.len() })
}

/// `steps` are for the shard that won, and for the other one, if there are two.
fn notify(conn: &mut Connection, ended: &[&Move], steps: [(&String, Step); 2], now: i64) -> QueryResult<()> {
    let (accounts, shards) =
        (accounts_of(conn, ended.iter().copied())?, if steps[0].0 == steps[1].0 { 1 } else { 2 });
    steps
        .into_iter()
        .take(shards)
        .try_for_each(|(url, step)| enqueue(conn, url, &gate_calls(&accounts, step), now))
}

/// The account of each user, with the number of their move.
pub(super) fn accounts_of<'a>(
    conn: &mut Connection,
    moves: impl Iterator<Item = &'a Move> + Clone,
) -> QueryResult<Vec<Account>> {
    let found = Account::find_many(conn, &moves.clone().map(|begun| begun.uid).collect::<Vec<_>>())?;
    let account = |begun: &Move| Account {
        uid: begun.uid,
        move_number: begun.number,
        ..found.iter().find(|account| account.uid == begun.uid).cloned().unwrap_or_default()
    };
    Ok(moves.map(account).collect())
}

pub(super) fn gate_calls(accounts: &[Account], step: Step) -> Vec<GateCall> {
    accounts.iter().map(|account| account.gate_call(step)).collect()
}
