//! Group commit: the writes that arrive during one commit share the next.
//!
//! Writes queue in lanes, each with one connection. SQLite has one lane, as it has one write lock.
//! A lane takes its users in turn.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, oneshot};

use super::fair_queue::FairQueue;
use super::pool::{self, Pool};
use super::{Access, Connection, DbError, Query, StoreError};
use crate::lock;

/// Past this many waiting writes, shared among the lanes, load is shed.
const QUEUE_LENGTH: usize = 2048;
const GROUP_LENGTH: usize = 128;
const MAX_ATTEMPTS: u32 = 8;
/// How long one thread goes on starting groups.
const TURN: Duration = Duration::from_millis(100);
/// How much of one transaction a user's writes may take while others wait.
const USERS_SHARE: Duration = Duration::from_millis(5);
/// A lane without work for this long tidies its SQLite file.
const IDLE: Duration = Duration::from_millis(500);

type Queue = Mutex<FairQueue<Box<dyn Job>>>;

/// Runs at the start of each transaction.
pub(super) type Lock = fn(&mut Connection) -> Result<(), DbError>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Ordinary,
    /// It commits even after its caller has timed out.
    Repeatable,
    /// It is not counted as a change.
    Upkeep,
}

pub(super) struct Writer {
    lanes: Vec<Arc<Lane>>,
    timeout: Duration,
}

impl Writer {
    pub fn start(pool: &Arc<Pool>, lock: Lock, lanes: usize) -> Self {
        let count = if pool.url.dialect().is_embedded() { 1 } else { lanes };
        let start_lane = |_| {
            let queue = FairQueue::new(QUEUE_LENGTH / count).into();
            let lane = Arc::new(Lane { pool: Arc::clone(pool), lock, queue, wake: Notify::new() });
            tokio::spawn(Lane::run(Arc::downgrade(&lane)));
            lane
        };
        Self { lanes: (0..count).map(start_lane).collect(), timeout: pool.timeout }
    }

    pub async fn submit<T: Send + 'static, E: StoreError>(
        &self,
        key: i64,
        change: impl Query<T, E>,
        kind: Kind,
    ) -> Result<T, E> {
        let (reply, outcome) = oneshot::channel();
        let lane = &self.lanes[key.unsigned_abs() as usize % self.lanes.len()];
        let deadline = (kind != Kind::Repeatable).then(|| Instant::now() + self.timeout);
        let job = Write { key, kind, change, result: None, reply, deadline };
        lock(&lane.queue).push(key, Box::new(job));
        lane.wake.notify_one();
        pool::within(self.timeout, async { outcome.await.map_err(|_| DbError::Busy) }).await?
    }
}

struct Lane {
    pool: Arc<Pool>,
    lock: Lock,
    /// Shared with the thread whose turn it is.
    queue: Queue,
    wake: Notify,
}

impl Lane {
    async fn run(lane: Weak<Self>) {
        let mut conn = None;
        while let Some(lane) = lane.upgrade() {
            let (jobs, pool) = (lane.next_group(), Arc::clone(&lane.pool));
            if jobs.is_empty() {
                let is_woken = tokio::time::timeout(IDLE, lane.wake.notified()).await.is_ok();
                if is_woken || conn.is_none() || pool.log.as_ref().is_none_or(|log| log.is_empty()) {
                    continue;
                }
            }
            let idle = conn.take();
            let turn =
                pool.on_thread(
                    move || if jobs.is_empty() { lane.tidy(idle) } else { lane.take_turn(jobs, idle) },
                );
            // If a group stalls, stop waiting for its thread. The next group opens a new connection.
            conn = pool::within(pool.timeout + TURN, turn).await.ok().flatten();
        }
    }

    fn next_group(&self) -> Vec<Box<dyn Job>> {
        let mut queue = lock(&self.queue);
        std::iter::from_fn(|| queue.pop()).take(GROUP_LENGTH).collect()
    }

