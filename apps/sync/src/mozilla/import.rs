//! Copying one user out of Mozilla's tables, a chunk in each transaction.
//!
//! Each chunk records where the next starts, so any process can go on after any other. If Mozilla's server
//! writes meanwhile, the version of the store there changes, and the copy starts again.

use diesel::prelude::*;
use eyrie_node_core::{Connection, Error, Residence, Uid, residences};
use eyrie_records_engine::{UserRecords, WholeRecord};
use eyrie_shared::db::table::Extent;

use super::imports::{Import, RESTORED, has_own_writes};
use super::tables::TheirStore;
use crate::restore::renew_sync_ids;

pub(super) struct Chunk {
    /// The user's row before this chunk, and after it.
    before: Option<Import>,
    after: Import,
    is_last: bool,
    /// Set in the first chunk.
    deletion_version: Option<i64>,
    /// Each with the name and the version of its collection.
    parts: Vec<(String, i64, Vec<WholeRecord>)>,
    pub extent: Extent,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    /// More is to be copied.
    Continue,
    /// Nothing is left to copy.
    Finished,
    /// Both servers have writes of the user that the other lacks. Ours are kept, and nothing is copied.
    Diverged,
}

/// Whether the user must be copied before they are served. It may say so of one who has [`Step::Diverged`].
pub(super) fn is_due(import: Option<&Import>, their_version: i64) -> bool {
    import.map_or(their_version > 0, |import| !import.covers(their_version))
}

/// The chunk that follows `before`, or `None` if nothing is left to copy.
pub(super) fn read_chunk(
    theirs: &mut Connection,
    source: &str,
    uid: Uid,
    before: Option<Import>,
    now: i64,
) -> QueryResult<Option<Chunk>> {
    loop {
        let store = TheirStore::load(theirs, uid)?;
        let their_version = store.times.version();
        if !is_due(before.as_ref(), their_version) {
            return Ok(None);
        }
        let resumed = before.clone().filter(|import| {
            !import.is_finished() && (&*import.source, import.their_version) == (source, their_version)
        });
        let mut chunk = Chunk {
            before: before.clone(),
            deletion_version: resumed.is_none().then_some(store.times.deletion),
            after: resumed.unwrap_or(Import {
                uid,
                source: source.to_owned(),
                their_version,
                ..Import::default()
            }),
            is_last: false,
            parts: Vec::new(),
            extent: Extent::default(),
        };
        chunk.is_last = chunk.fill(theirs, &store, now)?;
        if TheirStore::load(theirs, uid)?.times == store.times {
            return Ok(Some(chunk));
        }
    }
}

impl Chunk {
    /// Tells whether it has reached the end of the store.
    fn fill(&mut self, theirs: &mut Connection, store: &TheirStore, now: i64) -> QueryResult<bool> {
        let mut rows_read = 0;
        for (name, &version) in store.times.collections.range(self.after.collection.clone()..) {
            if *name != self.after.collection {
                (self.after.collection, self.after.last_id) = (name.clone(), String::new());
                // An empty collection has a time too.
                self.parts.push((name.clone(), version, Vec::new()));
            }
            loop {
                if !(Extent { rows: rows_read, ..self.extent }).is_within(Extent::PAGE) {
                    return Ok(false);
                }
                let Some(page) = store.page(theirs, name, &self.after.last_id, now)? else { break };
                (self.after.last_id, rows_read) = (page.last_id, rows_read + page.rows);
                let bytes = page.live.iter().map(|record| record.payload.len() as u64).sum();
                self.extent += Extent { rows: page.live.len() as u64, bytes };
                self.parts.push((name.clone(), version, page.live));
            }
        }
        Ok(true)
    }

    /// Run it in a transaction that has locked the user's gate.
    pub fn write(&self, shard: &mut Connection, now: i64) -> Result<Step, Error> {
        let uid = self.after.uid;
        if Import::find(shard, uid)? != self.before {
            return Ok(Step::Continue);
        }
        let mut store = UserRecords::load(shard, uid)?;
        if has_left(shard, uid)? {
            // Should they come back without their data, they are copied from the start.
            if self.before.as_ref().is_some_and(|import| !import.is_finished()) {
                Import::forget(shard, uid)?;
                if !store.buckets.is_empty() {
                    store.clear(shard, 0)?;
                }
            }
            return Ok(Step::Finished);
        }
        if let Some(version) = self.deletion_version {
            if has_own_writes(&store, self.before.as_ref(), &self.after.source) {
                return Ok(Step::Diverged);
            }
            store.start_over(shard, version)?;
        }
        for (name, version, records) in &self.parts {
            store.insert_whole(shard, name, *version, records)?;
        }
        if !self.is_last {
            self.after.save(shard)?;
            return Ok(Step::Continue);
        }
        if is_from_before_a_restore(shard, self.after.their_version)? {
            renew_sync_ids(shard, uid, now)?;
            store = UserRecords::load(shard, uid)?;
        }
        Import::finished(&store, &self.after.source, self.after.their_version).save(shard)?;
        Ok(Step::Finished)
    }
}

/// Whether the user was deleted, or lives on another shard.
pub(super) fn has_left(shard: &mut Connection, uid: Uid) -> Result<bool, Error> {
    Ok(matches!(residences(shard, &[uid])?.get(&uid), Some(Residence::Left | Residence::Deleted)))
}

/// If so, the user may have been served from an earlier copy, which the restore has undone with all that they wrote.
pub(super) fn is_from_before_a_restore(shard: &mut Connection, their_version: i64) -> QueryResult<bool> {
    Ok(Import::find(shard, RESTORED)?.is_some_and(|restore| their_version <= restore.their_version))
}
