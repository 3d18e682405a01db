//! Diesel prepares each `UPDATE`, `IN` list, many-row insert and raw statement anew, because their
//! text may vary without bound. That doubles the round trips on MySQL, and the parsing on every
//! database. These keep the prepared statement, for callers who know that its shapes are few.
//!
//! This is the only file that uses `diesel::internal`. Diesel has no public way to ask for this, and
//! doing without it costs about a fifth of the increments a second on MariaDB.

use std::cell::OnceCell;

use diesel::backend::Backend;
use diesel::internal::derives::multiconnection::AstPassHelper;
use diesel::query_builder::{AstPass, Query, QueryBuilder, QueryFragment, QueryId};
use diesel::sqlite::Sqlite;
use diesel::{QueryResult, RunQueryDsl};

use super::Connection;
use super::native::{OnMysql, OnPostgres};

/// Statements with a longer list are not cached. Each length is a separate prepared statement, and MySQL
/// limits their number. For a long list, the cost of preparing is small for each row.
pub const LONGEST_PREPARED_LIST: usize = 32;

type BackendOf<Conn> = <Conn as diesel::Connection>::Backend;

pub trait ExecuteCached:
    QueryFragment<Sqlite> + QueryFragment<BackendOf<OnMysql>> + QueryFragment<BackendOf<OnPostgres>> + Sized
{
    /// Like `execute`, for a statement of a few fixed shapes.
    fn execute_cached(self, conn: &mut Connection) -> QueryResult<usize> {
        crate::on_backend!(conn, Cached::for_list(1, &self).execute(conn))
    }
}

impl<Q: QueryFragment<Sqlite> + QueryFragment<BackendOf<OnMysql>> + QueryFragment<BackendOf<OnPostgres>>>
    ExecuteCached for Q
{
}

/// Wraps a query so that Diesel caches its prepared statement. It passes on the SQL and the bound values,
/// and hides the query's "unsafe to cache" flag.
pub struct Cached<Q> {
    query: Q,
    sql: OnceCell<String>,
    keep: bool,
}

impl<Q> Cached<Q> {
    /// For a statement whose text depends only on the `length` of one list.
    pub fn for_list(length: usize, query: Q) -> Self {
        Self { query, sql: OnceCell::new(), keep: length <= LONGEST_PREPARED_LIST }
    }
}

impl<Q> QueryId for Cached<Q> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<Q: Query> Query for Cached<Q> {
    type SqlType = Q::SqlType;
}

impl<Q, C> RunQueryDsl<C> for Cached<Q> {}

impl<DB: Backend<QueryBuilder: Default>, Q: QueryFragment<DB>> QueryFragment<DB> for Cached<Q> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        // Diesel's own derive tells passes apart this way. It is why the dependency is pinned to a minor version.
        if !self.keep || pass.bind_collector().is_some() || pass.count_binds().is_some() {
            return self.query.walk_ast(pass);
        }
        let sql = match self.sql.get() {
            Some(sql) => sql,
            None => {
                let mut builder = DB::QueryBuilder::default();
                self.query.to_sql(&mut builder, pass.backend())?;
                self.sql.get_or_init(|| builder.finish())
            }
        };
        pass.push_sql(sql);
        Ok(())
    }
}

/// Inserts a `Vec` of rows in one statement.
#[macro_export]
macro_rules! insert_rows {
    ($conn:ident, $table:expr, $rows:ident) => {
        $crate::on_sqlite_or_server!(
            $conn,
            diesel::insert_into($table).values($rows).execute($conn),
            $crate::db::Cached::for_list($rows.len(), diesel::insert_into($table).values($rows))
                .execute($conn)
        )
    };
}
