//! The most frequent requests of many users at once. What is unusual is left to each route's own handler.

use eyrie_node_core::{Connection, Error, Uid, User};
use eyrie_records_engine::{Change, Moment, Put, Store, put_each};

use super::reply::Precondition;
use super::time::Timestamp;
use super::{App, batches, mozilla, quota};

/// A PUT, or a POST without a batch.
pub(super) struct SmallWrite {
    collection: String,
    changes: Vec<Change>,
    /// On the collection.
    precondition: Precondition,
    now: i64,
    /// The user's quota, if it is enforced.
    quota: Option<i64>,
    /// Whether a copy from Mozilla's tables may have begun.
    may_meet_copy: bool,
}

impl App {
    /// Gives the version of the write, or `None` if nothing was written.
    pub(super) async fn write_with_others(
        &self,
        user: &User,
        collection: &str,
        changes: &[Change],
        precondition: Precondition,
    ) -> Result<Option<i64>, Error> {
        if !Put::can_take(changes) {
            return Ok(None);
        }
        let (now, quota) =
            (self.node.now(), self.limits.enforce_quota.then_some(self.limits.max_quota_limit));
        let write = SmallWrite {
            collection: collection.to_owned(),
            changes: changes.to_vec(),
            precondition,
            now,
            quota,
            may_meet_copy: !self.takeover.is_idle(),
        };
        self.small_writes.submit(user, write).await
    }
}

pub(super) fn read_stores(conn: &mut Connection, batch: &[(Uid, &())]) -> Result<Vec<Option<Store>>, Error> {
    let uids: Vec<Uid> = batch.iter().map(|(uid, ())| *uid).collect();
    Ok(Store::load_each(conn, &uids)?.into_iter().map(Some).collect())
}

pub(super) fn write_all(
    conn: &mut Connection,
    batch: &[(Uid, &SmallWrite)],
) -> Result<Vec<Option<i64>>, Error> {
    let uids: Vec<Uid> = batch.iter().map(|(uid, _)| *uid).collect();
    let has_quota = batch.iter().any(|(_, write)| write.quota.is_some());
    // What they have staged counts towards their quota.
    let staging = if has_quota { batches::users_with_any(conn, &uids)? } else { Vec::new() };
    let may_meet_copy = batch.iter().any(|(_, write)| write.may_meet_copy);
    let being_copied = if may_meet_copy { mozilla::those_being_copied(conn, &uids)? } else { Vec::new() };
    let (mut stores, mut puts, mut versions) = (Store::load_each(conn, &uids)?, Vec::new(), Vec::new());
    for (store, (uid, write)) in stores.iter_mut().zip(batch) {
        let SmallWrite { collection, changes, precondition, now, quota, .. } = write;
        let is_usual = !staging.contains(uid)
            && !being_copied.contains(uid)
            && precondition.stop(store.version_of(collection)).is_none()
            && quota.is_none_or(|quota| !quota::is_full(store, &[], quota));
        let at = Moment { version: store.next_version(Timestamp::from_millis(*now).0), now: *now };
        let put = Put::new(store, collection, changes, at).filter(|_| is_usual);
        versions.push(put.is_some().then_some(at.version));
        puts.extend(put);
    }
    put_each(conn, puts)?;
    Ok(versions)
}
