//! Reading Mozilla's tables. Their counts and sizes are not reliable.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Binary, Nullable, Text};
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;

use super::Times;
use super::layout::Layout;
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

    /// The next chunk of a collection's live records, in that database's order of ids. It is empty only at the end.
    pub fn records(
        &self,
        conn: &mut Connection,
        collection: &str,
        after: &str,
        now: i64,
    ) -> QueryResult<Vec<WholeRecord>> {
        let Some(&id) = self.ids.get(collection) else { return Ok(Vec::new()) };
        let layout @ Layout { records, user, collection, record_id, expiry, .. } = Layout::of(conn);
        let dialect = conn.dialect();
        let (hint, time) = (dialect.primary_key_hint(), layout.time_placeholder());
        // Even an id of spaces, which MySQL takes to equal the empty one, belongs in the first chunk.
        let beyond = if after.is_empty() { "? = ''".to_owned() } else { format!("{record_id} > ?") };
        let first = |columns: &str, limit: usize| {
            let query = format!(
                "SELECT {columns} FROM {records} {hint} WHERE {user} = ? AND {collection} = ? AND {beyond} \
                 AND {expiry} > {time} ORDER BY {record_id} LIMIT ?"
            );
            Sql::new(query).bind(self.uid).bind(id).bind(after).bind(now).bind(limit as i64)
        };
        let sizes = first(&dialect.as_integer("OCTET_LENGTH(payload)"), 100);
        let sizes: Vec<i64> = on_backend!(conn, sizes.rows::<BigInt>().load(conn))?;
        let columns =
            [layout.millis("modified"), dialect.as_integer("sortindex"), layout.millis(expiry)].join(", ");
        let query = first(
            &format!("{record_id}, {columns}, payload"),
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
