//! Deleting the rows that nobody can read any more, in short transactions.
//!
//! A user who is being moved is left alone, so these deletions need not be noted for the copy.

use std::collections::BTreeMap;

use diesel::prelude::*;
use eyrie_node_core::{Background, Connection, Error, Uid};

use super::chunk_length;
use super::schema::{buckets, dropped_buckets, records};
use super::writes::{find, remove};

/// Keys that one round looks at.
const ROUND: i64 = 500;

/// Tells whether it got any further. It adds those who are being moved to `skipped`, so that they hold up nobody.
/// Expiring changes no version.
pub(super) async fn some_expired(node: &Background, skipped: &mut Vec<Uid>) -> Result<bool, Error> {
    let now = node.now();
    let oldest = records::table
        .filter(records::expires_at.le(now).and(records::uid.ne_all(skipped.clone())))
        .order(records::expires_at)
        .limit(ROUND);
    let oldest = oldest.select(((records::uid, records::bucket), (records::id, records::size)));
    let mut by_bucket = BTreeMap::<(Uid, i64), Vec<(String, i64)>>::new();
    for (bucket, record) in node.read_shard(move |conn| Ok(oldest.clone().load(conn)?)).await? {
        by_bucket.entry(bucket).or_default().push(record);
    }
    let uids: Vec<Uid> = by_bucket.keys().map(|(uid, _)| *uid).collect();
    let deletions = by_bucket.into_iter().map(|((uid, bucket), keys)| {
        node.write_user(uid, move |conn| {
            // The user may have written some of them anew.
            let mut stored = find(conn, uid, bucket, first_chunk(&keys))?;
            stored.retain(|_, stored| !stored.is_live(now));
            remove(conn, uid, bucket, stored.keys().map(String::as_str))?;
            let bytes: i64 = stored.values().map(|stored| stored.size).sum();
            let totals = (
                buckets::records.eq(buckets::records - stored.len() as i64),
                buckets::bytes.eq(buckets::bytes - bytes),
            );
            diesel::update(buckets::table.find((uid, bucket))).set(totals).execute(conn)?;
            Ok(!stored.is_empty())
        })
    });
    let outcomes = futures_util::future::try_join_all(deletions).await?;
    skipped
        .extend(uids.into_iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_none()).map(|(uid, _)| uid));
    Ok(outcomes.iter().any(|outcome| *outcome != Some(false)))
}

/// Like [`some_expired`], for the rows of dropped buckets.
pub(super) async fn some_dropped(node: &Background, skipped: &mut Vec<Uid>) -> Result<bool, Error> {
    let dropped = dropped_buckets::table.filter(dropped_buckets::uid.ne_all(skipped.clone())).limit(16);
    let dropped = node.read_shard(move |conn| Ok(dropped.clone().load::<(Uid, i64)>(conn)?)).await?;
    for &(uid, bucket) in &dropped {
        let delete_some = move |conn: &mut Connection| {
            let own = records::table.filter(records::uid.eq(uid).and(records::bucket.eq(bucket)));
            let keys: Vec<(String, i64)> = own.select((records::id, records::size)).limit(100).load(conn)?;
            if keys.is_empty() {
                diesel::delete(dropped_buckets::table.find((uid, bucket))).execute(conn)?;
            }
            Ok(remove(conn, uid, bucket, first_chunk(&keys))?)
        };
        skipped.extend(node.write_user(uid, delete_some).await?.is_none().then_some(uid));
    }
    Ok(!dropped.is_empty())
}

fn first_chunk(keys: &[(String, i64)]) -> impl Iterator<Item = &str> {
    keys.iter().take(chunk_length(keys.iter().map(|(_, size)| *size as usize))).map(|(id, _)| id.as_str())
}
