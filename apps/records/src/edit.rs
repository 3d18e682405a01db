//! One transaction's changes to a user's records. They all take one new version.

use diesel::QueryResult;
use eyrie_app_common::Quotas;
use eyrie_node_core::{Connection, Context, Error, Uid};
use eyrie_records_engine::{Change, Moment, Put, UserRecords, put_each};

use super::deletions::{self, Forget};
use super::gaps::{self, Continuity};
use super::history::{History, next_version};

/// What every edit on one node needs.
#[derive(Clone)]
pub(super) struct Editor {
    pub node: Context,
    pub quotas: Quotas,
    pub continuity: Continuity,
}

pub(super) struct Edit {
    pub store: UserRecords,
    pub history: History,
    pub at: Moment,
    quotas: Quotas,
}

impl Editor {
    /// Runs `change`, and fails if that has taken the user over a quota. Call it inside their write.
    pub fn edit<T>(
        &self,
        conn: &mut Connection,
        uid: Uid,
        change: impl FnOnce(&mut Connection, &mut Edit) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.edit_each(conn, &[uid], |conn, edits| change(conn, &mut edits[0]))
    }

    /// Like [`Editor::edit`] for different users, in statements that they share.
    pub fn edit_each<T>(
        &self,
        conn: &mut Connection,
        uids: &[Uid],
        change: impl FnOnce(&mut Connection, &mut [Edit]) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (now, quotas) = (self.node.now(), self.quotas);
        let begin = |(store, history): (UserRecords, History)| Edit {
            at: Moment { version: next_version(&store, now), now },
            store,
            history,
            quotas,
        };
        let stores = UserRecords::load_each(conn, uids)?.into_iter();
        let mut edits: Vec<Edit> = stores.zip(History::load_each(conn, uids)?).map(begin).collect();
        let before: Vec<_> =
            edits.iter().map(|edit| (edit.store.version(), edit.history, edit.used())).collect();
        let outcome = change(conn, &mut edits)?;
        for (mut edit, (version, history, used)) in edits.into_iter().zip(before) {
            let uid = edit.store.uid();
            if edit.store.version() > version {
                edit.check_quotas(conn, used)?;
                let surplus = edit.history.deletions - i64::from(quotas.records);
                if surplus > 0 {
                    deletions::forget(conn, uid, &mut edit.history, Forget::Oldest(surplus))?;
                }
                if version == 0 {
                    edit.history.first_version = edit.at.version;
                } else if self.continuity.is_broken_after(version) {
                    edit.history.horizon =
                        edit.history.horizon.max(gaps::note(conn, uid, version, edit.at.version)?);
                }
            }
            if edit.history != history {
                edit.history.save(conn, uid)?;
            }
        }
        Ok(outcome)
    }
}

impl Edit {
    /// Stores records, whose ids must differ.
    pub fn put(&mut self, conn: &mut Connection, bucket: &str, changes: &[Change]) -> Result<(), Error> {
        if changes.is_empty() { Ok(()) } else { Self::put_each(conn, vec![(self, bucket, changes)]) }
    }

    /// Like [`Edit::put`] for different users.
    pub fn put_each(conn: &mut Connection, mut all: Vec<(&mut Self, &str, &[Change])>) -> Result<(), Error> {
        let (mut counts, mut puts) = (Vec::new(), Vec::new());
        for (edit, bucket, changes) in &mut all {
            let largest = edit.quotas.largest_record;
            if let Some(change) = changes.iter().find(|change| change.size() > largest) {
                return Err(Error::over_quota(format!(
                    "the record {:?} would be larger than {largest} bytes",
                    change.id
                )));
            }
            counts.push(edit.store.records());
            puts.push(Put { store: &mut edit.store, bucket, changes, at: edit.at });
        }
        put_each(conn, puts)?;
        // A record that is written again is no longer deleted.
        for ((edit, bucket, changes), count) in all.into_iter().zip(counts) {
            if edit.store.records() > count && edit.history.deletions > 0 {
                let ids: Vec<&str> = changes.iter().map(|change| change.id.as_str()).collect();
                edit.history.deletions -= deletions::remove(conn, edit.store.uid(), bucket, &ids)?;
            }
        }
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

        Ok(())
    }

    /// Turns some expired records into deletions, and tells whether there were any.
    pub fn expire_some(&mut self, conn: &mut Connection) -> QueryResult<bool> {
        let expired = self.store.some_expired(conn, self.at.now)?;
        expired.iter().try_for_each(|(bucket, ids)| self.delete(conn, bucket, ids))?;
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
