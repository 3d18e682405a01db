//! Telling whether two shards hold the same rows of a user.

use diesel::QueryResult;
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::db::table::Cursor;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::user_data::table::Table;

#[derive(Serialize, Deserialize)]
pub(super) struct Checksum {
    pub table: String,
    pub rows: u64,
    columns: Vec<String>,
    /// The sum of the rows' digests. It does not depend on how a database sorts them.
    sum: u64,
}

impl Checksum {
    pub fn of(conn: &mut Connection, table: &Table, uid: Uid) -> QueryResult<Self> {
        let (mut cursor, mut columns, mut sum) = (Cursor::default(), Vec::new(), 0_u64);
        while let Some(page) = table.page(conn, uid, &cursor)? {
            for mut row in table.rows_of(conn, &page)? {
                row.sort_keys();
                if columns.is_empty() {
                    columns = row.keys().cloned().collect();
                }
                let digest = row.values().fold(Sha256::new(), add_value).finalize();
                sum = sum.wrapping_add(u64::from_be_bytes(std::array::from_fn(|index| digest[index])));
            }
            cursor = page.next;
        }
        Ok(Self { table: table.name().to_owned(), rows: table.count(conn, uid)?, columns, sum })
    }

    /// Two versions of an extension store other columns. Then only the number of rows can be compared.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.rows == other.rows && (self.columns != other.columns || self.sum == other.sum)
    }
}

/// Text is most of the data, and is taken as it is instead of as JSON.
fn add_value(digest: Sha256, value: &Value) -> Sha256 {
    match value {
        Value::String(text) => digest.chain_update(format!("{}:", text.len())).chain_update(text),
        other => digest.chain_update(format!("{other},")),
    }
}
