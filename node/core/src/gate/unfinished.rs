//! Writes that take several transactions. While a user has one, their gate admits nobody and takes no step.

use diesel::prelude::*;
use eyrie_migrations::shard::{gates, unfinished_writes as writes};
use eyrie_shared::db::{Cached, Connection};
use eyrie_shared::{Uid, on_backend};

/// Call it with the user's gate locked.
pub(crate) fn begin(conn: &mut Connection, uid: Uid, kind: &str, detail: &str) -> QueryResult<()> {
    let id = writes::id.eq(eyrie_shared::random_id());
    let row = (writes::uid.eq(uid), id, writes::kind.eq(kind), writes::detail.eq(detail));
    diesel::insert_into(writes::table).values(row).execute(conn)?;
    set_busy(conn, uid, true)
}

/// Locks the user's gate, and gives the id and the detail of their write, if it is of this kind.
pub(crate) fn lock(conn: &mut Connection, uid: Uid, kind: &str) -> QueryResult<Option<(i64, String)>> {
    super::lock(conn, uid)?;
    let own = writes::table.find(uid).filter(writes::kind.eq(kind));
    own.select((writes::id, writes::detail)).get_result(conn).optional()
}

pub(crate) fn end(conn: &mut Connection, uid: Uid, id: i64) -> QueryResult<()> {
    super::lock(conn, uid)?;
    match diesel::delete(writes::table.find(uid).filter(writes::id.eq(id))).execute(conn)? {
        0 => Ok(()),
        _ => set_busy(conn, uid, false),
    }
}

pub(crate) fn users(conn: &mut Connection, kind: &str) -> QueryResult<Vec<Uid>> {
    on_backend!(conn, writes::table.filter(writes::kind.eq(kind)).select(writes::uid).load(conn))
}

/// Those of `uids` who have one.
pub(crate) fn among(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Uid>> {
    if uids.is_empty() {
        return Ok(Vec::new());
    }
    let theirs = writes::table.filter(writes::uid.eq_any(uids)).select(writes::uid);
    on_backend!(conn, Cached::for_list(uids.len(), theirs).load(conn))
}

fn set_busy(conn: &mut Connection, uid: Uid, is_busy: bool) -> QueryResult<()> {
    diesel::update(gates::table.find(uid)).set(gates::is_busy.eq(is_busy)).execute(conn).map(drop)
}
