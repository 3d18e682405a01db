//! Reading one record of each of many users, in statements that they share.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Binary, Nullable, Text};
use eyrie_node_core::{Connection, Uid};
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;

use super::chunks::SHARED_BYTES;
use super::{RECORDS_TABLE, Record};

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
            "uid, expires_at, id, version, sort_index, CASE WHEN size <= {SHARED_BYTES} THEN payload END"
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
