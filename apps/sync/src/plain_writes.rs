//! A PUT, or a POST that is no part of a Sync batch. On a database server, those of many users share their statements.

use std::sync::Arc;

use axum::response::Response;
use eyrie_node_core::{Connection, Error, Uid, User};
use eyrie_records_engine::{Change, Put, UserRecords, put_each};

use super::reply::Precondition;
use super::{App, batches, next_moment, quota};

pub(super) struct PlainWrite {
    pub app: Arc<App>,
    pub collection: String,
    pub changes: Vec<Change>,
    pub precondition: Precondition,
    /// Whether the precondition is about the one record, and not the collection.
    pub is_put: bool,
}

/// The version of the write, or the reply if its precondition has stopped it.
pub(super) type Outcome = Result<i64, Response>;

impl PlainWrite {
    pub async fn run(self: &Arc<Self>, user: &User) -> Result<Outcome, Error> {
        let (writes, own) = (&self.app.plain_writes, Arc::clone(self));
        if Change::are_small(&self.changes) {
            writes.write(user, own).await
        } else {
            writes.write_alone(user, own).await
        }
    }

    fn stop(&self, conn: &mut Connection, store: &UserRecords, now: i64) -> Result<Option<Response>, Error> {
        let version = match self.changes.first().filter(|_| self.is_put && self.precondition.time().is_some())
        {
            Some(change) => store.record_version(conn, &self.collection, &change.id, now)?.unwrap_or(0),
            None => store.version_of(&self.collection),
        };
        Ok(self.precondition.stop(version))
    }
}

pub(super) fn write_each(
    conn: &mut Connection,
    batch: &[(Uid, &Arc<PlainWrite>)],
) -> Result<Vec<Option<Outcome>>, Error> {
    let Some(app) = batch.first().map(|(_, write)| &write.app) else { return Ok(Vec::new()) };
    let (uids, now): (Vec<Uid>, _) = (batch.iter().map(|(uid, _)| *uid).collect(), app.node.now());
    uids.iter().try_for_each(|uid| app.takeover.refuse_during_copy(conn, *uid))?;
    // What they have staged counts towards their quota.
    let open = if app.limits.enforce_quota { batches::open_ones(conn, &uids, now)? } else { Vec::new() };
    let (mut stores, mut puts, mut outcomes) = (UserRecords::load_each(conn, &uids)?, Vec::new(), Vec::new());
    for (store, (_, write)) in stores.iter_mut().zip(batch) {
        if let Some(stop) = write.stop(conn, store, now)? {
            outcomes.push(Some(Err(stop)));
            continue;
        }
        quota::check_room_for(store, &write.collection)?;
        if !write.changes.is_empty() {
            quota::check(conn, store, &open, &app.limits, now)?;
        }
        let at = next_moment(store, now);
        outcomes.push(Some(Ok(at.version)));
        puts.push(Put { store, bucket: &write.collection, changes: &write.changes, at });
    }
    put_each(conn, puts)?;
    Ok(outcomes)
}
