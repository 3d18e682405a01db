//! Which of a shard's users have changes that the commons has yet to get.

use diesel::dsl::case_when;
use diesel::prelude::*;
use diesel::sql_types::BigInt;
use eyrie_node_core::{Connection, Notice, Uid, UserTable};
use eyrie_shared::db::ExecuteCached;
use eyrie_shared::{on_backend, random_id};

use super::schema::players;

#[derive(Clone, Copy, Queryable, serde::Serialize, serde::Deserialize)]
pub(super) struct Player {
    pub uid: Uid,
    pub is_blocked: i64,
    pub pending: i64,
    pub tenure: i64,
}

/// A player who arrives is published anew, so that their entries belong to this shard.
pub(super) fn table() -> UserTable {
    UserTable::new("eyrie_players").convert_on_move(
        |_| {},
        |row| {
            let tenure = row.get("tenure").and_then(serde_json::Value::as_i64).unwrap_or(0);
            row.insert("tenure".to_owned(), (tenure + 1).into());
            row.insert("pending".to_owned(), new_mark().into());
        },
    )
}

/// The columns that every change sets.
macro_rules! changed {
    ($now:expr) => {
        (
            players::pending.eq(new_mark()),
            players::tenure
                .eq(case_when::<_, _, BigInt>(players::tenure.lt($now), $now).otherwise(players::tenure)),
        )
    };
}

/// For a change that the user makes. Their gate has admitted them, so they are not blocked.
pub(super) fn note_change(conn: &mut Connection, uid: Uid, now: i64) -> QueryResult<()> {
    save(conn, uid, false, now)
}

/// Has the user published anew, as one who lives here now.
pub(super) fn renew(conn: &mut Connection, uids: &[Uid], now: i64) -> QueryResult<()> {
    diesel::update(players::table.filter(players::uid.eq_any(uids)))
        .set(changed!(now))
        .execute(conn)
        .map(drop)
}

fn save(conn: &mut Connection, uid: Uid, is_blocked: bool, now: i64) -> QueryResult<()> {
    let is_blocked = players::is_blocked.eq(i64::from(is_blocked));
    if diesel::update(players::table.find(uid)).set((is_blocked, changed!(now))).execute_cached(conn)? == 0 {
        let row =
            (players::uid.eq(uid), is_blocked, players::pending.eq(new_mark()), players::tenure.eq(now));
        diesel::insert_into(players::table).values(row).execute_cached(conn)?;
    }
    Ok(())
}

pub(super) fn take_notice(conn: &mut Connection, notice: Notice, uids: &[Uid], now: i64) -> QueryResult<()> {
    match notice {
        Notice::ResidenceChanged => renew(conn, uids, now),
        // They may have entries for scores that the backup lacks. If they are blocked, their gate hears it next.
        Notice::WentBack | Notice::PutBack => uids.iter().try_for_each(|uid| note_change(conn, *uid, now)),
        // Also a user without scores here may have entries, from a shard that is lost.
        Notice::Blocked => uids.iter().try_for_each(|uid| save(conn, *uid, true, now)),
        Notice::NotBlocked => {
            let blocked = players::table.filter(players::uid.eq_any(uids).and(players::is_blocked.eq(1)));
            diesel::update(blocked).set((players::is_blocked.eq(0), changed!(now))).execute(conn).map(drop)
        }
        _ => Ok(()),
    }
}

pub(super) fn find(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Player>> {
    on_backend!(conn, players::table.filter(players::uid.eq_any(uids)).load(conn))
}

/// The next players who have changes, in the order of their marks.
pub(super) fn with_changes(conn: &mut Connection, after_mark: i64, limit: i64) -> QueryResult<Vec<Player>> {
    on_backend!(
        conn,
        players::table
            .filter(players::pending.gt(after_mark))
            .order(players::pending)
            .limit(limit)
            .load(conn)
    )
}

pub(super) fn following(conn: &mut Connection, after: Uid, limit: i64) -> QueryResult<Vec<Uid>> {
    players::table
        .filter(players::uid.gt(after))
        .order(players::uid)
        .limit(limit)
        .select(players::uid)
        .load(conn)
}

/// Notes that these are published, unless they have changed since they were read.
pub(super) fn note_published(conn: &mut Connection, published: &[Player]) -> QueryResult<()> {
    let (uids, marks): (Vec<Uid>, Vec<i64>) =
        published.iter().map(|player| (player.uid, player.pending)).unzip();
    // Adding 0 keeps the planner on the primary key.
    let unchanged =
        players::table.filter(players::uid.eq_any(uids).and((players::pending + 0).eq_any(marks)));
    diesel::update(unchanged).set(players::pending.eq(0)).execute(conn).map(drop)
}

/// Makes sure that these are looked at again.
pub(super) fn postpone(conn: &mut Connection, uids: &[Uid]) -> QueryResult<()> {
    diesel::update(players::table.filter(players::uid.eq_any(uids)))
        .set(players::pending.eq(new_mark()))
        .execute(conn)
        .map(drop)
}

fn new_mark() -> i64 {
    random_id().max(1)
}
