//! One way to reach SQLite, PostgreSQL and MySQL: pooled reads, and writes that share their commits.

mod batcher;
mod dialect;
mod error;
mod fair_queue;
mod health;
mod pool;
mod sql;
pub mod table;
mod writer;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use diesel::RunQueryDsl;

use diesel::sql_types::Integer;
use serde::Deserialize;

pub use batcher::Batcher;
use dialect::Access;
pub use dialect::{
    Cached, Column, ColumnKind, Connection, DatabaseUrl, Dialect, ExecuteCached, LONGEST_PREPARED_LIST,
    LoadNatively, Space, files,
};
pub use error::{DbError, StoreError};
use pool::Pool;
pub use sql::{Sql, SqlValue};
use writer::{Kind, Lock, Writer};

use crate::nonzero;

const LONG_TIMEOUT: Duration = Duration::from_secs(3600);
/// Enough to overlap round trips, few enough that commits are still shared.
const SERVER_LANES: usize = 4;

/// The `[database]` settings, which hold for each store that a process opens.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DatabaseSettings {
    /// Connections for reading.
    pub pool_size: std::num::NonZeroU16,
    /// Seconds that one read or write may take, queueing included, before it gives 503.
    pub timeout: std::num::NonZeroU16,
    /// With less left on a SQLite shard's disk, it takes no new data.
    pub min_free_bytes: u64,
    /// Lets tests reach the code that shares statements without a database server. No file sets it.
    #[serde(skip)]
    pub batch_on_sqlite: bool,
}

impl Default for DatabaseSettings {
    fn default() -> Self {
        Self {
            pool_size: nonzero!(4),
            timeout: nonzero!(5),
            min_free_bytes: 32 << 20,
            batch_on_sqlite: false,
        }
    }
}

impl DatabaseSettings {
    /// What a copy of a store leaves free on a disk, so that no shard there runs short by it.
    pub fn reserve_beside_copies(&self) -> u64 {
        self.min_free_bytes.saturating_mul(2)
    }
}

/// A handle to one database. It connects on first use, and replaces lost connections unseen.
#[derive(Clone)]
pub struct Database {
    pool: Arc<Pool>,
    writer: Arc<Writer>,
    /// Whether requests that arrive together share their statements.
    batches: bool,
    settings: DatabaseSettings,
}

impl Database {
    /// Must be called inside a Tokio runtime.
    pub fn new(url: DatabaseUrl, settings: DatabaseSettings) -> Self {
        Self::start(url, settings, |_| Ok(()), SERVER_LANES)
    }

    /// Like [`Database::new`], for a store that every node opens. It takes fewer of a server's connections.
    pub fn frugal(url: DatabaseUrl, settings: DatabaseSettings) -> Self {
        let pool_size = settings.pool_size.div_ceil(nonzero!(2));
        Self::start(url, DatabaseSettings { pool_size, ..settings }, |_| Ok(()), 1)
    }

    /// Like [`Database::new`], for a store whose writers all take one `lock`. It is taken once for
    /// each commit, however many writes share that.
    pub fn locked_by(url: DatabaseUrl, settings: DatabaseSettings, lock: Lock) -> Self {
        Self::start(url, settings, lock, SERVER_LANES)
    }

    fn start(url: DatabaseUrl, settings: DatabaseSettings, lock: Lock, lanes: usize) -> Self {
        let timeout = Duration::from_secs(settings.timeout.get().into());
        let batches = settings.batch_on_sqlite || !url.dialect().is_embedded();
        let pool = Arc::new(Pool::new(url, settings.pool_size.get().into(), timeout));
        Self { writer: Arc::new(Writer::start(&pool, lock, lanes)), pool, batches, settings }
    }

    pub fn url(&self) -> &DatabaseUrl {
        &self.pool.url
    }

    pub fn settings(&self) -> &DatabaseSettings {
        &self.settings
    }

    /// How many connections for reading are busy, and how many idle.
    pub fn pool_load(&self) -> (usize, usize) {
        self.pool.load()
    }

    /// How many connections [`Database::write`] has opened. A new one may lead to another copy of the database.
    pub fn writer_connections(&self) -> u64 {
        self.pool.writer_connections.load(Relaxed)
    }

    /// A number that rises after each write through this handle, other than [`Database::keep_up`].
    pub fn changes(&self) -> u64 {
        self.pool.changes.load(Relaxed)
    }

    /// How many of those writes' transactions the database has failed.
    pub fn failed_commits(&self) -> u64 {
        self.pool.failed_commits.load(Relaxed)
    }