    fn tidy(&self, mut conn: Option<Connection>) -> Option<Connection> {
        if let Some((log, conn)) = self.pool.log.as_ref().zip(conn.as_mut()) {
            // What fails now is tried again at the next idle moment.
            let _ = log.tidy(conn);
        }
        conn
    }

    /// Commits `jobs`, and then what has queued up meanwhile, since going back to the runtime between
    /// two commits would leave the database idle. Gives the connection back unless it failed.
    fn take_turn(&self, mut jobs: Vec<Box<dyn Job>>, mut conn: Option<Connection>) -> Option<Connection> {
        let turn_ends = Instant::now() + TURN;
        while !jobs.is_empty() {
            // With one lock order, groups in different processes do not deadlock.
            jobs.sort_by_key(|job| job.key());
            let mut group = Group { jobs, lock: self.lock, conn };
            let outcome = group.commit(&self.pool, &self.queue);
            if group.jobs.iter().any(|job| job.kind() != Kind::Upkeep) {
                self.pool.changes.fetch_add(1, Relaxed);
                self.pool.failed_commits.fetch_add(outcome.is_err().into(), Relaxed);
            }
            group.jobs.into_iter().for_each(|job| job.finish(outcome.clone()));
            conn = group.conn.filter(|_| outcome.is_ok());
            if conn.is_none() || Instant::now() > turn_ends {
                break;
            }
            jobs = self.next_group();
        }
        conn
    }
}

struct Group {
    jobs: Vec<Box<dyn Job>>,
    lock: Lock,
    conn: Option<Connection>,
}

/// Why a transaction stopped short of its commit.
enum Stop {
    /// A job failed, and there was no savepoint to undo it alone.
    Job(Option<DbError>),
    Database(DbError),
    /// A job's caller has been told 503, and may have written something newer since.
    Late,
    /// A job went on after a failed statement, which this transaction was not ready for.
    UnexpectedError,
}

/// What a transaction does so that it can go on after a failure. Both cost round trips, so each is
/// turned on only once a transaction has needed it.
#[derive(Clone, Copy, Default)]
struct Precautions {
    undoes_jobs: bool,
    undoes_statements: bool,
}

impl Group {
    /// On `Ok`, each job's own result is final and durable.
    fn commit(&mut self, pool: &Pool, queue: &Queue) -> Result<(), DbError> {
        let mut precautions = Precautions::default();
        let mut attempt = 0;
        loop {
            attempt += 1;
            self.jobs.retain(|job| job.is_awaited() && !job.is_late());
            if self.jobs.is_empty() {
                return Ok(());
            }
            pool.check_file()?;
            let reused = self.conn.is_some();
            let conn = match &mut self.conn {
                Some(conn) => conn,
                none => {
                    pool.writer_connections.fetch_add(1, Relaxed);
                    none.insert(pool.connect(Access::Writing)?)
                }
            };
            let last = attempt >= MAX_ATTEMPTS;
            let stop = match run_jobs(conn, self.lock, &mut self.jobs, queue, precautions, last) {
                Ok(()) if self.jobs.iter().any(|job| job.is_late()) => Stop::Late,
                Ok(()) => match conn.commit() {
                    Err(conflict @ DbError::Conflict(_)) => Stop::Database(conflict),
                    // After any other failure the outcome is unknown, so a retry could double it.
                    outcome => return outcome,
                },
                Err(stop) => stop,
            };
            let rolled_back = conn.rollback();
            match (stop, rolled_back) {
                (Stop::Late, Ok(())) => {}
                (Stop::Job(_), Ok(())) if self.jobs.len() == 1 => return Ok(()),
                (Stop::Job(_), Ok(())) => precautions.undoes_jobs = true,
                (Stop::UnexpectedError, Ok(())) if !precautions.undoes_statements => {
                    precautions.undoes_statements = true
                }
                (Stop::UnexpectedError, Ok(())) => {
                    return Err(DbError::unexpected("a failed statement could not be undone"));
                }
                (Stop::Database(DbError::Conflict(_)), Ok(())) if !last => {
                    std::thread::sleep(Duration::from_micros(rand::random_range(0..500 << attempt)));
                }
                // The connection had died while it was idle.
                (_, Err(_)) if reused && !last => self.conn = None,
                (Stop::Database(error) | Stop::Job(Some(error)), _)
                | (Stop::Job(None) | Stop::Late | Stop::UnexpectedError, Err(error)) => {
                    return Err(error);
                }
            }
        }
    }
}

