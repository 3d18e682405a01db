//! Going through a table in the order of its keys, in pages of bounded size.

use diesel::QueryResult;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Extent, Filter, Key, Row, Table};
use crate::db::Connection;

/// The first page is short, since MySQL has to read a row to tell its size.
const FEWEST_ROWS: u64 = 4;

/// Where a page starts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    after: Option<Key>,
    /// How many rows to try for. It follows the size of the rows so far.
    rows: u64,
}

impl Cursor {
    /// The same place, for a page of no more than `rows`.
    pub fn limited_to(&self, rows: u64) -> Self {
        Self { after: self.after.clone(), rows: self.rows.min(rows) }
    }
}

pub struct Page {
    pub keys: Vec<Key>,
    pub extent: Extent,
    pub next: Cursor,
    filter: Filter,
}

impl Table {
    /// The next page of the rows whose key starts with `prefix`. It is within [`Extent::PAGE`], unless
    /// it is one row that is larger by itself. The table must have a primary key.
    pub fn page(
        &self,
        conn: &mut Connection,
        prefix: &[Value],
        cursor: &Cursor,
    ) -> QueryResult<Option<Page>> {
        let limit = cursor.rows.clamp(FEWEST_ROWS, Extent::PAGE.rows);
        // No one way to write `(a, b) > (?, ?)` uses the index on every database, so the last column is tried first.
        let filters: Vec<Filter> = match &cursor.after {
            None => vec![self.starting_with(prefix)],
            Some(key) => {
                (prefix.len()..key.len()).rev().filter_map(|depth| self.beyond(key, depth)).collect()
            }
        };
        for filter in filters {
            let (mut keys, mut extent, mut rows) = (Vec::new(), Extent::default(), limit * 2);
            for (key, bytes) in self.sizes(conn, &filter, limit)? {
                let with_row = extent + Extent { rows: 1, bytes };
                if !keys.is_empty() && !with_row.is_within(Extent::PAGE) {
                    rows = with_row.rows;
                    break;
                }
                keys.push(key);
                extent = with_row;
            }
            if let Some(last) = keys.last() {
                let next = Cursor { after: Some(last.clone()), rows };
                return Ok(Some(Page { keys, extent, next, filter }));
            }
        }
        Ok(None)
    }

    /// The rows of a page that was found in the same snapshot.
    pub fn rows_of(&self, conn: &mut Connection, page: &Page) -> QueryResult<Vec<Row>> {
        self.select_first(conn, &page.filter, page.extent.rows)
    }
}
