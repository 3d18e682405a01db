//! Connections for reading.
//!
//! Diesel's r2d2 pool parks a thread for each waiter, pings before each query, and never gets a
//! slot back from a connection that has stalled. This one waits asynchronously, finds a dead
//! connection by using it, and abandons a stalled one.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::dialect::{SqliteLog, files};
use super::{Access, Connection, DatabaseUrl, DbError, Query, StoreError};
use crate::lock;

/// Threads that may be stuck on abandoned connections, beyond those in use. The bound keeps one
/// stalled database from taking all of the runtime's blocking threads.
const SPARE_THREADS: usize = 128;

/// Past this many waiting reads, the pool sheds load instead of letting them all time out.
const QUEUE_LENGTH: usize = 2048;

pub(super) struct Pool {
    pub url: DatabaseUrl,
    pub timeout: Duration,
    /// For a SQLite file.
    pub log: Option<Arc<SqliteLog>>,
    /// How many connections the writer has opened.
    pub writer_connections: AtomicU64,
    /// How many transactions have had a change that is no upkeep.
    pub changes: AtomicU64,
    pub failed_commits: AtomicU64,
    /// The last write that the disk refused.
    pub disk_fault: Mutex<Option<(Instant, DbError)>>,
    /// The SQLite file that was first opened.
    file: OnceLock<Option<u64>>,
    size: usize,
    idle: Mutex<Vec<Connection>>,
    slots: Semaphore,
    queue: Semaphore,
    threads: Arc<Semaphore>,
}

impl Pool {
    pub fn new(url: DatabaseUrl, size: usize, timeout: Duration) -> Self {
        let threads = Arc::new(Semaphore::new(size + SPARE_THREADS));
        Self {
            log: url.file().map(SqliteLog::of),
            writer_connections: AtomicU64::new(0),
            changes: AtomicU64::new(0),
            failed_commits: AtomicU64::new(0),
            disk_fault: Mutex::default(),
            file: OnceLock::new(),
            url,
            timeout,
            size,
            idle: Mutex::default(),
            slots: Semaphore::new(size),
            queue: Semaphore::new(size + QUEUE_LENGTH),
            threads,
        }
    }

    /// The connections that are in use on other threads, and those that are idle.
    pub fn load(&self) -> (usize, usize) {
        (self.size - self.slots.available_permits(), lock(&self.idle).len())
    }

    pub fn connect(&self, access: Access) -> Result<Connection, DbError> {
        self.check_file()?;
        let conn = Connection::open_for(access, &self.url)?;
        self.file.get_or_init(|| files::identity(&self.url));
        Ok(conn)
    }

    /// SQLite goes on writing to a file that has lost its name, and all of that is gone at the next start.
    pub fn check_file(&self) -> Result<(), DbError> {
        match self.file.get() {
            Some(first) if *first != files::identity(&self.url) => Err(DbError::Unavailable(format!(
                "{} was deleted or replaced while in use; restore it if need be, and restart the server",
                self.url
            ))),
            _ => Ok(()),
        }
    }

    pub fn run_here<T, E: StoreError>(&self, query: &impl Query<T, E>) -> Result<T, E> {
        let idle = lock(&self.idle).pop();
        if let Some(conn) = idle {
            let result = self.run_on(conn, query);
            if !lost_connection(&result) {
                return result;
            }
            // What ended this connection has most likely ended the others.
            drop(std::mem::take(&mut *lock(&self.idle)));
        }
        self.run_on(self.connect(Access::Reading)?, query)
    }

    pub async fn run_on_thread<T: Send + 'static, E: StoreError>(
        self: &Arc<Self>,
        query: impl Query<T, E>,
    ) -> Result<T, E> {
        let pool = Arc::clone(self);
        let job = async {
            let _place = self.queue.try_acquire().map_err(|_| DbError::Busy)?;
            let _slot = self.slots.acquire().await;
            self.on_thread(move || pool.run_here(&query)).await
        };
        within(self.timeout, job).await?
    }

    pub async fn on_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DbError> {
        let thread = Arc::clone(&self.threads).try_acquire_owned().map_err(|_| DbError::Busy)?;
        let job = tokio::task::spawn_blocking(move || {
            let _thread = thread;
            work()
        });
        job.await.map_err(|error| DbError::Unexpected(error.to_string()))
    }

    fn run_on<T, E: StoreError>(&self, mut conn: Connection, query: &impl Query<T, E>) -> Result<T, E> {
        let result = query(&mut conn);
        if !lost_connection(&result) {
            lock(&self.idle).push(conn);
        }
        result
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    job: impl Future<Output = Result<T, DbError>>,
) -> Result<T, DbError> {
    tokio::time::timeout(limit, job).await.unwrap_or(Err(DbError::Busy))
}

/// Any database error counts as a lost connection, because a connection that is cut while rows arrive
/// reports only that the rows are unreadable.
fn lost_connection<T, E: StoreError>(result: &Result<T, E>) -> bool {
    result.as_ref().is_err_and(|error| error.as_db().is_some())
}
