//! Storing and deleting records.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Nullable, Text};
use eyrie_node_core::{Changes, Connection, Uid};
use eyrie_shared::db::{LONGEST_PREPARED_LIST, Sql, SqlValue};
use eyrie_shared::on_backend;

use super::chunks::{ROWS, SHARED_BYTES, SHARED_ROWS};
use super::user_records::save_buckets;
use super::{RECORDS_TABLE, UserRecords, chunks};

/// What a write says about one record. What it leaves out keeps its stored value.
#[derive(Clone, Debug, Default, Queryable)]
pub struct Change {
    pub id: String,
    pub sort_index: Option<i64>,
    /// Milliseconds from this write until the record expires.
    pub lifetime: Option<i64>,
    pub payload: Option<Vec<u8>>,
}

/// When a write happens.
#[derive(Clone, Copy)]
pub struct Moment {
    /// From [`UserRecords::next_version`].
    pub version: i64,
    /// The clock, in Unix milliseconds. Versions may run ahead of it.
    pub now: i64,
}

/// Merges `changes`, whose ids must differ, into a bucket. The bucket takes the version even if there are none.
///
/// An expired record counts as absent. A change of the lifetime alone leaves a record's version as it is.
pub struct Put<'a> {
    pub store: &'a mut UserRecords,
    pub bucket: &'a str,
    pub changes: &'a [Change],
    pub at: Moment,
}

/// A stored record, without its payload.
#[derive(Clone, Copy, Queryable)]
pub(super) struct Stored {
    pub version: i64,
    pub sort_index: Option<i64>,
    pub expires_at: Option<i64>,
    pub size: i64,
}

/// A record with all that is stored of it.
pub(super) struct Row<'a> {
    pub uid: Uid,
    pub bucket: i64,
    pub id: &'a str,
    pub stored: Stored,
    pub payload: &'a [u8],
}

impl Change {
    /// The lifetime of a record that is no longer to expire.
    pub const FOREVER: i64 = i64::MAX;

    /// Whether they are few and small enough to share a batch with other users'.
    pub fn are_small(changes: &[Self]) -> bool {
        changes.len() <= SHARED_ROWS && changes.iter().map(Self::size).sum::<usize>() <= SHARED_BYTES
    }

    pub fn size(&self) -> usize {
        self.payload.as_ref().map_or(0, Vec::len)
    }
}

impl Stored {
    pub fn is_live(&self, now: i64) -> bool {
        self.expires_at.is_none_or(|expiry| expiry > now)
    }
}

impl UserRecords {
    /// The version of a record, unless it is absent or has expired.
    pub fn record_version(
        &self,
        conn: &mut Connection,
        bucket: &str,
        id: &str,
        now: i64,
    ) -> QueryResult<Option<i64>> {
        Ok(self.record_versions(conn, bucket, [id], now)?.remove(id))
    }

    /// The versions of those of the records that are there and have not expired.
    pub fn record_versions<'a>(
        &self,
        conn: &mut Connection,
        bucket: &str,
        ids: impl IntoIterator<Item = &'a str>,
        now: i64,
    ) -> QueryResult<HashMap<String, i64>> {
        let Some(bucket) = self.bucket(bucket) else { return Ok(HashMap::new()) };
        let live =
            find(conn, self.uid, bucket.number, ids)?.into_iter().filter(|(_, stored)| stored.is_live(now));
        Ok(live.map(|(id, stored)| (id, stored.version)).collect())
    }

    /// One [`Put`] by itself.
    pub fn put(
        &mut self,
        conn: &mut Connection,
        bucket: &str,
        changes: &[Change],
        at: Moment,
    ) -> QueryResult<()> {
        put_each(conn, vec![Put { store: self, bucket, changes, at }])
    }

    /// Deletes those of `ids` that exist. The bucket takes the version, and is created if need be.
    pub fn delete(
        &mut self,
        conn: &mut Connection,
        bucket: &str,
        ids: &[String],
        version: i64,
    ) -> QueryResult<()> {
        let number = self.open_bucket(conn, bucket)?;
        let stored = find(conn, self.uid, number, ids.iter().map(String::as_str))?;
        remove(conn, self.uid, number, stored.keys().map(String::as_str))?;
        Changes::of(conn, self.uid)?.note(conn, RECORDS_TABLE, stored.keys().map(|id| (number, id)))?;
        let bytes: i64 = stored.values().map(|stored| stored.size).sum();
        self.note_write(number, version, (-(stored.len() as i64), -bytes));
        save_buckets(conn, &[(self, number)])
    }
}

