//! A table whose columns are known only at run time, and whose rows are JSON.

mod filter;
mod paging;
mod row;

use std::ops::{Add, AddAssign};

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Untyped};
use serde_json::Value;

pub use filter::Filter;
pub use paging::{Cursor, Page};
use row::LoadedRow;
pub use row::Row;

use super::{Column, ColumnKind, Connection, Dialect, Sql};

/// Bounds on one `INSERT`, well under what any database takes.
const VALUES_IN_A_STATEMENT: usize = 2000;
const BYTES_IN_A_STATEMENT: usize = 1 << 20;
/// Every database takes this as a `LIMIT`.
const ALL_ROWS: u64 = i64::MAX as u64;

/// The values of a primary key, in its order.
pub type Key = Vec<Value>;

#[derive(Clone)]
pub struct Table {
    dialect: Dialect,
    name: String,
    columns: Vec<Field>,
    /// Indexes into `columns`.
    key: Vec<usize>,
}

#[derive(Clone)]
struct Field {
    name: String,
    kind: ColumnKind,
    /// The SQL that reads it.
    expression: String,
}

/// How many rows, and about how many bytes their values take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub rows: u64,
    pub bytes: u64,
}

impl Extent {
    /// Little enough that writing it keeps other writers waiting for only some milliseconds.
    pub const PAGE: Self = Self { rows: 256, bytes: 1 << 20 };
    /// For work that nobody waits for. In a large table each row changes pages of its own, so rows cost more than bytes.
    pub const BACKGROUND: Self = Self { rows: 64, ..Self::PAGE };

    pub fn is_within(self, limit: Self) -> bool {
        self.rows <= limit.rows && self.bytes <= limit.bytes
    }
}

impl Add for Extent {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, bytes: self.bytes + other.bytes }
    }
}

impl AddAssign for Extent {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Table {
    /// A column whose type differs between databases, such as a date, is read and written as text.
    pub fn new(dialect: Dialect, name: &str, columns: &[Column]) -> Self {
        let field = |column: &Column| Field {
            name: column.name.clone(),
            kind: column.kind().unwrap_or(ColumnKind::Text),
            expression: column.expression(dialect),
        };
        let mut key: Vec<usize> =
            (0..columns.len()).filter(|&index| columns[index].key_position.is_some()).collect();
        key.sort_by_key(|&index| columns[index].key_position);
        Self { dialect, name: name.to_owned(), columns: columns.iter().map(field).collect(), key }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|column| column.name.as_str())
    }

    /// 0 for a table without a primary key.
    pub fn key_length(&self) -> usize {
        self.key.len()
    }

    pub fn key_of(&self, row: &Row) -> Key {
        self.key_columns().map(|column| row.get(&column.name).cloned().unwrap_or_default()).collect()
    }

    /// In the order of their keys.
    pub fn select(&self, conn: &mut Connection, filter: &Filter) -> QueryResult<Vec<Row>> {
        self.select_first(conn, filter, ALL_ROWS)
    }

    pub fn count(&self, conn: &mut Connection, filter: &Filter) -> QueryResult<u64> {
        let query = filter.after(format!("SELECT COUNT(*) FROM {}", self.dialect.quoted(&self.name)));
        Ok(crate::on_backend!(conn, query.rows::<BigInt>().get_result::<i64>(conn))?.unsigned_abs())
    }

    /// The extent of the rows, or of the first `limit` of them.
    pub fn measure(&self, conn: &mut Connection, filter: &Filter, limit: Option<u64>) -> QueryResult<Extent> {
        let query = filter.after(format!(
            "SELECT COUNT(*), {} FROM (SELECT {} AS row_bytes FROM {}",
            self.dialect.as_integer("COALESCE(SUM(row_bytes), 0)"),
            self.size_of_row(),
            self.source()
        ));
        let query = query.push(" LIMIT ?) sizes").bind(limit.unwrap_or(ALL_ROWS) as i64);
        let (rows, bytes): (i64, i64) =
            crate::on_backend!(conn, query.rows::<(BigInt, BigInt)>().get_result(conn))?;
        Ok(Extent { rows: rows.unsigned_abs(), bytes: bytes.unsigned_abs() })
    }

    /// Gives the number of rows.
    pub fn delete(&self, conn: &mut Connection, filter: &Filter) -> QueryResult<usize> {
        filter.after(format!("{} {}", self.dialect.delete_from(&self.name), self.hint())).execute(conn)
    }

    /// The rows must have the same members. A column without one gets its default, and a member
    /// without a column is left out.
    pub fn insert(&self, conn: &mut Connection, mut rows: &[Row]) -> QueryResult<()> {
        let Some(first) = rows.first() else { return Ok(()) };
        let columns: Vec<_> = self.columns.iter().filter(|column| first.contains_key(&column.name)).collect();
        let names: Vec<_> = columns.iter().map(|column| self.dialect.quoted(&column.name)).collect();
        let head = format!("INSERT INTO {} ({}) VALUES ", self.dialect.quoted(&self.name), names.join(", "));
        while !rows.is_empty() {
            let mut bytes = 0;
            let fits = |row: &&Row| {
                let before = bytes;
                bytes += row::size(row);
                before < BYTES_IN_A_STATEMENT
            };
            let count = rows
                .iter()
                .take(VALUES_IN_A_STATEMENT.div_ceil(columns.len().max(1)))
                .take_while(fits)
                .count();
            let chunk;
            (chunk, rows) = rows.split_at(count);
            let values = chunk.iter().map(|row| {
                columns
                    .iter()
                    .map(|column| row::to_sql(row.get(&column.name).unwrap_or(&Value::Null), column.kind))
            });
            Sql::new(&head).push_rows(values).execute(conn)?;
        }
        Ok(())
    }

