//! Deleting the rows that nobody can read any more.

use diesel::prelude::*;
use eyrie_node_core::{Background, Connection, Error, Uid};

use super::chunk_length;
use super::schema::{dropped_buckets, records};
use super::writes::remove;

/// Rows that one look for users goes through.
const ROWS: i64 = 1000;

/// Calls `expire` for each user who has expired records. An app does so, as it knows what devices must hear of them.
pub async fn sweep_expired(
    node: &Background,
    expire: impl Fn(&mut Connection, Uid) -> Result<bool, Error> + Clone + Send + 'static,
) -> Result<(), Error> {
    let now = node.now();
    let due = move |conn: &mut Connection, except: &[Uid]| {
        let expired = records::table.filter(records::expires_at.le(now).and(records::uid.ne_all(except)));
        Ok(expired.order(records::expires_at).select(records::uid).limit(ROWS).load(conn)?)
    };
    node.sweep(due, expire).await
}

/// A user who is being moved is left alone, so these deletions need not be noted for the copy.
pub(super) async fn dropped_buckets(node: Background) -> Result<(), Error> {
    let due = |conn: &mut Connection, except: &[Uid]| {
        let dropped = dropped_buckets::table.filter(dropped_buckets::uid.ne_all(except));
        Ok(dropped.select(dropped_buckets::uid).limit(ROWS).load(conn)?)
    };
    node.sweep(due, delete_some).await
}

fn delete_some(conn: &mut Connection, uid: Uid) -> Result<bool, Error> {
    let dropped = dropped_buckets::table.filter(dropped_buckets::uid.eq(uid)).select(dropped_buckets::bucket);
    let Some(bucket) = dropped.first::<i64>(conn).optional()? else { return Ok(false) };
    let own = records::table.filter(records::uid.eq(uid).and(records::bucket.eq(bucket)));
    let keys: Vec<(String, i64)> = own.select((records::id, records::size)).limit(100).load(conn)?;
    if keys.is_empty() {
        diesel::delete(dropped_buckets::table.find((uid, bucket))).execute(conn)?;
    }
    let count = chunk_length(keys.iter().map(|(_, size)| *size as usize));
    remove(conn, uid, bucket, keys[..count].iter().map(|(id, _)| id.as_str()))?;
    Ok(true)
}
