//! Records with the versions and expiries that they already have, for a copy to or from another server.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Binary, Nullable, Text};
use eyrie_node_core::{Changes, Connection, Uid};
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;

use super::user_records::save_buckets;
use super::writes::{Row, Stored, save};
use super::{RECORDS_TABLE, UserRecords, chunk_length, chunks};

#[derive(Clone, Debug, Queryable)]
pub struct WholeRecord {
    pub id: String,
    pub version: i64,
    pub sort_index: Option<i64>,
    /// Unix milliseconds.
    pub expires_at: Option<i64>,
    pub payload: Vec<u8>,
}

impl WholeRecord {
    fn row(&self, uid: Uid, bucket: i64) -> Row<'_> {
        let Self { version, sort_index, expires_at, .. } = *self;
        let stored = Stored { version, sort_index, expires_at, size: self.payload.len() as i64 };
        Row { uid, bucket, id: &self.id, stored, payload: &self.payload }
    }
}

impl UserRecords {
    /// Adds records that the bucket does not hold yet, and gives the bucket this version.
    pub fn insert_whole(
        &mut self,
        conn: &mut Connection,
        bucket: &str,
        version: i64,
        records: &[WholeRecord],
    ) -> QueryResult<()> {
        let (uid, number) = (self.uid, self.open_bucket(conn, bucket)?);
        for chunk in chunks(records, |record| record.payload.len()) {
            save(conn, &chunk.iter().map(|record| record.row(uid, number)).collect::<Vec<_>>())?;
        }
        Changes::of(conn, uid)?.note(
            conn,
            RECORDS_TABLE,
            records.iter().map(|record| (number, &record.id)),
        )?;
        let bytes = records.iter().map(|record| record.payload.len() as i64).sum();
        self.note_write(number, version, (records.len() as i64, bytes));
        save_buckets(conn, &[(self, number)])
    }

    /// The next chunk of a bucket's live records, in the order of their ids. It is empty only at the end.
    pub fn whole_records(
        &self,
        conn: &mut Connection,
        bucket: &str,
        after: &str,
        now: i64,
    ) -> QueryResult<Vec<WholeRecord>> {
        let Some(number) = self.bucket(bucket).map(|bucket| bucket.number) else { return Ok(Vec::new()) };
        let hint = conn.dialect().primary_key_hint();
        let first = |columns: &str, limit: usize| {
            let query = format!(
                "SELECT {columns} FROM eyrie_records {hint} WHERE uid = ? AND bucket = ? AND id > ? \
                 AND (expires_at IS NULL OR expires_at > ?) ORDER BY id LIMIT ?"
            );
            Sql::new(query).bind(self.uid).bind(number).bind(after).bind(now).bind(limit as i64)
        };
        let sizes: Vec<i64> = on_backend!(conn, first("size", 100).rows::<BigInt>().load(conn))?;
        let query = first(
            "id, version, sort_index, expires_at, payload",
            chunk_length(sizes.iter().map(|size| *size as usize)),
        );
        on_backend!(
            conn,
            query.rows::<(Text, BigInt, Nullable<BigInt>, Nullable<BigInt>, Binary)>().load(conn)
        )
    }
}
