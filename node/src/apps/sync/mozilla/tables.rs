//! Reading Mozilla's tables. Their times are Unix milliseconds, and their counts and sizes are not reliable.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Binary, Nullable, Text};
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;

use super::Times;
use crate::apps::sync::time::Timestamp;
use crate::records::{WholeRecord, chunk_length};
use crate::{Connection, Uid};

/// In `user_collections`, the row that holds the time of the user's last deletion of a collection.
pub(super) const TOMBSTONE: i64 = 0;
/// Mozilla's server writes "never expires" as the time of the write plus this. After a batch it writes
/// this number alone, which would be a day in July 2036.
pub(super) const NEVER_MS: i64 = 2_100_000_000_000;
/// The longest lifetime that a client can ask for.
const LONGEST_LIFETIME_MS: i64 = 999_999_999_000;

/// One user's collections in Mozilla's tables.
#[derive(Default)]
pub(super) struct TheirStore {
    uid: Uid,
    pub times: Times,
    /// Each database numbers the names its own way.
    ids: HashMap<String, i64>,
}

pub(super) fn exist(conn: &mut Connection) -> QueryResult<bool> {
    for table in ["user_collections", "bso", "collections"] {
        if conn.columns_of(table)?.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn count_users(conn: &mut Connection) -> QueryResult<i64> {
    Sql::new("SELECT COUNT(DISTINCT userid) FROM user_collections").rows::<BigInt>().get_result(conn)
}

/// The next users, in the order of their uids, each with the version of their store.
pub(super) fn users(conn: &mut Connection, after: Uid, limit: i64) -> QueryResult<Vec<(Uid, i64)>> {
    let query = "SELECT userid, MAX(last_modified) FROM user_collections WHERE userid > ? GROUP BY userid ORDER BY userid LIMIT ?";
    let users: Vec<(Uid, i64)> =
        Sql::new(query).bind(after).bind(limit).rows::<(BigInt, BigInt)>().load(conn)?;
    Ok(users.into_iter().map(|(uid, millis)| (uid, Timestamp::from_millis(millis).0)).collect())
}

impl TheirStore {
    pub fn load(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        let query = Sql::new(
            "SELECT CAST(u.collection AS SIGNED), c.name, u.last_modified FROM user_collections u \
             LEFT JOIN collections c ON c.id = u.collection WHERE u.userid = ?",
        );
        let rows: Vec<(i64, Option<String>, i64)> =
            on_backend!(conn, query.bind(uid).rows::<(BigInt, Nullable<Text>, BigInt)>().load(conn))?;
        let mut store = Self { uid, ..Self::default() };
        for (id, name, millis) in rows {
            let version = Timestamp::from_millis(millis).0;
            match name.filter(|name| id != TOMBSTONE && !name.is_empty()) {
                Some(name) => {
                    store.ids.insert(name.clone(), id);
                    store.times.collections.insert(name, version);
                }
                // No client can reach a collection without a name, but its time counts towards the store's.
                None => store.times.deletion = store.times.deletion.max(version),
            }
        }
        Ok(store)
    }

    /// The next chunk of a collection's live records, in that database's order of ids. It is empty only at the end.
    pub fn records(
        &self,
        conn: &mut Connection,
        collection: &str,
        after: &str,
        now: i64,
    ) -> QueryResult<Vec<WholeRecord>> {
        let Some(&id) = self.ids.get(collection) else { return Ok(Vec::new()) };
        let hint = conn.dialect().primary_key_hint();
        // Even an id of spaces, which MySQL takes to equal the empty one, belongs in the first chunk.
        let beyond = if after.is_empty() { "? = ''" } else { "id > ?" };
        let first = |columns: &str, limit: usize| {
            let query = format!(
                "SELECT {columns} FROM bso {hint} WHERE userid = ? AND collection = ? AND {beyond} AND ttl > ? ORDER BY id LIMIT ?"
            );
            Sql::new(query).bind(self.uid).bind(id).bind(after).bind(now).bind(limit as i64)
        };
        let sizes: Vec<i64> = on_backend!(
            conn,
            first("CAST(OCTET_LENGTH(payload) AS SIGNED)", 100).rows::<BigInt>().load(conn)
        )?;
        let query = first(
            "id, modified, CAST(sortindex AS SIGNED), ttl, payload",
            chunk_length(sizes.iter().map(|size| *size as usize)),
        );
        let rows: Vec<WholeRecord> = on_backend!(
            conn,
            query.rows::<(Text, BigInt, Nullable<BigInt>, Nullable<BigInt>, Binary)>().load(conn)
        )?;
        let convert = |row: WholeRecord| WholeRecord {
            version: Timestamp::from_millis(row.version).0,
            expires_at: row
                .expires_at
                .filter(|&expiry| expiry != NEVER_MS && expiry - now <= LONGEST_LIFETIME_MS),
            ..row
        };
        Ok(rows.into_iter().map(convert).collect())
    }
}
