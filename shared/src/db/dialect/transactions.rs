//! Beginning and ending transactions.

use diesel::QueryResult;
use diesel::connection::SimpleConnection;

use super::{Connection, Dialect, ExecuteCached};
use crate::db::DbError;

impl Connection {
    /// For a connection that was opened for writing.
    pub(in crate::db) fn begin_write(&mut self) -> Result<(), DbError> {
        match self {
            // It takes its write lock at once, so that writers queue instead of failing halfway.
            Self::Sqlite(conn) => Ok(conn.batch_execute("BEGIN IMMEDIATE")?),
            #[cfg(feature = "mysql")]
            Self::Mysql(_) => Ok(()),
        }
    }

    /// Begins a transaction that only reads, and sees the database at one moment.
    pub fn begin_snapshot(&mut self) -> Result<(), DbError> {
        Ok(self.batch_execute(match self.dialect() {
            Dialect::Sqlite => "BEGIN",
            Dialect::Mysql => "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION READ ONLY",
        })?)
    }

    /// Begins a change of the schema, and waits for any other to end. MySQL can do neither.
    pub fn begin_migration(&mut self) -> QueryResult<()> {
        match self.dialect() {
            Dialect::Sqlite => self.batch_execute("BEGIN IMMEDIATE"),
            Dialect::Mysql => Ok(()),
        }
    }

    pub fn commit(&mut self) -> Result<(), DbError> {
        Ok(diesel::sql_query("COMMIT").execute_cached(self).map(drop)?)
    }

    pub fn rollback(&mut self) -> Result<(), DbError> {
        Ok(self.batch_execute("ROLLBACK")?)
    }

    /// Marks the place that [`Connection::rollback_to_savepoint`] goes back to.
    pub(in crate::db) fn savepoint(&mut self) -> Result<(), DbError> {
        Ok(self.batch_execute("SAVEPOINT job")?)
    }

    pub(in crate::db) fn rollback_to_savepoint(&mut self) -> Result<(), DbError> {
        Ok(self.batch_execute("ROLLBACK TO SAVEPOINT job")?)
    }
}