/// Makes the puts of different users, in statements that they share.
pub fn put_each(conn: &mut Connection, mut puts: Vec<Put>) -> QueryResult<()> {
    if puts.is_empty() {
        return Ok(());
    }
    let (mut keys, mut all) = (Vec::new(), Vec::new());
    for (index, Put { store, bucket, changes, at }) in puts.iter_mut().enumerate() {
        let number = store.open_bucket(conn, bucket)?;
        store.note_write(number, at.version, (0, 0));
        keys.push((store.uid, number));
        all.extend(changes.iter().map(|change| (index, change)));
    }
    for chunk in chunks(&all, |(_, change)| change.size()) {
        let wanted: Vec<_> = chunk.iter().map(|(index, change)| (keys[*index], &*change.id)).collect();
        let (stored, mut rows) = (find_each(conn, &wanted)?, Vec::new());
        for &(index, change) in chunk {
            let (Put { store, at, .. }, (uid, bucket)) = (&mut puts[index], keys[index]);
            let old = stored.get(&uid).and_then(|own| own.get(&change.id));
            let live = old.filter(|old| old.is_live(at.now));
            let row = Row {
                uid,
                bucket,
                id: &change.id,
                stored: merged(live, change, *at),
                payload: change.payload.as_deref().unwrap_or_default(),
            };
            store.note_write(
                bucket,
                at.version,
                (old.is_none().into(), row.stored.size - old.map_or(0, |old| old.size)),
            );
            if change.payload.is_none() && live.is_some() {
                save_without_payload(conn, row)?
            } else {
                rows.push(row)
            }
        }
        save(conn, &rows)?;
    }
    let uids: Vec<Uid> = keys.iter().map(|(uid, _)| *uid).collect();
    for ((noted, put), (_, bucket)) in Changes::of_each(conn, &uids)?.into_iter().zip(&puts).zip(&keys) {
        noted.note(conn, RECORDS_TABLE, put.changes.iter().map(|change| (bucket, &change.id)))?;
    }
    save_buckets(
        conn,
        &puts.iter().zip(keys).map(|(put, (_, bucket))| (&*put.store, bucket)).collect::<Vec<_>>(),
    )
}

fn save_without_payload(conn: &mut Connection, Row { uid, bucket, id, stored, .. }: Row) -> QueryResult<()> {
    let update = "UPDATE eyrie_records SET version = ?, sort_index = ?, expires_at = ? WHERE uid = ? AND bucket = ? AND id = ?";
    let update = Sql::new(update).bind(stored.version).bind(stored.sort_index).bind(stored.expires_at);
    update.bind(uid).bind(bucket).bind(id).execute(conn).map(drop)
}

/// Like [`find`], in one bucket of each user.
fn find_each(
    conn: &mut Connection,
    wanted: &[((Uid, i64), &str)],
) -> QueryResult<HashMap<Uid, HashMap<String, Stored>>> {
    if let [((uid, bucket), _), ..] = *wanted
        && wanted.iter().all(|((other, _), _)| *other == uid)
    {
        return Ok([(uid, find(conn, uid, bucket, wanted.iter().map(|(_, id)| *id))?)].into());
    }
    let keys: Vec<_> =
        wanted.iter().map(|&((uid, bucket), id)| [uid.into(), bucket.into(), id.into()]).collect();
    let (columns, mut found) =
        ("uid, id, version, sort_index, expires_at, size", HashMap::<_, HashMap<_, _>>::new());
    for query in Sql::select_by_keys(conn.dialect(), columns, RECORDS_TABLE, ["uid", "bucket", "id"], &keys) {
        let rows = query.rows::<(BigInt, Text, (BigInt, Nullable<BigInt>, Nullable<BigInt>, BigInt))>();
        for (uid, id, stored) in on_backend!(conn, rows.load::<(Uid, String, Stored)>(conn))? {
            found.entry(uid).or_default().insert(id, stored);
        }
    }
    Ok(found)
}

