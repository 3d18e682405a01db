//! Reading or replacing one record for many users at once. What is unusual is left to each route's own handler.

use eyrie_app_common::Quotas;
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_records_engine::{Change, Moment, Put, Record, Store, put_each};

use super::{Continuity, History};

pub(super) struct RecordRead {
    /// The bucket and the id.
    pub key: (String, String),
    pub now: i64,
}

/// A PUT without conditions.
pub(super) struct RecordWrite {
    pub bucket: String,
    pub change: [Change; 1],
    pub now: i64,
    pub quotas: Quotas,
    pub continuity: Continuity,
}

pub(super) fn read_all(
    conn: &mut Connection,
    batch: &[(Uid, &RecordRead)],
) -> Result<Vec<Option<Record>>, Error> {
    let now = batch.iter().map(|(_, read)| read.now).max().unwrap_or(0);
    Ok(Record::load_each(conn, &batch.iter().map(|(uid, read)| (*uid, &read.key)).collect::<Vec<_>>(), now)?)
}

/// Gives the version of each write.
pub(super) fn write_all(
    conn: &mut Connection,
    batch: &[(Uid, &RecordWrite)],
) -> Result<Vec<Option<i64>>, Error> {
    let uids: Vec<Uid> = batch.iter().map(|(uid, _)| *uid).collect();
    let (mut stores, histories) = (Store::load_each(conn, &uids)?, History::load_each(conn, &uids)?);
    let (mut puts, mut raised, mut versions) = (Vec::new(), Vec::new(), Vec::new());
    for (store, &(uid, write)) in stores.iter_mut().zip(batch) {
        let history = histories.get(&uid).copied().unwrap_or_default();
        let at = Moment { version: history.next_version(write.now), now: write.now };
        let is_usual = history.version > 0
            && !write.continuity.is_broken_after(&history)
            && write.surely_fits(store, &history);
        let put = Put::new(store, &write.bucket, &write.change, at).filter(|_| is_usual);
        versions.push(put.is_some().then_some(at.version));
        raised.extend(put.is_some().then(|| (uid, write, history.at_version(at.version))));
        puts.extend(put);
    }
    put_each(conn, puts)?;
    // A record that is written again is no longer deleted.
    for (uid, write, history) in raised.iter_mut().filter(|(.., history)| history.deletions > 0) {
        history.deletions -= super::deletions::remove(conn, *uid, &write.bucket, &[&write.change[0].id])?;
    }
    History::save_each(conn, raised.into_iter().map(|(uid, _, history)| (uid, history)).collect())?;
    Ok(versions)
}

impl RecordWrite {
    /// Whether it is within each quota even if the record is new.
    fn surely_fits(&self, store: &Store, history: &History) -> bool {
        let (Quotas { records, record_bytes, largest_record, .. }, size) =
            (self.quotas, self.change[0].size());
        size <= largest_record
            && store.bucket(&self.bucket).is_some_and(|bucket| bucket.records > 0)
            && store.records() < records.into()
            && store.bytes().unsigned_abs() + size as u64 <= record_bytes
            && history.deletions <= records.into()
    }
}