    fn key_columns(&self) -> impl Iterator<Item = &Field> {
        self.key.iter().map(|&index| &self.columns[index])
    }

    fn select_first(&self, conn: &mut Connection, filter: &Filter, limit: u64) -> QueryResult<Vec<Row>> {
        let rows = self.load(conn, self.columns.iter(), filter, limit)?;
        let names = || self.column_names().map(str::to_owned);
        Ok(rows.into_iter().map(|LoadedRow(values)| names().zip(values).collect()).collect())
    }

    /// The key and the size of each of the first rows.
    fn sizes(&self, conn: &mut Connection, filter: &Filter, limit: u64) -> QueryResult<Vec<(Key, u64)>> {
        let size = Field { name: String::new(), kind: ColumnKind::Integer, expression: self.size_of_row() };
        let split = |LoadedRow(mut values): LoadedRow| {
            let bytes = values.pop().and_then(|bytes| bytes.as_u64()).unwrap_or(0);
            (values, bytes)
        };
        Ok(self
            .load(conn, self.key_columns().chain([&size]), filter, limit)?
            .into_iter()
            .map(split)
            .collect())
    }

    fn load<'a>(
        &self,
        conn: &mut Connection,
        fields: impl Iterator<Item = &'a Field>,
        filter: &Filter,
        limit: u64,
    ) -> QueryResult<Vec<LoadedRow>> {
        let aliased = |(index, field): (usize, &Field)| {
            format!("{} AS {}", field.expression, row::alias(index, field.kind))
        };
        let list: Vec<String> = fields.enumerate().map(aliased).collect();
        let mut query = filter.after(format!("SELECT {} FROM {}", list.join(", "), self.source()));
        for (index, column) in self.key_columns().enumerate() {
            query = query
                .push(if index == 0 { " ORDER BY " } else { ", " })
                .push(&self.dialect.quoted(&column.name));
        }
        let query = query.push(" LIMIT ?").bind(limit as i64);
        crate::on_backend!(conn, query.rows::<Untyped>().load(conn))
    }

    fn source(&self) -> String {
        format!("{} {}", self.dialect.quoted(&self.name), self.hint())
    }

    /// With old statistics, MySQL may prefer another index and sort all that it finds there.
    fn hint(&self) -> &'static str {
        if self.key.is_empty() { "" } else { self.dialect.primary_key_hint() }
    }

    fn size_of_row(&self) -> String {
        let size = |column: &Field| match column.kind {
            ColumnKind::Boolean | ColumnKind::Integer | ColumnKind::Real => "8".to_owned(),
            ColumnKind::Text | ColumnKind::Bytes => {
                format!("COALESCE(OCTET_LENGTH({}), 0)", self.dialect.quoted(&column.name))
            }
        };
        self.dialect.as_integer(&self.columns.iter().map(size).collect::<Vec<_>>().join(" + "))
    }
}

#[cfg(test)]
mod tests {
    use diesel::connection::{Connection as _, SimpleConnection};
    use serde::Deserialize;
    use serde_json::json;

    use super::*;

    #[test]
    fn pages_are_bounded_and_give_each_row_of_a_prefix_once_in_order() {
        let mut conn = Connection::Sqlite(diesel::SqliteConnection::establish(":memory:").unwrap());
        conn.batch_execute(
            "CREATE TABLE t (body BLOB, b TEXT, a BIGINT, uid BIGINT, PRIMARY KEY (uid, a, b))",
        )
        .unwrap();
        let table = Table::new(conn.dialect(), "t", &conn.columns_of("t").unwrap());
        let row = |uid: i64, n: usize| {
            let body =
                "x".repeat(if n % 300 > 290 { [300_000, 300_000, 300_000, 2 << 20][n % 4] } else { 1 });
            Row::deserialize(json!({"uid": uid, "a": n / 700, "b": format!("{n:04}"), "body": body})).unwrap()
        };
        let own: Vec<Row> = (0..900).map(|n| row(2, n)).collect();
        table.insert(&mut conn, &[&own[..], &[row(1, 0), row(3, 0)]].concat()).unwrap();

        let (mut cursor, mut read) = (Cursor::default(), Vec::new());
        while let Some(page) = table.page(&mut conn, &[2.into()], &cursor).unwrap() {
            assert!(page.extent.is_within(Extent::PAGE) || page.keys.len() == 1);
            read.extend(table.rows_of(&mut conn, &page).unwrap());
            cursor = page.next;
        }
        assert!(read == own);

        let keys = [&own[1], &own[800], &own[1], &own[2]].map(|row| table.key_of(row));
        let found = table.with_keys(&keys).into_iter().map(|filter| table.count(&mut conn, &filter).unwrap());
        assert_eq!(found.collect::<Vec<_>>(), [2, 1]);
    }
}
