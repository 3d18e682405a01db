//! What the operator sees of a user's records.

use eyrie_node_core::{Connection, Error};
use eyrie_shared::insight::{BucketSummary, Contents, Look, StoredRecord};

use super::{Bucket, UserRecords, WholeRecord};

pub(super) fn view(conn: &mut Connection, look: &Look, now: i64) -> Result<Contents, Error> {
    let mut store = UserRecords::load(conn, look.uid)?;
    let Some(bucket) = &look.bucket else {
        store.leave_out_expired(conn, now)?;
        let summary =
            |Bucket { name, records, bytes, version, .. }| BucketSummary { name, records, bytes, version };
        let mut buckets: Vec<BucketSummary> =
            store.buckets.into_iter().filter(|bucket| bucket.records > 0).map(summary).collect();
        buckets.sort_by(|a, b| a.name.cmp(&b.name));
        return Ok(Contents::Buckets { buckets });
    };
    let page = store.whole_records(conn, bucket, look.after.as_deref().unwrap_or_default(), now)?;
    let mut next = page.last().map(|last| last.id.clone());
    if let Some(last) = &next
        && store.whole_records(conn, bucket, last, now)?.is_empty()
    {
        next = None;
    }
    let stored = |WholeRecord { id, version, payload, .. }| StoredRecord {
        id,
        version,
        data: String::from_utf8_lossy(&payload).into_owned(),
    };
    Ok(Contents::Records { records: page.into_iter().map(stored).collect(), next })
}
