//! The ids of deleted records, so that other devices can learn of them.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_node_core::{Changes, Connection, Uid};
use eyrie_records_engine::{Moment, Position};
use eyrie_shared::db::{Sql, SqlValue};
use eyrie_shared::on_backend;

use super::History;

pub(super) const TABLE: &str = "eyrie_record_deletions";
/// How long a deletion is remembered.
pub(super) const KEPT_MS: i64 = 90 * 24 * 3600 * 1000;
const SWEPT_AT_ONCE: i64 = 1000;

diesel::table! {
    #[sql_name = "eyrie_record_deletions"]
    deletions (uid, bucket, id) {
        uid -> BigInt,
        bucket -> Text,
        id -> Text,
        version -> BigInt,
        deleted_at -> BigInt,
    }
}

/// `ids` must not be empty.
pub(super) fn add(
    conn: &mut Connection,
    uid: Uid,
    bucket: &str,
    ids: &[String],
    at: Moment,
) -> QueryResult<()> {
    let rows = ids.iter().map(|id| -> [SqlValue; 5] {
        [uid.into(), bucket.into(), id.as_str().into(), at.version.into(), at.now.into()]
    });
    Sql::new(format!("INSERT INTO {TABLE} (uid, bucket, id, version, deleted_at) VALUES "))
        .push_rows(rows)
        .execute(conn)?;
    Changes::of(conn, uid)?.note(conn, TABLE, ids.iter().map(|id| (bucket, id)))
}

/// Gives the number of `ids` that had been deleted. They must not be empty.
pub(super) fn remove(conn: &mut Connection, uid: Uid, bucket: &str, ids: &[&str]) -> QueryResult<i64> {
    let prefix = [("uid", uid.into()), ("bucket", bucket.into())];
    let count = Sql::new(format!("DELETE FROM {TABLE}"))
        .where_key_in(conn.dialect(), TABLE, prefix, "id", ids.iter().copied())
        .execute(conn)?;
    if count > 0 {
        Changes::of(conn, uid)?.note(conn, TABLE, ids.iter().map(|id| (bucket, id)))?;
    }
    Ok(count as i64)
}

/// A bucket's deletions above the version `since`, and after a position. They are in the order of a listing.
pub(super) fn list(
    conn: &mut Connection,
    uid: Uid,
    bucket: &str,
    since: i64,
    after: Option<&Position>,
    limit: u64,
) -> QueryResult<Vec<Position>> {
    let (version, id) =
        after.filter(|after| after.key > since).map_or((since + 1, ""), |after| (after.key, &after.id));
    let query = format!(
        "SELECT version, id FROM {TABLE} {} WHERE {} = ? AND bucket = ? AND version >= ? AND (version > ? OR id > ?) \
         ORDER BY version, id LIMIT ?",
        conn.dialect().index_hint("eyrie_record_deletions_in_bucket"),
        conn.dialect().hinted("uid")
    );
    let query =
        Sql::new(query).bind(uid).bind(bucket).bind(version).bind(version).bind(id).bind(limit as i64);
    let rows: Vec<(i64, String)> = on_backend!(conn, query.rows::<(BigInt, Text)>().load(conn))?;
    Ok(rows.into_iter().map(|(key, id)| Position { key, id }).collect())
}

/// Some of the users who have deletions from before this time.
pub(super) fn users_with_older(conn: &mut Connection, time: i64, except: &[Uid]) -> QueryResult<Vec<Uid>> {
    let oldest = deletions::table
        .filter(deletions::deleted_at.lt(time).and(deletions::uid.ne_all(except)))
        .order(deletions::deleted_at);
    oldest.select(deletions::uid).limit(SWEPT_AT_ONCE).load(conn)
}

/// Which of a user's deletions to forget.
#[derive(Clone, Copy)]
pub(super) enum Forget {
    /// This many, the oldest first.
    Oldest(i64),
    /// Some from before this time.
    Before(i64),
}

/// Forgets some deletions, and moves the horizon past them.
pub(super) fn forget(
    conn: &mut Connection,
    uid: Uid,
    history: &mut History,
    which: Forget,
) -> QueryResult<()> {
    let (before, limit) = match which {
        // Twice what one write can add, so that a lowered limit is reached in the end.
        Forget::Oldest(count) => (i64::MAX, count.min(2 * SWEPT_AT_ONCE)),
        Forget::Before(time) => (time, SWEPT_AT_ONCE),
    };
    let own = deletions::table
        .filter(deletions::uid.eq(uid).and(deletions::deleted_at.lt(before)))
        // PostgreSQL uses the index of versions only for a query with a condition on them.
        .filter(deletions::version.ge(0))
        .order(deletions::version);
    let mut rows: Vec<(String, String, i64)> =
        own.select((deletions::bucket, deletions::id, deletions::version)).limit(limit).load(conn)?;
    history.horizon = rows.iter().map(|(.., version)| *version).fold(history.horizon, i64::max);
    rows.sort();
    for run in rows.chunk_by(|one, next| one.0 == next.0) {
        let ids: Vec<&str> = run.iter().map(|(_, id, _)| id.as_str()).collect();
        history.deletions -= remove(conn, uid, &run[0].0, &ids)?;
    }
    Ok(())
}
