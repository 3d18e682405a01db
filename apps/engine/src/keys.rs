//! Finding the records that are to be deleted, as many at a time as one transaction should take.

use std::collections::BTreeMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_node_core::Connection;
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;

use super::UserRecords;

const ROWS: i64 = 1000;
const BYTES: i64 = 4 << 20;

impl UserRecords {
    /// The ids of some expired records, by the name of their bucket.
    pub fn some_expired(
        &self,
        conn: &mut Connection,
        now: i64,
    ) -> QueryResult<BTreeMap<String, Vec<String>>> {
        let query = format!(
            "SELECT bucket, id, size FROM eyrie_records {} WHERE expires_at <= ? AND uid = ? LIMIT {ROWS}",
            conn.dialect().index_hint("eyrie_records_expiry")
        );
        let query = Sql::new(query).bind(now).bind(self.uid);
        let rows: Vec<((i64, String), i64)> =
            on_backend!(conn, query.rows::<((BigInt, Text), BigInt)>().load(conn))?;
        let mut expired = BTreeMap::<_, Vec<_>>::new();
        for (number, id) in within_bytes(rows) {
            if let Some(bucket) = self.buckets.iter().find(|bucket| bucket.number == number) {
                expired.entry(bucket.name.clone()).or_default().push(id);
            }
        }
        Ok(expired)
    }

    /// The ids of a bucket's oldest records up to a version, the expired ones too.
    pub fn oldest_ids(&self, conn: &mut Connection, bucket: &str, up_to: i64) -> QueryResult<Vec<String>> {
        let Some(bucket) = self.bucket(bucket) else { return Ok(Vec::new()) };
        let query = format!(
            "SELECT id, size FROM eyrie_records {} WHERE {} = ? AND bucket = ? AND version <= ? ORDER BY version LIMIT {ROWS}",
            conn.dialect().index_hint("eyrie_records_version"),
            conn.dialect().hinted("uid")
        );
        let query = Sql::new(query).bind(self.uid).bind(bucket.number).bind(up_to);
        Ok(within_bytes(on_backend!(conn, query.rows::<(Text, BigInt)>().load(conn))?).collect())
    }
}

/// The first keys, until their sizes add up to the limit.
fn within_bytes<Key>(rows: Vec<(Key, i64)>) -> impl Iterator<Item = Key> {
    rows.into_iter().scan(0, |total, (key, size)| {
        let has_room = *total < BYTES;
        *total += size;
        has_room.then_some(key)
    })
}
