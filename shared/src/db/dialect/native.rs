//! Running a query on a database's own connection type. It is for hot queries: through [`Connection`],
//! Diesel writes a query's SQL anew each time it runs.

use diesel::query_dsl::LoadQuery;
use diesel::{QueryResult, SqliteConnection};

use super::Connection;

/// Compiles `$query` for each backend, with `$conn` as that backend's own connection.
#[macro_export]
macro_rules! on_backend {
    ($conn:ident, $query:expr) => {
        $crate::on_sqlite_or_server!($conn, $query, $query)
    };
}

/// Like [`on_backend!`], with one query for SQLite and another for every database server.
#[macro_export]
macro_rules! on_sqlite_or_server {
    ($conn:ident, $sqlite:expr, $server:expr $(, $variant:ident)+) => {
        match &mut *$conn {
            $crate::db::Connection::Sqlite($conn) => $sqlite,
            $($crate::db::Connection::$variant($conn) => $server,)+
        }
    };
    ($conn:ident, $sqlite:expr, $server:expr) => {
        $crate::with_servers_of_this_build!($conn, $sqlite, $server)
    };
}

// A `cfg` inside a macro would test the features of the crate that calls it, so each build has its own macro.
#[cfg(not(any(feature = "mysql", feature = "postgres")))]
#[doc(hidden)]
#[macro_export]
macro_rules! with_servers_of_this_build {
    ($conn:ident, $sqlite:expr, $server:expr) => {
        match &mut *$conn {
            $crate::db::Connection::Sqlite($conn) => $sqlite,
        }
    };
}

#[cfg(all(feature = "mysql", not(feature = "postgres")))]
#[doc(hidden)]
#[macro_export]
macro_rules! with_servers_of_this_build {
    ($($arguments:tt)*) => { $crate::on_sqlite_or_server!($($arguments)*, Mysql) };
}

#[cfg(all(feature = "postgres", not(feature = "mysql")))]
#[doc(hidden)]
#[macro_export]
macro_rules! with_servers_of_this_build {
    ($($arguments:tt)*) => { $crate::on_sqlite_or_server!($($arguments)*, Postgres) };
}

#[cfg(all(feature = "mysql", feature = "postgres"))]
#[doc(hidden)]
#[macro_export]
macro_rules! with_servers_of_this_build {
    ($($arguments:tt)*) => { $crate::on_sqlite_or_server!($($arguments)*, Mysql, Postgres) };
}

// A build without a server repeats SQLite in its place, so that trait bounds need no `cfg`.
#[cfg(feature = "mysql")]
pub(super) type OnMysql = diesel::MysqlConnection;
#[cfg(not(feature = "mysql"))]
pub(super) type OnMysql = SqliteConnection;
#[cfg(feature = "postgres")]
pub(super) type OnPostgres = super::postgres::PostgresConnection;
#[cfg(not(feature = "postgres"))]
pub(super) type OnPostgres = SqliteConnection;

/// What [`on_backend!`] does, for code that is generic over its query.
pub trait LoadNatively<Row> {
    fn load_natively(self, conn: &mut Connection) -> QueryResult<Vec<Row>>;
}

impl<Row, Q> LoadNatively<Row> for Q
where
    Q: LoadQuery<'static, SqliteConnection, Row>
        + LoadQuery<'static, OnMysql, Row>
        + LoadQuery<'static, OnPostgres, Row>,
{
    fn load_natively(self, conn: &mut Connection) -> QueryResult<Vec<Row>> {
        on_backend!(conn, diesel::RunQueryDsl::load(self, conn))
    }
}