    /// Runs a short, indexed query.
    ///
    /// On SQLite it runs on the calling thread: a WAL reader waits for no lock, and the query
    /// costs less than a hop to another thread would.
    pub async fn read<T, E>(&self, query: impl Query<T, E>) -> Result<T, E>
    where
        T: Send + 'static,
        E: StoreError,
    {
        if self.url().dialect().is_embedded() {
            self.pool.run_here(&query)
        } else {
            Box::pin(self.pool.run_on_thread(query)).await
        }
    }

    /// Runs longer reads on another thread. They all see the database at one moment.
    pub async fn snapshot<T, E>(&self, queries: impl Query<T, E>) -> Result<T, E>
    where
        T: Send + 'static,
        E: StoreError,
    {
        let in_transaction = move |conn: &mut Connection| {
            conn.begin_snapshot()?;
            let result = queries(conn);
            conn.rollback()?;
            result
        };
        self.pool.run_on_thread(in_transaction).await
    }

    /// Runs `change` atomically, and returns once it is durable. An `Err` undoes all that it did.
    ///
    /// Changes that wait together share one commit, and those with the same `key` run in the
    /// order they came. `change` is run again after a conflict, so it must only touch the
    /// database. On a database server others may commit meanwhile: it must lock what it relies on, by
    /// changing a row that they change too.
    pub async fn write<T, E>(&self, key: i64, change: impl Query<T, E>) -> Result<T, E>
    where
        T: Send + 'static,
        E: StoreError,
    {
        self.submit(key, change, Kind::Ordinary).await
    }

    /// Like [`Database::write`], for a change that is harmless when it comes late or twice. Once it has
    /// begun, it commits even if its caller has timed out, so a slow one does not fail on every try.
    pub async fn write_repeatable<T, E>(&self, key: i64, change: impl Query<T, E>) -> Result<T, E>
    where
        T: Send + 'static,
        E: StoreError,
    {
        self.submit(key, change, Kind::Repeatable).await
    }

    /// Like [`Database::write`], for what an idle server writes too. It does not count among the [`Database::changes`].
    pub async fn keep_up<T: Send + 'static, E: StoreError>(&self, change: impl Query<T, E>) -> Result<T, E> {
        self.submit(0, change, Kind::Upkeep).await
    }

    async fn submit<T: Send + 'static, E: StoreError>(
        &self,
        key: i64,
        change: impl Query<T, E>,
        kind: Kind,
    ) -> Result<T, E> {
        self.writer.submit(key, change, kind).await.inspect_err(|error| self.note_failure(error.as_db()))
    }

    /// Runs slow work, such as a migration, on a connection of its own and for up to an hour.
    pub async fn maintain<T, E>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<DbError> + Send + 'static,
    {
        let url = self.url().clone();
        let job = self.pool.on_thread(move || work(&mut Connection::open(&url)?));
        pool::within(LONG_TIMEOUT, job).await?
    }

    /// Like [`Database::snapshot`], on a connection of its own and for up to an hour.
    pub async fn long_snapshot<T, E>(&self, queries: impl Query<T, E>) -> Result<T, E>
    where
        T: Send + 'static,
        E: StoreError,
    {
        let url = self.url().clone();
        let read = move || {
            let mut conn = Connection::open_for(Access::Reading, &url)?;
            conn.begin_snapshot()?;
            queries(&mut conn)
        };
        pool::within(LONG_TIMEOUT, self.pool.on_thread(read)).await?
    }

    /// Like [`Database::write`], in a transaction of its own and for up to an hour. It is not retried.
    pub async fn long_write<T, E>(&self, change: impl Query<T, E>) -> Result<T, E>
    where
        T: Send + 'static,
        E: StoreError,
    {
        let pool = Arc::clone(&self.pool);
        let write = move || {
            let mut conn = Connection::open_for(Access::Writing, &pool.url)?;
            conn.begin_write(true).map_err(DbError::from)?;
            let outcome = change(&mut conn)?;
            let committed = conn.commit();
            pool.changes.fetch_add(1, Relaxed);
            pool.failed_commits.fetch_add(committed.is_err().into(), Relaxed);
            Ok(committed.map(|()| outcome)?)
        };
        pool::within(LONG_TIMEOUT, self.pool.on_thread(write)).await?
    }

    /// Whether the database answers.
    pub async fn ping(&self) -> Result<(), DbError> {
        let one = diesel::dsl::sql::<Integer>("1");
        self.read(move |conn| Ok(diesel::select(one.clone()).execute(conn).map(drop)?)).await
    }
}

/// Work on a connection that may run on another thread, and more than once.
pub trait Query<T, E>: Fn(&mut Connection) -> Result<T, E> + Send + 'static {}

impl<T, E, F: Fn(&mut Connection) -> Result<T, E> + Send + 'static> Query<T, E> for F {}
