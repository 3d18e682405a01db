//! The directory's database, and the lock that every change to it takes.

pub(crate) mod audit;
pub(crate) mod backup_log;
pub(crate) mod uids;

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use diesel::prelude::*;
use eyrie_migrations::directory::counters;
use eyrie_shared::Clock;
use eyrie_shared::db::{Connection, Database, DatabaseSettings, DbError, ExecuteCached, Query, files};

use crate::error::DirectoryError;
use crate::settings::DirectorySettings;

/// Anyone may ask for a heartbeat, so one that took the lock stands for this long.
const LOCK_CHECK_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct DirectoryDb {
    pub database: Database,
    pub(crate) settings: Arc<DirectorySettings>,
    pub(crate) clock: Clock,
    pub(crate) file: Arc<OnceLock<Option<u64>>>,
}

impl DirectoryDb {
    pub(crate) fn new(settings: DirectorySettings, database: DatabaseSettings, clock: Clock) -> Self {
        Self {
            database: Database::locked_by(settings.url.clone(), database, lock),
            settings: Arc::new(settings),
            clock,
            file: Arc::default(),
        }
    }

    /// Tells the SQLite file that this process has opened from a copy of it.
    pub fn file_identity(&self) -> Option<u64> {
        *self.file.get_or_init(|| files::identity(&self.settings.url))
    }

    /// Whether the directory may have gone back, and some node has yet to tell what it has forgotten.
    pub async fn needs_recovery(&self) -> Result<bool, DirectoryError> {
        self.read(|conn| Ok(is_recovery_pending(conn)?)).await
    }

    /// The heartbeats of a server whose one store is the directory.
    pub fn health_routes(&self) -> axum::Router {
        let (store, locked_at) = (self.clone(), Arc::new(Mutex::new(None::<Instant>)));
        eyrie_shared::http::health_routes(move || {
            let (store, locked_at) = (store.clone(), Arc::clone(&locked_at));
            async move {
                let check = async {
                    store.database.ping().await?;
                    if eyrie_shared::lock(&locked_at).is_none_or(|then| then.elapsed() > LOCK_CHECK_PAUSE) {
                        store.check_lock().await?;
                        *eyrie_shared::lock(&locked_at) = Some(Instant::now());
                    }
                    Ok::<(), DirectoryError>(())
                };
                vec![("database", check.await.map_err(|error| error.to_string()))]
            }
        })
    }

    /// Whether a change could be made now. Reads go on working while someone else holds the lock.
    pub async fn check_lock(&self) -> Result<(), DirectoryError> {
        self.database.check_writing().await.map_err(|error| {
            DirectoryError::Stuck(format!(
                "the directory takes no change, so no new user can sign in ({error}); \
                 look for an open transaction on `eyrie_counters`, or a full disk"
            ))
        })
    }

    /// Runs `change` atomically, while no other Eyrie process changes the directory.
    pub async fn change<T: Send + 'static>(
        &self,
        change: impl Query<T, DirectoryError>,
    ) -> Result<T, DirectoryError> {
        self.database.write(0, change).await
    }

    /// Runs `work`, and meanwhile `renew` after each `pause`, with the time. A renewal that fails is tried at the next.
    pub(crate) async fn renewing<T>(
        &self,
        pause: Duration,
        renew: impl Fn(&mut Connection, i64) -> QueryResult<usize> + Copy + Send + 'static,
        work: impl Future<Output = T>,
    ) -> T {
        let keep_renewing = async move {
            loop {
                tokio::time::sleep(pause).await;
                let now = self.clock.millis();
                let _ = self.change(move |conn| Ok(renew(conn, now)?)).await;
            }
        };
        tokio::select! {
            outcome = work => outcome,
            never = keep_renewing => never,
        }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        query: impl Query<T, DirectoryError>,
    ) -> Result<T, DirectoryError> {
        self.database.read(query).await
    }

    pub(crate) async fn snapshot<T: Send + 'static>(
        &self,
        queries: impl Query<T, DirectoryError>,
    ) -> Result<T, DirectoryError> {
        self.database.snapshot(queries).await
    }
}

pub(crate) fn is_recovery_pending(conn: &mut Connection) -> QueryResult<bool> {
    let flag = counters::table.find("recovery_pending").select(counters::value);
    Ok(eyrie_shared::on_backend!(conn, flag.get_result::<i64>(conn)).optional()? == Some(1))
}

pub(crate) fn set_recovery_pending(conn: &mut Connection, is_pending: bool) -> QueryResult<()> {
    let flag = counters::table.find("recovery_pending");
    diesel::update(flag).set(counters::value.eq(i64::from(is_pending))).execute(conn).map(drop)
}

/// A column in a form that no index serves, for a join that starts from its table.
///
/// While a table is small, PostgreSQL would read all of it in that column's order. It keeps that plan as the table grows.
pub(crate) fn unindexed<Column: std::ops::Add<i64>>(column: Column) -> Column::Output {
    column + 0
}

/// Changes a row rather than only locking it, so that writers conflict on a cluster too.
fn lock(conn: &mut Connection) -> Result<(), DbError> {
    let writes = counters::table.find("writes");
    if diesel::update(writes).set(counters::value.eq(counters::value + 1)).execute_cached(conn)? == 0 {
        diesel::insert_into(counters::table)
            .values((counters::name.eq("writes"), counters::value.eq(0)))
            .execute(conn)?;
    }
    Ok(())
}
