//! Making sure that no uid is given out twice. A new user with an old uid would inherit its data.

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, nodes, own_sync_nodes, services, users};
use eyrie_shared::db::Connection;
use eyrie_shared::{Service, Uid};

/// Tokens may exist for uids that no shard has seen, so the counter jumps by this margin. It also
/// jumps at least to the time, so that restoring one backup twice repeats no uid.
const UID_MARGIN: i64 = 1_000_000;

/// The highest uid that a token was ever issued for. An account outlasts its user.
pub(crate) fn last_uid(conn: &mut Connection) -> QueryResult<Uid> {
    let last: Option<Uid> = accounts::table.select(diesel::dsl::max(accounts::uid)).get_result(conn)?;
    Ok(last.unwrap_or_default())
}

/// Makes every future uid larger than `uid`, by inserting a row with that uid and deleting it.
pub(crate) fn skip_uids_through(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    if users::table.find(uid).count().get_result::<i64>(conn)? == 0 {
        let text = (users::email.eq(""), users::client_state.eq(""));
        let numbers =
            (users::service.eq(0), users::generation.eq(0), users::created_at.eq(0), users::nodeid.eq(0));
        diesel::insert_into(users::table).values((users::uid.eq(uid), text, numbers)).execute(conn)?;
        conn.catch_up_id_counter("users", "uid")?;
        diesel::delete(users::table.find(uid)).execute(conn)?;
    }
    conn.catch_up_id_counter("users", "uid")
}

/// Makes every future uid much larger than `uid`, and than any row's.
pub(crate) fn skip_uids_far_past(conn: &mut Connection, uid: Uid, now: i64) -> QueryResult<()> {
    let last_row: Option<i64> = users::table.select(diesel::dsl::max(users::uid)).get_result(conn)?;
    // Mozilla's storage server takes uids of ten digits at most, so beside one the time counts in seconds.
    let sync_nodes = nodes::table
        .inner_join(services::table.on(services::id.eq(nodes::service)))
        .filter(services::service.eq(Service::Sync.name()));
    let mozillas = sync_nodes
        .left_join(own_sync_nodes::table.on(own_sync_nodes::url.eq(nodes::node)))
        .filter(own_sync_nodes::url.nullable().is_null());
    let time = if mozillas.count().get_result::<i64>(conn)? > 0 { now / 1000 } else { now };
    skip_uids_through(
        conn,
        Uid::new(uid.get().max(last_row.unwrap_or(0)).saturating_add(UID_MARGIN).max(time)),
    )
}

/// Keeps new users from getting `uid` or any below it. Tells whether that was needed.
pub(crate) fn retire_uids_through(conn: &mut Connection, uid: Uid, now: i64) -> QueryResult<bool> {
    let unknown = uid > last_uid(conn)?;
    if unknown {
        let counters = (accounts::epoch.eq(0), accounts::reason.eq(0), accounts::move_number.eq(0));
        let flags = (accounts::blocked.eq(false), accounts::deleted.eq(false));
        diesel::insert_into(accounts::table)
            .values((accounts::uid.eq(uid), counters, flags))
            .execute(conn)?;
        skip_uids_far_past(conn, uid, now)?;
    }
    Ok(unknown)
}
