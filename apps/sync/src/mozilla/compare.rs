//! Telling whether a user's store here is the same as the one in Mozilla's tables.

use diesel::QueryResult;
use eyrie_node_core::{Connection, Uid};
use eyrie_records_engine::{UserRecords, WholeRecord};
use eyrie_shared::db::table::Extent;
use sha2::{Digest, Sha256};

use super::Times;
use super::tables::TheirStore;

/// The live records of a store.
#[derive(Default, PartialEq)]
pub(super) struct Checksum {
    pub extent: Extent,
    /// The sum of the records' digests. It does not depend on how a database sorts ids.
    sum: u64,
}

impl Checksum {
    pub fn of_ours(shard: &mut Connection, store: &UserRecords, now: i64) -> QueryResult<Self> {
        Self::of(&Times::of(store), |collection, after| store.whole_records(shard, collection, after, now))
    }

    pub fn of_theirs(theirs: &mut Connection, store: &TheirStore, now: i64) -> QueryResult<Self> {
        Self::of(&store.times, |collection, after| store.records(theirs, collection, after, now))
    }

    fn of(
        times: &Times,
        mut next: impl FnMut(&str, &str) -> QueryResult<Vec<WholeRecord>>,
    ) -> QueryResult<Self> {
        let mut checksum = Self::default();
        for collection in times.collections.keys() {
            let mut records = next(collection, "")?;
            while let Some(last) = records.last() {
                records.iter().for_each(|record| checksum.add(collection, record));
                records = next(collection, &last.id)?;
            }
        }
        Ok(checksum)
    }

    fn add(
        &mut self,
        collection: &str,
        WholeRecord { id, version, sort_index, expires_at, payload }: &WholeRecord,
    ) {
        let fields = format!("{:?}", (collection, id, version, sort_index, expires_at));
        let digest = Sha256::new().chain_update(fields).chain_update(payload).finalize();
        self.sum = self.sum.wrapping_add(u64::from_be_bytes(std::array::from_fn(|index| digest[index])));
        self.extent += Extent { rows: 1, bytes: payload.len() as u64 };
    }
}

/// What differs, if anything does.
pub(super) fn difference(
    shard: &mut Connection,
    theirs: &mut Connection,
    uid: Uid,
    now: i64,
) -> QueryResult<Option<String>> {
    let (our_store, their_store) = (UserRecords::load(shard, uid)?, TheirStore::load(theirs, uid)?);
    if Times::of(&our_store) != their_store.times {
        return Ok(Some("the collections or their times differ".to_owned()));
    }
    let (ours, theirs) =
        (Checksum::of_ours(shard, &our_store, now)?, Checksum::of_theirs(theirs, &their_store, now)?);
    Ok((ours != theirs).then(|| {
        format!(
            "the records differ: {} here, and {} in Mozilla's tables",
            ours.extent.rows, theirs.extent.rows
        )
    }))
}
