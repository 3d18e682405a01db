//! Which of a shard's users have changes that the commons has yet to get.

use diesel::dsl::case_when;
use diesel::prelude::*;
use diesel::sql_types::BigInt;
use eyrie_shared::db::ExecuteCached;
use eyrie_shared::{on_backend, random_id};

use super::schema::players;
use crate::{Connection, Notice, Uid, UserTable};

#[derive(Clone, Copy, Queryable)]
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

pub(super) fn note_change(conn: &mut Connection, uid: Uid, now: i64) -> QueryResult<()> {
    if diesel::update(players::table.find(uid)).set(changed!(now)).execute_cached(conn)? == 0 {
        let row = (
            players::uid.eq(uid),
            players::is_blocked.eq(0),
            players::pending.eq(new_mark()),
            players::tenure.eq(now),
        );
        diesel::insert_into(players::table).values(row).execute_cached(conn)?;
    }
    Ok(())
}

pub(super) fn take_notice(conn: &mut Connection, notice: Notice, uids: &[Uid], now: i64) -> QueryResult<()> {
    let theirs = players::table.filter(players::uid.eq_any(uids));
    let is_blocked = i64::from(notice == Notice::Blocked);
    match notice {
        Notice::ResidenceChanged => diesel::update(theirs).set(changed!(now)).execute(conn),
        Notice::Blocked | Notice::NotBlocked => {
            diesel::update(theirs.filter(players::is_blocked.ne(is_blocked)))
                .set((players::is_blocked.eq(is_blocked), changed!(now)))
                .execute(conn)
        }
    }
    .map(drop)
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
