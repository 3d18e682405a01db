//! Ending the tokens of one device.
//!
//! The gate holds the time of the latest removal, so only tokens from before it cost a query here.
//! A device is stored as a digest, so that no name is left after the user erases their data.

use diesel::prelude::*;
use eyrie_migrations::shard::{gates, removals};
use eyrie_shared::db::Connection;
use eyrie_shared::{ShortDigest, Uid};

/// A user's oldest removals are forgotten beyond this. By then their tokens have long expired.
const REMEMBERED_REMOVALS: usize = 1000;
/// In place of a device's digest: the user erased their data.
const ERASURE: &str = "";

/// Ends the tokens that were issued to `device` up to `now`.
pub(crate) fn add(conn: &mut Connection, uid: Uid, device: &str, now: i64) -> QueryResult<()> {
    record(conn, uid, &ShortDigest::of(device.as_bytes()).to_string(), now)
}

/// Marks that the user has no data because they erased it. A move then replaces what another
/// shard may have kept of theirs, instead of bringing it back.
pub(crate) fn note_erasure(conn: &mut Connection, uid: Uid, now: i64) -> QueryResult<()> {
    record(conn, uid, ERASURE, now)
}

/// Whether the user has erased their data at `time` or later, in Unix milliseconds. Use it to tell data that
/// they gave up from data that was lost.
pub fn has_erased_since(conn: &mut Connection, uid: Uid, time: i64) -> QueryResult<bool> {
    let erased_at = removals::table.find((uid, ERASURE)).select(removals::removed_at);
    // An erasure that was stored without its time may be of any.
    Ok(erased_at
        .get_result::<i64>(conn)
        .optional()?
        .is_some_and(|erased_at| erased_at == 0 || erased_at >= time))
}

/// Whether `device` was removed at `time` or later.
pub(super) fn since(conn: &mut Connection, uid: Uid, device: ShortDigest, time: i64) -> QueryResult<bool> {
    let removal = removals::table.find((uid, device.to_string())).filter(removals::removed_at.ge(time));
    Ok(removal.count().get_result::<i64>(conn)? > 0)
}

/// Brings the gate's `last_removal` up to date, after rows were added.
pub(crate) fn update_gate(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    let own = removals::table.filter(removals::uid.eq(uid).and(removals::device.ne(ERASURE)));
    let latest: Option<i64> = own.select(diesel::dsl::max(removals::removed_at)).get_result(conn)?;
    let latest = latest.unwrap_or(0);
    let behind = gates::table.find(uid).filter(gates::last_removal.lt(latest));
    diesel::update(behind).set(gates::last_removal.eq(latest)).execute(conn).map(drop)
}

fn record(conn: &mut Connection, uid: Uid, device: &str, now: i64) -> QueryResult<()> {
    let newest_first = removals::table.filter(removals::uid.eq(uid)).order(removals::removed_at.desc());
    let earlier: Vec<(String, i64)> =
        newest_first.select((removals::device, removals::removed_at)).load(conn)?;
    // A clock that has stepped back must not revive a token.
    let removed_at = earlier.iter().find(|(name, _)| name == device).map_or(now, |(_, time)| now.max(*time));
    let others =
        earlier.iter().map(|(name, _)| name.as_str()).filter(|name| ![device, ERASURE].contains(name));
    for forgotten in others.skip(REMEMBERED_REMOVALS).chain([device]) {
        diesel::delete(removals::table.find((uid, forgotten))).execute(conn)?;
    }
    let row = (removals::uid.eq(uid), removals::device.eq(device), removals::removed_at.eq(removed_at));
    diesel::insert_into(removals::table).values(row).execute(conn)?;
    update_gate(conn, uid)
}
