//! Reading and storing a few records of each of many users, in statements that they share.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Binary, Nullable, Text};
use eyrie_node_core::{Changes, Connection, Uid};
use eyrie_shared::db::{LONGEST_PREPARED_LIST, Sql, SqlValue};
use eyrie_shared::on_backend;

use super::writes::{Row, Stored, merged, save};
use super::{Change, Moment, RECORDS_TABLE, Record, Store, chunks};

/// More than this is left to a statement of the user's own, so that a batch stays small.
const MOST_RECORDS: usize = 10;
const MOST_BYTES: usize = 16 << 10;

/// One user's part of [`put_each`].
pub struct Put<'a> {
    store: &'a mut Store,
    /// Its place in `store.buckets`.
    bucket: usize,
    changes: &'a [Change],
    at: Moment,
}

impl<'a> Put<'a> {
    /// Whether the changes are few and small, and each has a payload.
    pub fn can_take(changes: &[Change]) -> bool {
        (1..=MOST_RECORDS).contains(&changes.len())
            && changes.iter().all(|change| change.payload.is_some())
            && changes.iter().map(Change::size).sum::<usize>() <= MOST_BYTES
    }

    /// `None` if the bucket is new, or [`Put::can_take`] is false.
    pub fn new(store: &'a mut Store, bucket: &str, changes: &'a [Change], at: Moment) -> Option<Self> {
        let bucket = store.buckets.iter().position(|known| known.name == bucket)?;
        Self::can_take(changes).then_some(Self { store, bucket, changes, at })
    }

    fn bucket_number(&self) -> i64 {
        self.store.buckets[self.bucket].number
    }
}

/// Does what [`Store::put`] does, for different users.
pub fn put_each(conn: &mut Connection, mut puts: Vec<Put>) -> QueryResult<()> {
    if puts.is_empty() {
        return Ok(());
    }
    let (stored, mut rows) = (find_each(conn, &puts)?, Vec::new());
    for Put { store, bucket, changes, at } in &mut puts {
        let (uid, bucket) = (store.uid, &mut store.buckets[*bucket]);
        bucket.version = at.version;
        for change in *changes {
            let old = stored.get(&(uid, change.id.clone()));
            let new = merged(old.filter(|old| old.is_live(at.now)), change, *at);
            bucket.records += i64::from(old.is_none());
            bucket.bytes += new.size - old.map_or(0, |old| old.size);
            let payload = change.payload.as_deref().unwrap_or_default();
            rows.push(Row { uid, bucket: bucket.number, id: &change.id, stored: new, payload });
        }
    }
    chunks(&rows, |row| row.payload.len()).try_for_each(|chunk| save(conn, chunk))?;
    let uids: Vec<Uid> = puts.iter().map(|put| put.store.uid).collect();
    for (noted, put) in Changes::of_each(conn, &uids)?.into_iter().zip(&puts) {
        noted.note(
            conn,
            RECORDS_TABLE,
            put.changes.iter().map(|change| (put.bucket_number(), &change.id)),
        )?;
    }
    save_buckets(conn, &puts)
}

fn find_each(conn: &mut Connection, puts: &[Put]) -> QueryResult<HashMap<(Uid, String), Stored>> {
    let columns = "uid, id, version, sort_index, expires_at, size";
    let keys = puts.iter().flat_map(|put| {
        put.changes
            .iter()
            .map(|change| [put.store.uid.into(), put.bucket_number().into(), change.id.as_str().into()])
    });
    let mut stored = HashMap::new();
    for query in Sql::select_by_keys(
        conn.dialect(),
        columns,
        RECORDS_TABLE,
        ["uid", "bucket", "id"],
        &keys.collect::<Vec<_>>(),
    ) {
        let rows = query.rows::<((BigInt, Text), (BigInt, Nullable<BigInt>, Nullable<BigInt>, BigInt))>();
        stored.extend(on_backend!(conn, rows.load::<((Uid, String), Stored)>(conn))?);
    }
    Ok(stored)
}

fn save_buckets(conn: &mut Connection, puts: &[Put]) -> QueryResult<()> {
    let rows = puts.iter().map(|Put { store, bucket, .. }| {
        let bucket = &store.buckets[*bucket];
        let numbers = [store.uid.get(), bucket.number, bucket.version, bucket.records, bucket.bytes];
        numbers.map(SqlValue::from).into_iter().chain([bucket.name.as_str().into()])
    });
    let or_replace = conn.dialect().or_replace("uid, bucket", &["version", "records", "bytes"]);
    let insert = Sql::new("INSERT INTO eyrie_buckets (uid, bucket, version, records, bytes, name) VALUES ");
    insert
        .push_rows(rows)
        .push(&or_replace)
        .frequent(puts.len() <= LONGEST_PREPARED_LIST)
        .execute(conn)
        .map(drop)
}

impl Record {
    /// For each user, the live record with this bucket and id. It is `None` if there is none, or it is large.
    pub fn load_each(
        conn: &mut Connection,
        wanted: &[(Uid, &(String, String))],
        now: i64,
    ) -> QueryResult<Vec<Option<Self>>> {
        let numbers = bucket_numbers(conn, wanted)?;
        let keys = wanted.iter().filter_map(|(uid, (bucket, id))| {
            Some([(*uid).into(), (*numbers.get(&(*uid, bucket.clone()))?).into(), id.as_str().into()])
        });
        let columns = format!(
            "uid, expires_at, id, version, sort_index, CASE WHEN size <= {MOST_BYTES} THEN payload END"
        );
        let mut found = HashMap::new();
        for query in Sql::select_by_keys(
            conn.dialect(),
            &columns,
            RECORDS_TABLE,
            ["uid", "bucket", "id"],
            &keys.collect::<Vec<_>>(),
        ) {
            let rows = query
                .rows::<(BigInt, Nullable<BigInt>, (Text, BigInt, Nullable<BigInt>, Nullable<Binary>))>();
            for (uid, expires_at, record) in on_backend!(conn, rows.load::<(Uid, Option<i64>, Self)>(conn))? {
                if record.payload.is_some() && expires_at.is_none_or(|expiry| expiry > now) {
                    found.insert(uid, record);
                }
            }
        }
        Ok(wanted.iter().map(|(uid, _)| found.remove(uid)).collect())
    }
}

/// It may find more: a bucket of one user that another has asked for by that name.
fn bucket_numbers(
    conn: &mut Connection,
    wanted: &[(Uid, &(String, String))],
) -> QueryResult<HashMap<(Uid, String), i64>> {
    let query = Sql::new("SELECT uid, name, bucket FROM eyrie_buckets WHERE uid IN ")
        .push_list(wanted.iter().map(|(uid, _)| *uid))
        .push(" AND name IN ")
        .push_list(wanted.iter().map(|(_, (bucket, _))| bucket.as_str()));
    let found =
        on_backend!(conn, query.rows::<((BigInt, Text), BigInt)>().load::<((Uid, String), i64)>(conn))?;
    Ok(found.into_iter().collect())
}
