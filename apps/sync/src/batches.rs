//! Batches: several POSTs to one collection that take effect at one instant.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_node_core::{Background, Changes, Connection, Error, StepwiseWrite, Uid};
use eyrie_records_engine::{Change, Moment, UserRecords, chunk_length, chunks};
use eyrie_shared::db::{ExecuteCached, Sql, SqlValue};
use eyrie_shared::on_backend;
use serde::{Deserialize, Serialize};

pub(super) const STAGED_TABLE: &str = "eyrie_sync_staged";
const LIFETIME_MS: i64 = 2 * 3600 * 1000;
/// Clients abandon a batch after a conflict, so a new one ends the oldest instead of being refused.
const MAX_OPEN: usize = 100;
/// Committing more bytes in one transaction would keep other users waiting.
const LARGEST_QUICK_COMMIT: i64 = 4 << 20;

diesel::table! {
    #[sql_name = "eyrie_sync_batches"]
    batches (uid, batch) {
        uid -> BigInt,
        batch -> BigInt,
        collection -> Text,
        /// Unix milliseconds. Ending a batch sets it to 0, and leaves its rows to the sweep.
        expires_at -> BigInt,
        records -> BigInt,
        bytes -> BigInt,
    }
}

diesel::table! {
    /// What a batch will write. A null leaves the stored value as it is.
    #[sql_name = "eyrie_sync_staged"]
    staged (uid, batch, id) {
        uid -> BigInt,
        batch -> BigInt,
        id -> Text,
        sort_index -> Nullable<BigInt>,
        lifetime -> Nullable<BigInt>,
        size -> BigInt,
        payload -> Nullable<Binary>,
    }
}

#[derive(Clone, Queryable, Insertable)]
#[diesel(table_name = batches, treat_none_as_default_value = false)]
pub(super) struct SyncBatch {
    pub uid: Uid,
    #[diesel(column_name = batch)]
    pub id: i64,
    pub collection: String,
    expires_at: i64,
    pub records: i64,
    pub bytes: i64,
}

/// The commit of a large batch. It is stored until it has finished.
#[derive(Serialize, Deserialize)]
pub(super) struct Commit {
    batch: i64,
    version: i64,
    now: i64,
}

impl Commit {
    pub fn step(
        conn: &mut Connection,
        uid: Uid,
        &Self { batch, version, now }: &Self,
    ) -> Result<bool, Error> {
        let batch: SyncBatch = batches::table.find((uid, batch)).get_result(conn)?;
        let mut store = UserRecords::load(conn, uid)?;
        Ok(batch.commit_some(conn, &mut store, Moment { version, now })?)
    }
}

/// The batches of these users that can still be used.
pub(super) fn open_ones(conn: &mut Connection, uids: &[Uid], now: i64) -> QueryResult<Vec<SyncBatch>> {
    // Adding 0 keeps the planner off the index of all users' batches.
    let query = "SELECT uid, batch, collection, expires_at, records, bytes FROM eyrie_sync_batches WHERE expires_at + 0 > ? AND uid IN ";
    let query = Sql::new(query).bind(now).push_list(uids.iter().copied());
    on_backend!(conn, query.rows::<(BigInt, BigInt, Text, BigInt, BigInt, BigInt)>().load(conn))
}

/// Ends those of a collection, or all.
pub(super) fn end_all(
    conn: &mut Connection,
    uid: Uid,
    collection: Option<&str>,
    now: i64,
) -> QueryResult<()> {
    let open = open_ones(conn, &[uid], now)?;
    open.iter()
        .filter(|batch| collection.is_none_or(|name| name == batch.collection))
        .try_for_each(|batch| batch.end(conn))
}

impl SyncBatch {
    /// `open` are the user's other batches.
    pub fn begin(
        conn: &mut Connection,
        uid: Uid,
        collection: &str,
        open: &[Self],
        now: i64,
    ) -> Result<Self, Error> {
        if let Some(oldest) =
            open.iter().min_by_key(|batch| batch.expires_at).filter(|_| open.len() >= MAX_OPEN)
        {
            oldest.end(conn)?;
        }
        let id = eyrie_shared::random_id();
        let batch = Self {
            uid,
            id,
            collection: collection.to_owned(),
            expires_at: now + LIFETIME_MS,
            records: 0,
            bytes: 0,
        };
        diesel::insert_into(batches::table).values(&batch).execute(conn)?;
        Ok(batch)
    }

