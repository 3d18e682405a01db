//! Reading Mozilla's tables. Their counts and sizes are not reliable.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Binary, Nullable, Text};
use eyrie_node_core::{Connection, Uid};
use eyrie_records_engine::{WholeRecord, chunk_length};
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;

use super::Times;
use super::layout::Layout;
use crate::time::Timestamp;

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

/// Consecutive rows of one collection.
pub(super) struct Page {
    pub live: Vec<WholeRecord>,
    /// These two cover the expired rows too.
    pub rows: u64,
    pub last_id: String,
}

pub(super) fn exist(conn: &mut Connection) -> QueryResult<bool> {
    for table in ["user_collections", Layout::of(conn).records, "collections"] {
        if conn.columns_of(table)?.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn count_users(conn: &mut Connection) -> QueryResult<i64> {
    let layout @ Layout { user, .. } = Layout::of(conn);
    Sql::new(format!(
        "SELECT COUNT(DISTINCT {user}) FROM user_collections WHERE {}",
        layout.is_real_collection()
    ))
    .rows::<BigInt>()
    .get_result(conn)
}

/// The next users, in the order of their uids, each with the version of their store.
pub(super) fn users(conn: &mut Connection, after: Uid, limit: i64) -> QueryResult<Vec<(Uid, i64)>> {
    let layout @ Layout { user, collection_time, .. } = Layout::of(conn);
    let query = format!(
        "SELECT {user}, {} FROM user_collections WHERE {user} > ? AND {} GROUP BY {user} ORDER BY {user} LIMIT ?",
        layout.millis(&format!("MAX({collection_time})")),
        layout.is_real_collection()
    );
    let users: Vec<(Uid, i64)> =
        Sql::new(query).bind(after).bind(limit).rows::<(BigInt, BigInt)>().load(conn)?;
    Ok(users.into_iter().map(|(uid, millis)| (uid, Timestamp::from_millis(millis).0)).collect())
}

impl TheirStore {
    pub fn load(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        let layout @ Layout { user, collection, collections_key, .. } = Layout::of(conn);
        let query = Sql::new(format!(
            "SELECT {}, c.name, {} FROM user_collections u \
             LEFT JOIN collections c ON c.{collections_key} = u.{collection} WHERE u.{user} = ? AND {}",
            conn.dialect().as_integer(&format!("u.{collection}")),
            layout.millis(layout.collection_time),
            layout.is_real_collection()
        ));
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

    /// The next live records of a collection, in that database's order of ids. It is empty only at the end.
    pub fn records(
        &self,
        conn: &mut Connection,
        collection: &str,
        after: &str,
        now: i64,
    ) -> QueryResult<Vec<WholeRecord>> {
        let mut after = after.to_owned();
        while let Some(page) = self.page(conn, collection, &after, now)? {
            if !page.live.is_empty() {
                return Ok(page.live);
            }
            after = page.last_id;
        }
        Ok(Vec::new())
    }

    /// The next rows of a collection, or `None` at its end. Expired rows count towards a page's length, since
    /// Mozilla's server leaves any number of them.
    pub fn page(
        &self,
        conn: &mut Connection,
        collection: &str,
        after: &str,
        now: i64,
    ) -> QueryResult<Option<Page>> {
        let Some(&id) = self.ids.get(collection) else { return Ok(None) };
        let layout @ Layout { records, user, collection, record_id, expiry, .. } = Layout::of(conn);
        let dialect = conn.dialect();
        let (hint, time) = (dialect.primary_key_hint(), layout.time_placeholder());
        // Even an id of spaces, which MySQL takes to equal the empty one, belongs in the first chunk.
        let beyond = if after.is_empty() { "? = ''".to_owned() } else { format!("{record_id} > ?") };
        let from = format!("FROM {records} {hint} WHERE {user} = ? AND {collection} = ? AND {beyond}");
        let size =
            dialect.as_integer(&format!("CASE WHEN {expiry} > {time} THEN OCTET_LENGTH(payload) ELSE 0 END"));
        let keys = Sql::new(format!("SELECT {record_id}, {size} {from} ORDER BY {record_id} LIMIT 100"));
        let keys = keys.bind(now).bind(self.uid).bind(id).bind(after);
        let mut keys: Vec<(String, i64)> = on_backend!(conn, keys.rows::<(Text, BigInt)>().load(conn))?;
        keys.truncate(chunk_length(keys.iter().map(|(_, size)| *size as usize)));
        let Some((last_id, _)) = keys.last() else { return Ok(None) };

        let columns =
            [layout.millis("modified"), dialect.as_integer("sortindex"), layout.millis(expiry)].join(", ");
        let query = Sql::new(format!(
            "SELECT {record_id}, {columns}, payload {from} AND {record_id} <= ? AND {expiry} > {time} ORDER BY {record_id}"
        ));
        let query = query.bind(self.uid).bind(id).bind(after).bind(last_id.as_str()).bind(now);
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
        Ok(Some(Page {
            live: rows.into_iter().map(convert).collect(),
            rows: keys.len() as u64,
            last_id: last_id.clone(),
        }))
    }
}
