//! The commons in a process that has its database.

use std::collections::HashMap;
use std::sync::{Arc, Once};
use std::time::Duration;

use diesel::RunQueryDsl;
use diesel::sql_types::{BigInt, Text};
use eyrie_migrations::{History, MigrationError, StoreKind};
use eyrie_shared::commons::Tie;
use eyrie_shared::db::{
    Connection, Database, DatabaseSettings, DatabaseUrl, DbError, Query, Sql, StoreError,
};
use eyrie_shared::http::ApiError;
use eyrie_shared::{Clock, Tasks, Uid};
use serde_json::value::RawValue;
use tokio::sync::{OnceCell, watch};

use super::duties::Sweep;
use super::news::{LONGEST_WAIT, News};
use super::operation::{AnyOperation, not_yours};
use super::{Caller, Duties, Erase, Export, Operation};
use crate::error::Error;

const WATCH_PAUSE: Duration = Duration::from_millis(250);
const TRIAL_PAUSE: Duration = Duration::from_secs(2);

/// The database that all nodes share. A process has one, and starts and serves while it is down.
pub struct Commons {
    database: Database,
    extensions: Vec<History>,
    duties: Arc<Duties>,
    clock: Clock,
    migrated: OnceCell<()>,
    pub(super) news: watch::Sender<News>,
    started: Once,
}

/// An operation that another node asks for.
pub struct Request(Box<dyn AnyOperation>);

impl Request {
    /// Those whose ties to the caller it needs.
    pub fn users(&self) -> Vec<Uid> {
        self.0.user().into_iter().chain(self.0.concerns()).collect()
    }
}

impl Commons {
    /// It connects and migrates at its first use.
    pub fn new(
        url: DatabaseUrl,
        settings: DatabaseSettings,
        extensions: Vec<History>,
        duties: impl IntoIterator<Item = Duties>,
        clock: Clock,
    ) -> Arc<Self> {
        let mut all = Duties::default();
        all.serve::<Export>().serve::<Erase>();
        duties.into_iter().for_each(|more| all.add(more));
        Arc::new(Self {
            database: Database::frugal(url, settings),
            extensions,
            duties: Arc::new(all),
            clock,
            migrated: OnceCell::new(),
            news: watch::Sender::default(),
            started: Once::new(),
        })
    }

    /// Migrates it if it can be reached, and starts watching and sweeping it unless that is under way.
    pub async fn start(self: &Arc<Self>, tasks: &Tasks) -> Result<(), MigrationError> {
        match self.migrate().await {
            // Each later use tries again, and reports the outage.
            Ok(()) | Err(MigrationError::Database(_)) => {}
            Err(lasting) => return Err(lasting),
        }
        self.started.call_once(|| {
            tasks.repeat("watching the commons", WATCH_PAUSE, self, |own| async move { own.watch().await });
            tasks.repeat("writing to the commons", TRIAL_PAUSE, self, |own| async move {
                own.try_writing().await
            });
            for &sweep in &self.duties.sweeps {
                tasks.repeat(sweep.what, sweep.pause, self, move |own| async move { own.sweep(sweep).await });
            }
        });
        Ok(())
    }

    /// The database, once its schema is known to be ours.
    pub async fn database(&self) -> Result<&Database, DbError> {
        if !self.migrated.initialized() {
            // Requests queue behind one attempt, so each has its own bound.
            let attempt = tokio::time::timeout(Duration::from_secs(5), self.migrate());
            attempt.await.map_err(|_| DbError::Busy)?.map_err(|error| match error {
                MigrationError::Database(error) => error,
                other => DbError::Unavailable(other.to_string()),
            })?;
        }
        Ok(&self.database)
    }

    /// Anyone may ask for a heartbeat, so this makes no trial write unless the last has failed.
    pub async fn check(&self) -> Result<(), DbError> {
        self.database().await?.ping().await?;
        let has_failed = self.news.borrow().problem.is_some();
        if has_failed { self.try_writing().await } else { Ok(()) }
    }

    pub fn parse(&self, operation: &str, body: &[u8]) -> Result<Request, ApiError> {
        let parse = self
            .duties
            .operations
            .get(operation)
            .ok_or_else(|| ApiError::not_found("there is no such operation"))?;
        parse(body).map(Request).map_err(|error| ApiError::bad_request(error.to_string()))
    }

