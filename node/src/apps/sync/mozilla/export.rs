//! Writing one user into Mozilla's tables.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_shared::db::table::Extent;
use eyrie_shared::db::{Sql, SqlValue};

use super::Times;
use super::tables::{NEVER_MS, TOMBSTONE};
use crate::records::{Store, WholeRecord};
use crate::{Connection, Uid};

/// Replaces all that Mozilla's tables hold of the user. Run it in a transaction there.
pub(super) fn write_user(
    shard: &mut Connection,
    theirs: &mut Connection,
    store: &Store,
    now: i64,
) -> QueryResult<Extent> {
    let (uid, times, mut total) = (store.uid(), Times::of(store), Extent::default());
    delete_user(theirs, uid)?;
    let add_collection = |theirs: &mut Connection, id: i64, version: i64, Extent { rows, bytes }: Extent| {
        let row = [uid.get(), id, version * 10, bytes as i64, rows as i64];
        Sql::new(
            "INSERT INTO user_collections (userid, collection, last_modified, total_bytes, count) VALUES ",
        )
        .push_list(row)
        .execute(theirs)
    };
    for (name, &version) in &times.collections {
        let (id, mut extent) = (collection_id(theirs, name)?, Extent::default());
        let mut records = store.whole_records(shard, name, "", now)?;
        while let Some(last) = records.last() {
            let rows = records
                .iter()
                .map(|record| row([uid.get(), id], record, now))
                .collect::<QueryResult<Vec<_>>>()?;
            let insert = "INSERT INTO bso (userid, collection, id, sortindex, payload, modified, ttl, payload_size) VALUES ";
            Sql::new(insert).push_rows(rows).execute(theirs)?;
            extent += Extent {
                rows: records.len() as u64,
                bytes: records.iter().map(|record| record.payload.len() as u64).sum(),
            };
            records = store.whole_records(shard, name, &last.id, now)?;
        }
        add_collection(theirs, id, version, extent)?;
        total += extent;
    }
    if times.deletion > 0 {
        add_collection(theirs, TOMBSTONE, times.deletion, Extent::default())?;
    }
    Ok(total)
}

pub(super) fn delete_user(theirs: &mut Connection, uid: Uid) -> QueryResult<()> {
    for table in ["bso", "user_collections"] {
        Sql::new(format!("DELETE FROM {table} WHERE userid = ?")).bind(uid).execute(theirs)?;
    }
    Ok(())
}

fn row([uid, collection]: [i64; 2], record: &WholeRecord, now: i64) -> QueryResult<[SqlValue<'_>; 8]> {
    // As text, so that MySQL converts it to the table's character set.
    let payload = str::from_utf8(&record.payload)
        .map_err(|error| diesel::result::Error::SerializationError(error.into()))?;
    let [modified, expiry, size] =
        [record.version * 10, record.expires_at.unwrap_or(now + NEVER_MS), payload.len() as i64];
    Ok([
        uid.into(),
        collection.into(),
        record.id.as_str().into(),
        record.sort_index.into(),
        payload.into(),
        modified.into(),
        expiry.into(),
        size.into(),
    ])
}

/// A name that differs from a known one only in case is refused by a table that takes them for the same.
fn collection_id(theirs: &mut Connection, name: &str) -> QueryResult<i64> {
    let query = Sql::new("SELECT CAST(id AS SIGNED), name FROM collections WHERE name = ?").bind(name);
    let known: Vec<(i64, String)> = query.rows::<(BigInt, Text)>().load(theirs)?;
    if let Some((id, _)) = known.iter().find(|(_, known)| known == name) {
        return Ok(*id);
    }
    Sql::new("INSERT INTO collections (name) VALUES (?)").bind(name).execute(theirs)?;
    theirs.last_insert_id("collections")
}
