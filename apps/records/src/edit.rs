//! One transaction's changes to a user's records. They all take one new version.

use diesel::QueryResult;
use eyrie_app_common::Quotas;
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_records_engine::{Change, Moment, Store};

use super::History;
use super::deletions::{self, Forget};
use super::gaps::{self, Continuity};

pub(super) struct Edit {
    pub store: Store,
    pub history: History,
    pub at: Moment,
    quotas: Quotas,
}

impl Edit {
    /// Runs `change`, and fails if that has taken the user over a quota. Call it inside their write.
    pub fn run<T>(
        conn: &mut Connection,
        uid: Uid,
        now: i64,
        quotas: Quotas,
        continuity: &Continuity,
        change: impl FnOnce(&mut Connection, &mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (store, before) = (Store::load(conn, uid)?, History::load(conn, uid)?);
        let mut edit =
            Self { store, history: before, at: Moment { version: before.next_version(now), now }, quotas };
        let used_before = edit.used();
        let outcome = change(conn, &mut edit)?;
        if edit.history == before {
            return Ok(outcome);
        }
        edit.check_quotas(conn, used_before)?;
        let surplus = edit.history.deletions - i64::from(quotas.records);
        if surplus > 0 {
            deletions::forget(conn, uid, &mut edit.history, Forget::Oldest(surplus))?;
        }
        if edit.history.version > before.version && continuity.is_broken_after(&before) {
            let horizon = gaps::note(conn, uid, before.version, edit.history.version)?;
            edit.history.horizon = edit.history.horizon.max(horizon);
        }
        edit.history.save(conn, uid, before)?;
        Ok(outcome)
    }

    /// Stores records, whose ids must differ.
    pub fn put(&mut self, conn: &mut Connection, bucket: &str, changes: &[Change]) -> Result<(), Error> {
        let largest = self.quotas.largest_record;
        if let Some(change) = changes.iter().find(|change| change.size() > largest) {
            return Err(Error::over_quota(format!(
                "the record {:?} would be larger than {largest} bytes",
                change.id
            )));
        }
        if changes.is_empty() {
            return Ok(());
        }
        let count = self.store.records();
        self.store.put(conn, bucket, changes, self.at)?;
        if self.store.records() > count && self.history.deletions > 0 {
            let ids: Vec<&str> = changes.iter().map(|change| change.id.as_str()).collect();
            self.history.deletions -= deletions::remove(conn, self.store.uid(), bucket, &ids)?;
        }
        self.history.version = self.at.version;
        Ok(())
    }

    /// Deletes records that are stored. A bucket goes with its last record.
    pub fn delete(&mut self, conn: &mut Connection, bucket: &str, ids: &[String]) -> QueryResult<()> {
        if ids.is_empty() {
            return Ok(());
        }
        self.store.delete(conn, bucket, ids, self.at.version)?;
        if self.store.bucket(bucket).is_some_and(|bucket| bucket.records == 0) {
            self.store.drop_bucket(conn, bucket, self.at.version)?;
        }
        deletions::add(conn, self.store.uid(), bucket, ids, self.at)?;
        self.history.deletions += ids.len() as i64;
        self.history.version = self.at.version;
        Ok(())
    }

    /// Turns some expired records into deletions, and tells whether there were any.
    pub fn expire_some(&mut self, conn: &mut Connection) -> QueryResult<bool> {
        let mut expired = self.store.some_expired(conn, self.at.now)?;
        expired.sort();
        for run in expired.chunk_by(|one, next| one.0 == next.0) {
            self.delete(conn, &run[0].0, &run.iter().map(|(_, id)| id.clone()).collect::<Vec<_>>())?;
        }
        Ok(!expired.is_empty())
    }

    /// The records, the bytes and the buckets.
    fn used(&self) -> [u64; 3] {
        let buckets = self.store.buckets.iter().filter(|bucket| bucket.records > 0).count();
        [self.store.records().unsigned_abs(), self.store.bytes().unsigned_abs(), buckets as u64]
    }

    /// Only growth is refused, so that a user who is over a lowered quota can get under it.
    fn check_quotas(&mut self, conn: &mut Connection, before: [u64; 3]) -> Result<(), Error> {
        let Quotas { records, record_bytes, buckets, .. } = self.quotas;
        let limits =
            [(records.into(), "records"), (record_bytes, "bytes in records"), (buckets as u64, "buckets")];
        let after = self.used();
        let exceeded =
            |used: [u64; 3]| (0..3).find(|&kind| after[kind] > before[kind] && used[kind] > limits[kind].0);
        if exceeded(after).is_none() {
            return Ok(());
        }
        self.store.leave_out_expired(conn, self.at.now)?;
        let refusal = |(limit, what)| Error::over_quota(format!("a user can have at most {limit} {what}"));
        exceeded(self.used()).map_or(Ok(()), |kind| Err(refusal(limits[kind])))
    }
}
