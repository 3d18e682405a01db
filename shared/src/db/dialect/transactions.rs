//! Beginning and ending transactions.

use diesel::QueryResult;
use diesel::connection::SimpleConnection;

use super::{Connection, Dialect, ExecuteCached};
use crate::db::{DbError, Sql};

/// Any number would do as the name of this lock. It is "eyri" in ASCII.
const POSTGRES_MIGRATION_LOCK: i32 = 0x65_79_72_69;

impl Connection {
    /// For a connection that was opened for writing. With `expects_errors`, the transaction can go on
    /// after a failed statement on PostgreSQL, as it always can on the others.
    #[cfg_attr(not(feature = "postgres"), allow(unused_variables))]
    pub(in crate::db) fn begin_write(&mut self, expects_errors: bool) -> QueryResult<()> {
        match self {
            // It takes its write lock at once, so that writers queue instead of failing halfway.
            Self::Sqlite(_) => Sql::new("BEGIN IMMEDIATE").execute(self).map(drop),
            #[cfg(feature = "mysql")]
            Self::Mysql(_) => Ok(()),
            #[cfg(feature = "postgres")]
            Self::Postgres(conn) => conn.begin_write(expects_errors),
        }
    }

    /// Whether the write that has just ended must be run again, in a transaction that expects errors.
    #[cfg_attr(not(feature = "postgres"), allow(unused_variables))]
    pub(in crate::db) fn met_unexpected_error(&self, has_succeeded: bool) -> bool {
        match self {
            Self::Sqlite(_) => false,
            #[cfg(feature = "mysql")]
            Self::Mysql(_) => false,
            #[cfg(feature = "postgres")]
            Self::Postgres(conn) => conn.has_gone_on_after_an_error(has_succeeded),
        }
    }

    /// Begins a transaction that only reads, and sees the database at one moment.
    pub fn begin_snapshot(&mut self) -> Result<(), DbError> {
        Ok(match self {
            Self::Sqlite(conn) => conn.batch_execute("BEGIN"),
            #[cfg(feature = "mysql")]
            Self::Mysql(conn) => conn.batch_execute(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; START TRANSACTION READ ONLY",
            ),
            #[cfg(feature = "postgres")]
            Self::Postgres(conn) => conn.begin_snapshot(),
        }?)
    }

    /// Begins a change of the schema, and waits for any other to end. MySQL can do neither.
    pub fn begin_migration(&mut self) -> QueryResult<()> {
        match self.dialect() {
            Dialect::Sqlite => self.batch_execute("BEGIN IMMEDIATE"),
            Dialect::Mysql => Ok(()),
            Dialect::Postgres => self.batch_execute(&format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = 0; \
                 SELECT pg_advisory_xact_lock({POSTGRES_MIGRATION_LOCK}, hashtext(current_schema()))"
            )),
        }
    }

    pub fn commit(&mut self) -> Result<(), DbError> {
        Ok(match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(conn) => conn.commit(),
            Self::Sqlite(_) => diesel::sql_query("COMMIT").execute_cached(self).map(drop),
            #[cfg(feature = "mysql")]
            Self::Mysql(_) => diesel::sql_query("COMMIT").execute_cached(self).map(drop),
        }?)
    }

    pub fn rollback(&mut self) -> Result<(), DbError> {
        Ok(match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(conn) => conn.rollback(),
            Self::Sqlite(conn) => conn.batch_execute("ROLLBACK"),
            #[cfg(feature = "mysql")]
            Self::Mysql(conn) => conn.batch_execute("ROLLBACK"),
        }?)
    }

    /// Marks the place that [`Connection::rollback_to_savepoint`] goes back to.
    pub(in crate::db) fn savepoint(&mut self) -> Result<(), DbError> {
        self.run_savepoint_command("SAVEPOINT job")
    }

    pub(in crate::db) fn rollback_to_savepoint(&mut self) -> Result<(), DbError> {
        self.run_savepoint_command("ROLLBACK TO SAVEPOINT job")
    }

    fn run_savepoint_command(&mut self, sql: &str) -> Result<(), DbError> {
        Ok(match self {
            #[cfg(feature = "postgres")]
            Self::Postgres(conn) => conn.run_savepoint_command(sql),
            Self::Sqlite(conn) => conn.batch_execute(sql),
            #[cfg(feature = "mysql")]
            Self::Mysql(conn) => conn.batch_execute(sql),
        }?)
    }
}