    /// Adds `changes`, whose ids must differ. Where an id is staged already, the later fields win.
    pub fn stage(&mut self, conn: &mut Connection, changes: &[Change]) -> QueryResult<()> {
        for chunk in chunks(changes, Change::size) {
            let prefix = [("uid", self.uid.into()), ("batch", self.id.into())];
            let find = Sql::new("SELECT id, size FROM eyrie_sync_staged").where_key_in(
                conn.dialect(),
                STAGED_TABLE,
                prefix,
                "id",
                chunk.iter().map(|change| &*change.id),
            );
            let sizes: HashMap<String, i64> =
                on_backend!(conn, find.rows::<(Text, BigInt)>().load::<(String, i64)>(conn))?
                    .into_iter()
                    .collect();
            let mut new_rows = Vec::new();
            for change in chunk {
                let old = sizes.get(&change.id).copied();
                let size = old.filter(|_| change.payload.is_none()).unwrap_or(change.size() as i64);
                (self.records, self.bytes) =
                    (self.records + i64::from(old.is_none()), self.bytes + size - old.unwrap_or(0));
                let key = [self.uid.into(), self.id.into(), SqlValue::from(&*change.id)];
                let values = [
                    change.sort_index.into(),
                    change.lifetime.into(),
                    size.into(),
                    change.payload.as_deref().into(),
                ];
                if old.is_none() {
                    new_rows.push(key.into_iter().chain(values));
                    continue;
                }
                let merge = "UPDATE eyrie_sync_staged SET sort_index = COALESCE(?, sort_index), lifetime = COALESCE(?, lifetime), \
                    size = ?, payload = COALESCE(?, payload) WHERE uid = ? AND batch = ? AND id = ?";
                values.into_iter().chain(key).fold(Sql::new(merge), Sql::bind).execute(conn)?;
            }
            if !new_rows.is_empty() {
                let insert = "INSERT INTO eyrie_sync_staged (uid, batch, id, sort_index, lifetime, size, payload) VALUES ";
                Sql::new(insert).push_rows(new_rows).execute(conn)?;
            }
        }
        self.note(conn, changes)?;
        let totals = (batches::records.eq(self.records), batches::bytes.eq(self.bytes));
        diesel::update(batches::table.find((self.uid, self.id))).set(totals).execute_cached(conn).map(drop)
    }

    /// Writes all that is staged, and ends the batch. A large one is only begun: tells whether that is so.
    pub fn commit(
        self,
        conn: &mut Connection,
        store: &mut UserRecords,
        at: Moment,
        large: &StepwiseWrite<Commit>,
    ) -> Result<bool, Error> {
        store.put(conn, &self.collection, &[], at)?;
        if self.bytes > LARGEST_QUICK_COMMIT {
            return large
                .begin(conn, self.uid, &Commit { batch: self.id, version: at.version, now: at.now })
                .map(|()| true);
        }
        while !self.commit_some(conn, store, at)? {}
        Ok(false)
    }

    /// Writes one chunk, or ends the batch if none is left. Tells whether it has ended.
    fn commit_some(&self, conn: &mut Connection, store: &mut UserRecords, at: Moment) -> QueryResult<bool> {
        let Some(last) = self.end_of_chunk(conn)? else {
            return diesel::delete(batches::table.find((self.uid, self.id))).execute(conn).map(|_| true);
        };
        let chunk = staged::table
            .filter(staged::uid.eq(self.uid).and(staged::batch.eq(self.id)))
            .filter(staged::id.le(&last));
        let changes: Vec<Change> = on_backend!(
            conn,
            chunk.select((staged::id, staged::sort_index, staged::lifetime, staged::payload)).load(conn)
        )?;
        store.put(conn, &self.collection, &changes, at)?;
        // Deleting as it goes lets SQLite use the freed pages for the next chunk.
        diesel::delete(chunk).execute_cached(conn)?;
        self.note(conn, &changes).map(|()| false)
    }

    /// Tells a move that is copying the user which staged rows have changed.
    fn note(&self, conn: &mut Connection, changes: &[Change]) -> QueryResult<()> {
        Changes::of(conn, self.uid)?.note(
            conn,
            STAGED_TABLE,
            changes.iter().map(|change| (self.id, &change.id)),
        )
    }

    fn end(&self, conn: &mut Connection) -> QueryResult<()> {
        diesel::update(batches::table.find((self.uid, self.id)))
            .set(batches::expires_at.eq(0))
            .execute(conn)
            .map(drop)
    }

    /// The last id of the first chunk of staged records.
    fn end_of_chunk(&self, conn: &mut Connection) -> QueryResult<Option<String>> {
        let next = self.on_rows("SELECT id, size FROM eyrie_sync_staged").push(" ORDER BY id LIMIT 100");
        let mut keys: Vec<(String, i64)> = on_backend!(conn, next.rows::<(Text, BigInt)>().load(conn))?;
        keys.truncate(chunk_length(keys.iter().map(|(_, size)| *size as usize)));
        Ok(keys.pop().map(|(id, _)| id))
    }

    fn on_rows<'a>(&self, start: &str) -> Sql<'a> {
        Sql::new(start).push(" WHERE uid = ? AND batch = ?").bind(self.uid).bind(self.id)
    }
}

/// Deletes the batches that have ended.
pub(super) async fn sweep(node: Background) -> Result<(), Error> {
    let ended = batches::table.filter(batches::expires_at.le(node.now()));
    let due = move |conn: &mut Connection, except: &[Uid]| {
        Ok(ended.filter(batches::uid.ne_all(except)).select(batches::uid).limit(100).load(conn)?)
    };
    let delete_some = move |conn: &mut Connection, uid: Uid| {
        let Some(batch) = ended.filter(batches::uid.eq(uid)).first::<SyncBatch>(conn).optional()? else {
            return Ok(false);
        };
        // First, so that a replica whose clock is behind cannot commit what is left.
        batch.end(conn)?;
        match batch.end_of_chunk(conn)? {
            Some(last) => batch
                .on_rows("DELETE FROM eyrie_sync_staged")
                .push(" AND id <= ?")
                .bind(&*last)
                .execute(conn)?,
            None => diesel::delete(batches::table.find((uid, batch.id))).execute(conn)?,
        };
        Ok(true)
    };
    node.sweep(due, delete_some).await
}
