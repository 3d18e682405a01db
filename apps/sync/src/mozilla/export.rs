//! Writing one user into Mozilla's tables.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_node_core::{Connection, Uid};
use eyrie_records_engine::{UserRecords, WholeRecord};
use eyrie_shared::db::table::Extent;
use eyrie_shared::db::{Dialect, Sql};

use super::Times;
use super::layout::Layout;
use super::tables::{NEVER_MS, TOMBSTONE};

/// Mozilla's server keeps the ids up to this one for the collections that Firefox has built in.
const LAST_RESERVED_ID: i64 = 100;

/// Replaces all that Mozilla's tables hold of the user. Run it in a transaction there.
pub(super) fn write_user(
    shard: &mut Connection,
    theirs: &mut Connection,
    store: &UserRecords,
    now: i64,
) -> QueryResult<Extent> {
    let (uid, times, mut total) = (store.uid(), Times::of(store), Extent::default());
    let Layout { user, collection, .. } = Layout::of(theirs);
    delete_user(theirs, uid)?;
    for (name, &version) in &times.collections {
        let (id, mut extent) = (collection_id(theirs, name)?, Extent::default());
        // It comes first, since on PostgreSQL the records refer to it.
        add_collection(theirs, uid, id, version)?;
        let mut records = store.whole_records(shard, name, "", now)?;
        while let Some(last) = records.last() {
            add_records(theirs, uid, id, &records, now)?;
            extent += Extent {
                rows: records.len() as u64,
                bytes: records.iter().map(|record| record.payload.len() as u64).sum(),
            };
            records = store.whole_records(shard, name, &last.id, now)?;
        }
        let totals = format!(
            "UPDATE user_collections SET total_bytes = ?, count = ? WHERE {user} = ? AND {collection} = ?"
        );
        Sql::new(totals)
            .bind(extent.bytes as i64)
            .bind(extent.rows as i64)
            .bind(uid)
            .bind(id)
            .execute(theirs)?;
        total += extent;
    }
    if times.deletion > 0 {
        add_collection(theirs, uid, TOMBSTONE, times.deletion)?;
    }
    Ok(total)
}

pub(super) fn delete_user(theirs: &mut Connection, uid: Uid) -> QueryResult<()> {
    let Layout { records, user, .. } = Layout::of(theirs);
    for table in [records, "user_collections"] {
        Sql::new(format!("DELETE FROM {table} WHERE {user} = ?")).bind(uid).execute(theirs)?;
    }
    Ok(())
}

fn add_collection(theirs: &mut Connection, uid: Uid, id: i64, version: i64) -> QueryResult<()> {
    let layout @ Layout { user, collection, collection_time, .. } = Layout::of(theirs);
    let insert = format!(
        "INSERT INTO user_collections ({user}, {collection}, {collection_time}, total_bytes, count) VALUES (?, ?, {}, 0, 0)",
        layout.time_placeholder()
    );
    Sql::new(insert).bind(uid).bind(id).bind(version * 10).execute(theirs).map(drop)
}

fn add_records(theirs: &mut Connection, uid: Uid, id: i64, new: &[WholeRecord], now: i64) -> QueryResult<()> {
    let layout @ Layout { records, user, collection, record_id, expiry, payload_size, .. } =
        Layout::of(theirs);
    let (size_column, size) = payload_size.map(|column| (format!(", {column}"), ", ?")).unwrap_or_default();
    let row = format!("(?, ?, ?, ?, ?, {time}, {time}{size})", time = layout.time_placeholder());
    let mut insert = Sql::new(format!(
        "INSERT INTO {records} ({user}, {collection}, {record_id}, sortindex, payload, modified, {expiry}{size_column}) VALUES {}",
        vec![row; new.len()].join(", ")
    ));
    for record in new {
        // As text, so that the database converts it to the table's character set.
        let payload = str::from_utf8(&record.payload)
            .map_err(|error| diesel::result::Error::SerializationError(error.into()))?;
        insert = insert.bind(uid).bind(id).bind(record.id.as_str()).bind(record.sort_index).bind(payload);
        insert = insert.bind(record.version * 10).bind(record.expires_at.unwrap_or(now + NEVER_MS));
        if payload_size.is_some() {
            insert = insert.bind(payload.len() as i64);
        }
    }
    insert.execute(theirs).map(drop)
}

/// A name that differs from a known one only in case is refused by a table that takes them for the same.
fn collection_id(theirs: &mut Connection, name: &str) -> QueryResult<i64> {
    let key = Layout::of(theirs).collections_key;
    let query = format!("SELECT {}, name FROM collections WHERE name = ?", theirs.dialect().as_integer(key));
    let known: Vec<(i64, String)> = Sql::new(query).bind(name).rows::<(BigInt, Text)>().load(theirs)?;
    if let Some((id, _)) = known.iter().find(|(_, known)| known == name) {
        return Ok(*id);
    }
    match theirs.dialect() {
        // A placeholder row has moved the counter past the reserved ids.
        Dialect::Sqlite | Dialect::Mysql => {}
        Dialect::Postgres => {
            theirs.set_id_counter("collections", LAST_RESERVED_ID)?;
            theirs.catch_up_id_counter("collections", key)?;
        }
    }
    Sql::new("INSERT INTO collections (name) VALUES (?)").bind(name).execute(theirs)?;
    theirs.last_insert_id("collections")
}