    /// Runs another node's request. The inner error is for that node's own caller.
    pub async fn serve(
        &self,
        Request(operation): Request,
        shard: String,
        ties: HashMap<Uid, Tie>,
    ) -> Result<Result<Box<RawValue>, ApiError>, DbError> {
        let (caller, user) = (self.caller(shard, Some(ties)), operation.user());
        let outcome = match user.filter(|uid| !caller.has(*uid)) {
            Some(stranger) => Err(not_yours(stranger)),
            None => self.transact(operation.writes(), user, move |conn| operation.run(conn, &caller)).await,
        };
        match outcome.as_ref().err().and_then(Error::as_db) {
            Some(failure) => Err(failure.clone()),
            None => Ok(outcome.map_err(ApiError::from)),
        }
    }

    /// Answers a node's waiting request, whose body is the news that it has.
    pub async fn wait(&self, body: &[u8], tasks: &Tasks) -> Result<impl serde::Serialize + use<>, ApiError> {
        let known: News =
            serde_json::from_slice(body).map_err(|error| ApiError::bad_request(error.to_string()))?;
        let mut news = self.news.subscribe();
        tokio::select! {
            _ = tokio::time::timeout(LONGEST_WAIT, news.wait_for(|news| *news != known)) => {}
            () = tasks.stopping() => {}
        }
        Ok(self.news.borrow().clone())
    }

    /// Runs an operation for a node of this process.
    pub(super) async fn run<Op: Operation>(&self, operation: Op, shard: &str) -> Result<Op::Reply, Error> {
        let (caller, user) = (self.caller(shard.to_owned(), None), Operation::user(&operation));
        self.transact(Op::WRITES, user, move |conn| Operation::run(&operation, conn, &caller)).await
    }

    fn caller(&self, shard: String, ties: Option<HashMap<Uid, Tie>>) -> Caller {
        Caller { shard, now: self.clock.millis(), ties, duties: Arc::clone(&self.duties) }
    }

    async fn transact<T: Send + 'static>(
        &self,
        writes: bool,
        user: Option<Uid>,
        work: impl Query<T, Error>,
    ) -> Result<T, Error> {
        let database = self.database().await?;
        if writes {
            database.write(user.map_or(0, Uid::get), work).await
        } else {
            database.snapshot(work).await
        }
    }

    /// One statement, however many nodes wait for it.
    async fn watch(&self) -> Result<(), DbError> {
        let query = Sql::new(self.duties.signals.join(" UNION ALL ")).frequent(true);
        let read = move |conn: &mut Connection| {
            Ok::<_, DbError>(eyrie_shared::on_backend!(conn, query.rows::<BigInt>().load::<i64>(conn))?)
        };
        let signals = self.database().await?.read(read).await?;
        self.news.send_if_modified(|news| std::mem::replace(&mut news.signals, signals) != news.signals);
        Ok(())
    }

    async fn try_writing(&self) -> Result<(), DbError> {
        let outcome = async { self.database().await?.check_writing().await }.await;
        let problem = outcome.as_ref().err().map(ToString::to_string);
        self.news.send_if_modified(|news| std::mem::replace(&mut news.problem, problem) != news.problem);
        outcome
    }

    async fn sweep(&self, Sweep { is_due, step, .. }: Sweep) -> Result<(), Error> {
        let (database, now) = (self.database().await?, self.clock.millis());
        while database.read(move |conn| is_due(conn, now)).await? {
            database.write(0, move |conn| step(conn, now)).await?;
        }
        Ok(())
    }

    async fn migrate(&self) -> Result<(), MigrationError> {
        let migrate = async || {
            StoreKind::Commons.migrate_with(&self.extensions, &self.database).await?;
            let id = diesel::dsl::sql::<Text>("SELECT id FROM eyrie_commons");
            let id = self
                .database
                .read(move |conn| Ok::<String, MigrationError>(id.clone().get_result(conn)?))
                .await?;
            self.news.send_modify(|news| news.id = Some(id));
            Ok(())
        };
        self.migrated.get_or_try_init(migrate).await.map(drop)
    }
}
