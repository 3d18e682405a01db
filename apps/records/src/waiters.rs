//! The requests that wait for a change. None of them holds a database connection.
//!
//! A write through this process wakes them at once. For writes through other replicas, and for moves
//! and revocations, two jobs ask the shard about all of them together.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use eyrie_node_core::{Context, Error, Location, Uid, User};
use eyrie_records_engine::UserRecords;
use eyrie_shared::lock;
use tokio::sync::Notify;

/// A write through another replica must arrive within 250 ms.
pub(super) const VERSIONS_PAUSE: Duration = Duration::from_millis(120);
pub(super) const GATES_PAUSE: Duration = Duration::from_millis(500);
/// The version of a waiter that is reading, and not waiting.
const READING: i64 = -1;

pub(super) struct Waiters {
    for_each_user: usize,
    by_user: Mutex<BTreeMap<Uid, Vec<Arc<Slot>>>>,
}

struct Slot {
    user: User,
    /// The user's version as the request last saw it.
    version: AtomicI64,
    wake: Notify,
}

/// One request's place among the waiters, until it is dropped.
pub(super) struct Waiter {
    waiters: Arc<Waiters>,
    slot: Arc<Slot>,
}

impl Waiters {
    pub fn new(for_each_user: usize) -> Self {
        Self { for_each_user, by_user: Mutex::default() }
    }

    pub fn join(self: &Arc<Self>, user: &User) -> Result<Waiter, Error> {
        let mut by_user = lock(&self.by_user);
        if by_user.get(&user.id()).map_or(0, Vec::len) >= self.for_each_user {
            let why = format!("at most {} of a user's requests can wait at once", self.for_each_user);
            return Err(
                Error::new(StatusCode::TOO_MANY_REQUESTS, "rate-limited", why).at(Location::Url, "wait")
            );
        }
        let slot = Arc::new(Slot { user: user.clone(), version: READING.into(), wake: Notify::new() });
        by_user.entry(user.id()).or_default().push(Arc::clone(&slot));
        Ok(Waiter { waiters: Arc::clone(self), slot })
    }

    pub fn wake(&self, uid: Uid) {
        lock(&self.by_user).get(&uid).into_iter().flatten().for_each(|slot| slot.wake.notify_one());
    }

    /// Wakes the requests whose user has another version now.
    pub async fn poll_versions(&self, node: &Context) -> Result<(), Error> {
        let slots = self.slots();
        let mut uids: Vec<Uid> = slots.iter().map(|slot| slot.user.id()).collect();
        uids.dedup();
        if uids.is_empty() {
            return Ok(());
        }
        let versions = node.scan_shard(move |conn| Ok(UserRecords::versions(conn, &uids)?)).await?;
        for slot in &slots {
            if ![READING, versions.get(&slot.user.id()).copied().unwrap_or(0)]
                .contains(&slot.version.load(Relaxed))
            {
                slot.wake.notify_one();
            }
        }
        Ok(())
    }

    /// Wakes the requests that their gate no longer admits.
    pub async fn poll_gates(&self, node: &Context) -> Result<(), Error> {
        let slots = self.slots();
        if !slots.is_empty() {
            let admitted =
                node.admits(&slots.iter().map(|slot| slot.user.clone()).collect::<Vec<_>>()).await?;
            slots
                .iter()
                .zip(admitted)
                .filter(|(_, admitted)| !admitted)
                .for_each(|(slot, _)| slot.wake.notify_one());
        }
        Ok(())
    }

    /// In the order of their uids, in which a database finds them fastest.
    fn slots(&self) -> Vec<Arc<Slot>> {
        lock(&self.by_user).values().flatten().cloned().collect()
    }
}

impl Waiter {
    /// Returns when it is worth reading again.
    pub async fn change_after(&self, version: i64) {
        self.slot.version.store(version, Relaxed);
        self.slot.wake.notified().await;
        self.slot.version.store(READING, Relaxed);
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let own = &self.slot;
        let (uid, mut by_user) = (own.user.id(), lock(&self.waiters.by_user));
        let slots = by_user.entry(uid).or_default();
        slots.retain(|slot| !Arc::ptr_eq(slot, own));
        if slots.is_empty() {
            by_user.remove(&uid);
        }
    }
}
