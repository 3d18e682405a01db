//! Diesel's connection to PostgreSQL, made to behave as those to SQLite and MySQL do.
//!
//! Text may be compared with bytes (see [`Statement`]), and a write may go on after a statement has failed.
//! On PostgreSQL an error ends the whole transaction, and a later `COMMIT` undoes it and reports success.
//! A savepoint around each statement prevents that, but triples the round trips. So this connection
//! notices a write that goes on after an error, and the writer then runs it again with savepoints.

use std::any::Any;

use diesel::connection::{
    AnsiTransactionManager, CacheSize, Connection, ConnectionSealed, Instrumentation, LoadConnection,
    MultiConnectionHelper, SimpleConnection,
};
use diesel::expression::QueryMetadata;
use diesel::migration::MigrationConnection;
use diesel::pg::Pg;
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel::result::{DatabaseErrorKind, Error};
use diesel::sql_types::TypeMetadata;
use diesel::{ConnectionError, ConnectionResult, PgConnection, QueryResult};

use super::statement::Statement;

pub struct PostgresConnection {
    inner: PgConnection,
    /// The statements that begin a write.
    begin: String,
    /// Set if it must not write, and has no session of its own in which to tell the server so.
    guards_reads: bool,
    transaction: Transaction,
}

#[derive(Clone, Copy, PartialEq)]
enum Transaction {
    None,
    Snapshot,
    Write {
        undoes_failed_statements: bool,
    },
    /// A statement of a write has failed, and the server takes no other until a rollback.
    Failed {
        undoes_failed_statements: bool,
        has_gone_on: bool,
    },
}

impl PostgresConnection {
    pub(super) fn new(inner: PgConnection, begin: String, guards_reads: bool) -> Self {
        Self { inner, begin, guards_reads, transaction: Transaction::None }
    }

    pub(in crate::db) fn begin_write(&mut self, undoes_failed_statements: bool) -> QueryResult<()> {
        self.transaction = Transaction::Write { undoes_failed_statements };
        self.inner.batch_execute(&self.begin)
    }

    pub(in crate::db) fn begin_snapshot(&mut self) -> QueryResult<()> {
        self.transaction = Transaction::Snapshot;
        self.inner.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
    }

    pub(in crate::db) fn commit(&mut self) -> QueryResult<()> {
        if let Transaction::Failed { .. } = self.transaction {
            self.rollback()?;
            let cause = "a statement failed, so PostgreSQL undid its whole transaction";
            return Err(Error::DatabaseError(DatabaseErrorKind::Unknown, Box::new(cause.to_owned())));
        }
        self.transaction = Transaction::None;
        self.inner.batch_execute("COMMIT")
    }

    pub(in crate::db) fn rollback(&mut self) -> QueryResult<()> {
        self.transaction = Transaction::None;
        self.inner.batch_execute("ROLLBACK")
    }

    /// Runs `SAVEPOINT` or `ROLLBACK TO SAVEPOINT`. If either succeeds, the transaction can go on.
    pub(in crate::db) fn run_savepoint_command(&mut self, sql: &str) -> QueryResult<()> {
        self.inner.batch_execute(sql)?;
        if let Transaction::Failed { undoes_failed_statements, .. } = self.transaction {
            self.transaction = Transaction::Write { undoes_failed_statements };
        }
        Ok(())
    }

    /// Whether a write that has just ended took no notice of a failed statement, or tried another after it.
    pub(in crate::db) fn has_gone_on_after_an_error(&self, has_succeeded: bool) -> bool {
        matches!(self.transaction, Transaction::Failed { has_gone_on, .. } if has_gone_on || has_succeeded)
    }

