//! Counting a view or an installation once, however often its request is repeated.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_node_core::{Connection, Migration, Setup, Uid};

use super::schema::counted_requests as counted;

const LIFETIME_MS: i64 = 24 * 3600 * 1000;
const SWEEP_PAUSE: Duration = Duration::from_secs(60);
const CHUNK: usize = 500;

pub(super) fn migration() -> Migration {
    Migration::commons()
        .sqlite(
            "CREATE TABLE eyrie_counted_requests (uid BIGINT NOT NULL, digest TEXT NOT NULL, created_at BIGINT NOT NULL, \
             PRIMARY KEY (uid, digest)) WITHOUT ROWID; \
             CREATE INDEX eyrie_counted_requests_age ON eyrie_counted_requests (created_at)",
        )
        .mysql(
            "CREATE TABLE IF NOT EXISTS eyrie_counted_requests (uid BIGINT NOT NULL, digest VARBINARY(22) NOT NULL, \
             created_at BIGINT NOT NULL, PRIMARY KEY (uid, digest), KEY eyrie_counted_requests_age (created_at)) ENGINE = InnoDB",
        ).postgres(
            "CREATE TABLE eyrie_counted_requests (uid BIGINT NOT NULL, digest BYTEA NOT NULL, created_at BIGINT NOT NULL, \
             PRIMARY KEY (uid, digest)); \
             CREATE INDEX eyrie_counted_requests_age ON eyrie_counted_requests (created_at)",
        )
}

pub(super) fn start(setup: &mut Setup) {
    setup.erase_from_commons(|conn, uid| {
        Ok(diesel::delete(counted::table.filter(counted::uid.eq(uid))).execute(conn).map(drop)?)
    });
    setup.repeat("expiring counted requests", SWEEP_PAUSE, |node| async move {
        let expired = counted::table.filter(counted::created_at.le(node.now() - LIFETIME_MS));
        let oldest = expired.order(counted::created_at).limit(CHUNK as i64).select(counted::created_at);
        while let Some(time) = node.read_commons(move |conn| Ok(oldest.load::<i64>(conn)?)).await?.pop() {
            let chunk = counted::table.filter(counted::created_at.le(time));
            node.write_commons(None, move |conn| Ok(diesel::delete(chunk).execute(conn)?)).await?;
        }
        Ok(())
    });
}

/// Remembers a request, and tells whether it is new. A user's oldest are forgotten beyond `limit`.
pub(super) fn is_first(
    conn: &mut Connection,
    uid: Uid,
    digest: &str,
    limit: usize,
    now: i64,
) -> QueryResult<bool> {
    if counted::table.find((uid, digest)).count().get_result::<i64>(conn)? > 0 {
        return Ok(false);
    }
    let own = counted::table.filter(counted::uid.eq(uid));
    let surplus = own.count().get_result::<i64>(conn)? + 1 - limit as i64;
    if surplus > 0 {
        let oldest: Vec<String> = own
            .order(counted::created_at)
            .limit(surplus.min(CHUNK as i64))
            .select(counted::digest)
            .load(conn)?;
        diesel::delete(own.filter(counted::digest.eq_any(oldest))).execute(conn)?;
    }
    let row = (counted::uid.eq(uid), counted::digest.eq(digest), counted::created_at.eq(now));
    diesel::insert_into(counted::table).values(row).execute(conn).map(|_| true)
}