fn run_jobs(
    conn: &mut Connection,
    lock: Lock,
    jobs: &mut Vec<Box<dyn Job>>,
    queue: &Queue,
    precautions: Precautions,
    last_attempt: bool,
) -> Result<(), Stop> {
    conn.begin_write(precautions.undoes_statements)
        .map_err(DbError::from)
        .and_then(|()| lock(conn))
        .map_err(Stop::Database)?;
    let is_shared = jobs.first().map(|job| job.key()) != jobs.last().map(|job| job.key());
    let (mut next, mut since) = (0, Instant::now());
    while let Some(key) = jobs.get(next).map(|job| job.key()) {
        if next == 0 || jobs[next - 1].key() != key {
            since = Instant::now();
        } else if since.elapsed() > USERS_SHARE && (is_shared || crate::lock(queue).has_others_than(key)) {
            let end = jobs.partition_point(|job| job.key() <= key);
            let mut queue = crate::lock(queue);
            jobs.drain(next..end).rev().for_each(|job| queue.put_back(key, job));
            continue;
        }
        let job = &mut jobs[next];
        next += 1;
        if precautions.undoes_jobs {
            conn.savepoint().map_err(Stop::Database)?;
        }
        let outcome = job.run(conn);
        if conn.met_unexpected_error(outcome.is_ok()) {
            return Err(Stop::UnexpectedError);
        }
        match outcome {
            Ok(()) => {}
            Err(Some(conflict @ DbError::Conflict(_))) if !last_attempt => {
                return Err(Stop::Database(conflict));
            }
            Err(_) if precautions.undoes_jobs => conn.rollback_to_savepoint().map_err(Stop::Database)?,
            Err(error) => return Err(Stop::Job(error)),
        }
    }
    Ok(())
}

/// A [`Write`] with its types erased.
trait Job: Send {
    fn key(&self) -> i64;
    fn kind(&self) -> Kind;
    /// A repeatable write that has begun is finished even if its caller has gone.
    fn is_awaited(&self) -> bool;
    fn is_late(&self) -> bool;
    /// Runs the change and keeps its result. The error is `None` for a refusal of the job's own.
    fn run(&mut self, conn: &mut Connection) -> Result<(), Option<DbError>>;
    fn finish(self: Box<Self>, commit: Result<(), DbError>);
}

struct Write<F, T, E> {
    key: i64,
    kind: Kind,
    change: F,
    result: Option<Result<T, E>>,
    reply: oneshot::Sender<Result<T, E>>,
    deadline: Option<Instant>,
}

impl<F: Query<T, E>, T: Send, E: StoreError> Job for Write<F, T, E> {
    fn key(&self) -> i64 {
        self.key
    }

    fn kind(&self) -> Kind {
        self.kind
    }

    fn is_awaited(&self) -> bool {
        !self.reply.is_closed() || (self.deadline.is_none() && self.result.is_some())
    }

    fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    fn run(&mut self, conn: &mut Connection) -> Result<(), Option<DbError>> {
        // A panic fails this write alone, and not the others that share its commit.
        let outcome = catch_unwind(AssertUnwindSafe(|| (self.change)(conn)));
        let result = self
            .result
            .insert(outcome.unwrap_or_else(|_| Err(DbError::unexpected("a write panicked").into())));
        result.as_ref().map(drop).map_err(|error| error.as_db().cloned())
    }

    fn finish(self: Box<Self>, commit: Result<(), DbError>) {
        let Self { result, reply, .. } = *self;
        let result = commit.map_or_else(|error| Some(Err(error.into())), |()| result);
        if let Some(result) = result {
            // The caller may have gone.
            let _ = reply.send(result);
        }
    }
}
