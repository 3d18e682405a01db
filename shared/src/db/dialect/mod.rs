//! What differs between the kinds of database.

mod activity;
mod audit;
mod cached;
mod checkpoint;
mod columns;
mod connection;
pub mod files;
mod ids;
mod location;
mod mysql;
mod native;
mod postgres;
mod space;
mod sqlite;
mod sqlite_log;
mod syntax;
mod transactions;

pub use cached::{Cached, ExecuteCached, LONGEST_PREPARED_LIST};
pub use columns::{Column, ColumnKind};
pub(super) use connection::Access;
pub use connection::Connection;
pub use location::DatabaseUrl;
pub use native::LoadNatively;
pub use space::Space;
pub(super) use sqlite_log::SqliteLog;

/// A kind of database. Match on it without a wildcard, so that the compiler finds each place that a new kind affects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    /// MariaDB too.
    Mysql,
    Postgres,
}

impl Dialect {
    /// Whether it runs inside this process. Then a query costs no round trip, and a write locks the whole database.
    pub fn is_embedded(self) -> bool {
        match self {
            Self::Sqlite => true,
            Self::Mysql | Self::Postgres => false,
        }
    }
}