fn merged(live: Option<&Stored>, change: &Change, at: Moment) -> Stored {
    let is_visible = change.payload.is_some() || change.sort_index.is_some();
    Stored {
        version: live.filter(|_| !is_visible).map_or(at.version, |live| live.version),
        sort_index: change.sort_index.or(live.and_then(|live| live.sort_index)),
        expires_at: match change.lifetime {
            None => live.and_then(|live| live.expires_at),
            Some(Change::FOREVER) => None,
            Some(lifetime) => Some(at.now + lifetime),
        },
        size: live.filter(|_| change.payload.is_none()).map_or(change.size() as i64, |live| live.size),
    }
}

/// Inserts or replaces records, and leaves their buckets' totals to the caller.
pub(super) fn save(conn: &mut Connection, rows: &[Row]) -> QueryResult<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let values = rows.iter().map(|&Row { uid, bucket, id, stored, payload }| -> [SqlValue; 8] {
        let Stored { version, sort_index, expires_at, size } = stored;
        [
            uid.into(),
            bucket.into(),
            id.into(),
            version.into(),
            sort_index.into(),
            expires_at.into(),
            size.into(),
            Some(payload).into(),
        ]
    });
    let insert =
        "INSERT INTO eyrie_records (uid, bucket, id, version, sort_index, expires_at, size, payload) VALUES ";
    let or_replace = conn
        .dialect()
        .or_replace("uid, bucket, id", &["version", "sort_index", "expires_at", "size", "payload"]);
    Sql::new(insert)
        .push_rows(values)
        .push(&or_replace)
        .frequent(is_frequent(rows.len()))
        .execute(conn)
        .map(drop)
}

/// A full chunk, or one record from each of the users whose writes came together.
fn is_frequent(length: usize) -> bool {
    length == ROWS || length <= LONGEST_PREPARED_LIST
}

/// Expired records too.
fn find<'a>(
    conn: &mut Connection,
    uid: Uid,
    bucket: i64,
    ids: impl IntoIterator<Item = &'a str>,
) -> QueryResult<HashMap<String, Stored>> {
    let select = "SELECT id, version, sort_index, expires_at, size FROM eyrie_records";
    let Some(query) = with_keys(conn, select, uid, bucket, ids) else { return Ok(HashMap::new()) };
    let rows = query.rows::<(Text, (BigInt, Nullable<BigInt>, Nullable<BigInt>, BigInt))>();
    Ok(on_backend!(conn, rows.load::<(String, Stored)>(conn))?.into_iter().collect())
}

/// Deletes rows, and leaves their bucket's totals to the caller.
pub(super) fn remove<'a>(
    conn: &mut Connection,
    uid: Uid,
    bucket: i64,
    ids: impl IntoIterator<Item = &'a str>,
) -> QueryResult<()> {
    with_keys(conn, "DELETE FROM eyrie_records", uid, bucket, ids)
        .map_or(Ok(()), |delete| delete.execute(conn).map(drop))
}

/// `None` without ids, since SQL has no empty list.
fn with_keys<'a>(
    conn: &Connection,
    start: &str,
    uid: Uid,
    bucket: i64,
    ids: impl IntoIterator<Item = &'a str>,
) -> Option<Sql<'a>> {
    let ids: Vec<&str> = ids.into_iter().collect();
    (!ids.is_empty()).then(|| {
        let prefix = [("uid", uid.into()), ("bucket", bucket.into())];
        Sql::new(start).frequent(is_frequent(ids.len())).where_key_in(
            conn.dialect(),
            RECORDS_TABLE,
            prefix,
            "id",
            ids,
        )
    })
}
