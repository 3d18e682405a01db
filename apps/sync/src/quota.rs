//! What one user may store.

use axum::http::StatusCode;
use eyrie_node_core::{Connection, Error};
use eyrie_records_engine::UserRecords;

use super::batches::SyncBatch;
use super::limits::Limits;

/// Firefox has about fifteen.
const MAX_COLLECTIONS: usize = 1000;
/// An empty record takes room too. A user may have one for each this many bytes of the quota.
const BYTES_FOR_A_RECORD: i64 = 100;
const LEAST_RECORDS: i64 = 100_000;

/// Refuses a write if the user's live records and their `open` batches have reached the quota already.
/// So one write may overshoot it.
pub(super) fn check(
    conn: &mut Connection,
    store: &UserRecords,
    open: &[SyncBatch],
    limits: &Limits,
    now: i64,
) -> Result<(), Error> {
    let is_full = |store: &UserRecords| is_full(store, open, limits.max_quota_limit);
    if !limits.enforce_quota || !is_full(store) {
        return Ok(());
    }
    let mut exact = UserRecords::load(conn, store.uid())?;
    exact.leave_out_expired(conn, now)?;
    if is_full(&exact) { Err(over_quota("the user has reached `max_quota_limit`")) } else { Ok(()) }
}

/// Expired records count, unless the store has left them out.
fn is_full(store: &UserRecords, open: &[SyncBatch], quota: i64) -> bool {
    let own = || open.iter().filter(|batch| batch.uid == store.uid());
    let bytes = store.bytes() + own().map(|batch| batch.bytes).sum::<i64>();
    let records = store.records() + own().map(|batch| batch.records).sum::<i64>();
    bytes >= quota || records >= (quota / BYTES_FOR_A_RECORD).max(LEAST_RECORDS)
}

/// Refuses one collection too many.
pub(super) fn check_room_for(store: &UserRecords, collection: &str) -> Result<(), Error> {
    if store.buckets.len() >= MAX_COLLECTIONS && store.bucket(collection).is_none() {
        return Err(over_quota("the user has too many collections"));
    }
    Ok(())
}

fn over_quota(why: &'static str) -> Error {
    Error::new(StatusCode::FORBIDDEN, "over-quota", why)
}