    fn run<T>(
        &mut self,
        may_write: bool,
        statement: impl FnOnce(&mut PgConnection) -> QueryResult<T>,
    ) -> QueryResult<T> {
        let inner = &mut self.inner;
        match self.transaction {
            Transaction::None if self.guards_reads && may_write => {
                inner.batch_execute("BEGIN READ ONLY")?;
                let outcome = statement(inner);
                inner.batch_execute("ROLLBACK").and(outcome)
            }
            Transaction::None | Transaction::Snapshot => statement(inner),
            Transaction::Write { undoes_failed_statements } => {
                // It stays so if anything below fails.
                self.transaction = Transaction::Failed { undoes_failed_statements, has_gone_on: false };
                let outcome = if undoes_failed_statements {
                    inner.batch_execute("SAVEPOINT statement")?;
                    let outcome = statement(inner);
                    let undo = if outcome.is_err() { "ROLLBACK TO statement; " } else { "" };
                    inner.batch_execute(&format!("{undo}RELEASE statement"))?;
                    outcome
                } else {
                    Ok(statement(inner)?)
                };
                self.transaction = Transaction::Write { undoes_failed_statements };
                outcome
            }
            Transaction::Failed { undoes_failed_statements, .. } => {
                self.transaction = Transaction::Failed { undoes_failed_statements, has_gone_on: true };
                statement(inner)
            }
        }
    }

    fn execute_statement(&mut self, query: &dyn QueryFragment<Pg>) -> QueryResult<usize> {
        let statement = Statement::of(query, &mut self.inner)?;
        self.run(may_write(statement.sql()), |inner| inner.execute_returning_count(&statement.into_query()))
    }

    fn load_statement(&mut self, query: &dyn QueryFragment<Pg>) -> QueryResult<Rows> {
        let statement = Statement::of(query, &mut self.inner)?;
        self.run(may_write(statement.sql()), |inner| {
            <PgConnection as LoadConnection>::load(inner, statement.into_query())
        })
    }
}

fn may_write(sql: &str) -> bool {
    !sql.starts_with("SELECT")
}

/// They have all arrived, and borrow nothing.
type Rows = <PgConnection as LoadConnection>::Cursor<'static, 'static>;

impl SimpleConnection for PostgresConnection {
    fn batch_execute(&mut self, sql: &str) -> QueryResult<()> {
        self.run(true, |inner| inner.batch_execute(sql))
    }
}

impl ConnectionSealed for PostgresConnection {}

impl Connection for PostgresConnection {
    type Backend = Pg;
    type TransactionManager = AnsiTransactionManager;

    fn establish(_: &str) -> ConnectionResult<Self> {
        Err(ConnectionError::InvalidConnectionUrl("PostgreSQL is opened with `Connection::open`".to_owned()))
    }

    fn execute_returning_count<T: QueryFragment<Pg> + QueryId>(&mut self, source: &T) -> QueryResult<usize> {
        self.execute_statement(source)
    }

    fn transaction_state(&mut self) -> &mut AnsiTransactionManager {
        self.inner.transaction_state()
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        self.inner.instrumentation()
    }

    fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
        self.inner.set_instrumentation(instrumentation);
    }

    fn set_prepared_statement_cache_size(&mut self, size: CacheSize) {
        self.inner.set_prepared_statement_cache_size(size);
    }
}

impl LoadConnection for PostgresConnection {
    type Cursor<'conn, 'query> = Rows;
    type Row<'conn, 'query> = <PgConnection as LoadConnection>::Row<'static, 'static>;

    fn load<'conn, 'query, T>(&'conn mut self, source: T) -> QueryResult<Rows>
    where
        T: Query + QueryFragment<Pg> + QueryId + 'query,
        Pg: QueryMetadata<T::SqlType>,
    {
        self.load_statement(&source)
    }
}

impl MultiConnectionHelper for PostgresConnection {
    fn to_any<'a>(lookup: &mut <Pg as TypeMetadata>::MetadataLookup) -> &mut (dyn Any + 'a) {
        PgConnection::to_any(lookup)
    }

    fn from_any(lookup: &mut dyn Any) -> Option<&mut <Pg as TypeMetadata>::MetadataLookup> {
        PgConnection::from_any(lookup)
    }
}

impl MigrationConnection for PostgresConnection {
    fn setup(&mut self) -> QueryResult<usize> {
        self.inner.setup()
    }
}
