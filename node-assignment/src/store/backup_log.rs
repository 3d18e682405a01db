//! The lease under which one process at a time backs the cluster up, and the record of how that went.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::backups;
use eyrie_shared::db::Connection;

use super::DirectoryDb;
use crate::error::DirectoryError;

/// Moves wait this long after a backup's process has died.
const LENGTH_MS: i64 = 10_000;
const RENEWAL_PAUSE: Duration = Duration::from_secs(2);

/// The row of `eyrie_backups`.
#[derive(Clone, Debug, Queryable)]
pub struct BackupLog {
    pub cluster_id: String,
    expires_at: i64,
    pub kept_at: Option<i64>,
    pub whole_at: Option<i64>,
    pub last_attempt: Option<String>,
}

/// No move begins while it is held.
pub struct BackupLease {
    store: DirectoryDb,
    holder: i64,
    pub cluster_id: String,
}

impl BackupLog {
    pub(crate) fn load(conn: &mut Connection) -> QueryResult<Self> {
        let columns = (
            backups::cluster_id,
            backups::expires_at,
            backups::kept_at,
            backups::whole_at,
            backups::last_attempt,
        );
        eyrie_shared::on_backend!(conn, backups::table.select(columns).get_result(conn))
    }

    pub fn is_running(&self, now: i64) -> bool {
        self.expires_at > now
    }

    fn save(&self, conn: &mut Connection) -> QueryResult<()> {
        let times = (backups::kept_at.eq(self.kept_at), backups::whole_at.eq(self.whole_at));
        let columns = (
            times,
            backups::cluster_id.eq(&self.cluster_id),
            backups::expires_at.eq(self.expires_at),
            backups::last_attempt.eq(&self.last_attempt),
        );
        diesel::update(backups::table).set(columns).execute(conn).map(drop)
    }
}

impl DirectoryDb {
    pub async fn backup_log(&self) -> Result<BackupLog, DirectoryError> {
        self.read(|conn| Ok(BackupLog::load(conn)?)).await
    }

    /// Takes the lease, unless another process has it, or `is_due` says no.
    pub async fn lease_for_backup(
        &self,
        is_due: impl Fn(&BackupLog) -> bool + Send + 'static,
    ) -> Result<Option<BackupLease>, DirectoryError> {
        let (holder, now) = (eyrie_shared::random_id(), self.clock.millis());
        let take = move |conn: &mut Connection| {
            let log = BackupLog::load(conn)?;
            if log.is_running(now) || !is_due(&log) {
                return Ok(None);
            }
            let lease = (backups::holder.eq(holder), backups::expires_at.eq(now + LENGTH_MS));
            diesel::update(backups::table).set(lease).execute(conn)?;
            Ok(Some(log.cluster_id))
        };
        Ok(self.change(take).await?.map(|cluster_id| BackupLease { store: self.clone(), holder, cluster_id }))
    }

    /// For a directory that has just come from a backup, and so still has that one's lease. It gets a new id, since it may
    /// be a spare, which must delete none of the live cluster's backups.
    pub async fn reset_backup_log(
        &self,
        note: impl Fn(&mut BackupLog) + Send + 'static,
    ) -> Result<(), DirectoryError> {
        let id = eyrie_shared::random_hex::<16>();
        self.end_lease(None, move |log| {
            log.cluster_id.clone_from(&id);
            note(log)
        })
        .await
    }

    async fn end_lease(
        &self,
        holder: Option<i64>,
        note: impl Fn(&mut BackupLog) + Send + 'static,
    ) -> Result<(), DirectoryError> {
        self.change(move |conn| {
            let (mut log, held_by) =
                (BackupLog::load(conn)?, backups::table.select(backups::holder).get_result::<i64>(conn)?);
            if holder.is_none_or(|holder| holder == held_by) {
                log.expires_at = 0;
            }
            note(&mut log);
            Ok(log.save(conn)?)
        })
        .await
    }
}

impl BackupLease {
    /// Runs `work`, and keeps renewing the lease meanwhile.
    pub async fn hold<T>(&self, work: impl Future<Output = T>) -> T {
        let own = backups::table.filter(backups::holder.eq(self.holder).and(backups::expires_at.gt(0)));
        // If this keeps failing and a move begins, the backup notices that at its end.
        let renew = move |conn: &mut Connection, now| {
            diesel::update(own).set(backups::expires_at.eq(now + LENGTH_MS)).execute(conn)
        };
        self.store.renewing(RENEWAL_PAUSE, renew, work).await
    }

    /// Gives the lease up, and has `note` record the outcome.
    pub async fn end(&self, note: impl Fn(&mut BackupLog) + Send + 'static) -> Result<(), DirectoryError> {
        self.store.end_lease(Some(self.holder), note).await
    }
}
