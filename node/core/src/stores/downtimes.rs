//! The stretches of time in which a shard served nobody. Its stored nonces tell when it last did.

use std::ops::Range;

use diesel::prelude::*;
use eyrie_migrations::shard::{downtimes, nonces};
use eyrie_shared::db::{Connection, Sql};

/// A row of nonces is kept at least this long. The rows' keys then rise, so each insert lands on the table's
/// last page, and the highest key dates the last request.
pub(crate) const LEAST_NONCE_LIFETIME_SECONDS: i64 = 3600;
/// A key is rounded down to a second, and a nonce is stored up to a second late.
const MARGIN_SECONDS: i64 = 2;
const REMEMBERED_DOWNTIMES: usize = 100;

/// Records the downtime that ends `now`, and gives it with the earlier ones.
pub(super) fn note_start(conn: &mut Connection, now: i64) -> QueryResult<Vec<Range<i64>>> {
    let last: Option<i64> = nonces::table.select(diesel::dsl::max(nonces::forget_at)).get_result(conn)?;
    let began = last.map(|key| (key - LEAST_NONCE_LIFETIME_SECONDS + MARGIN_SECONDS).saturating_mul(1000));
    if let Some(began) = began.filter(|began| *began < now) {
        let insert =
            Sql::new("INSERT INTO eyrie_downtimes (began, ended) VALUES (?, ?)").bind(began).bind(now);
        insert.push(&conn.dialect().or_replace("began", &["ended"])).execute(conn)?;
    }
    let all: Vec<(i64, i64)> = downtimes::table.order(downtimes::began.desc()).load(conn)?;
    if let Some((began, _)) = all.get(REMEMBERED_DOWNTIMES) {
        diesel::delete(downtimes::table.filter(downtimes::began.le(began))).execute(conn)?;
    }
    Ok(all.into_iter().map(|(began, ended)| began..ended).collect())
}
