//! The requests that wait for a change. None of them holds a database connection.
//!
//! A write through this process wakes them at once. For writes through other replicas, and for moves
//! and revocations, one job asks the shard about all of them together.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use eyrie_shared::lock;
use tokio::sync::Notify;

use super::History;
use crate::{Context, Error, Location, Uid, User};

/// A write through another replica must arrive within 250 ms.
pub(super) const POLL_PAUSE: Duration = Duration::from_millis(150);
const POLLS_FOR_EACH_GATE_CHECK: u32 = 3;
/// The version of a waiter that is reading, and not waiting.
const READING: i64 = -1;

pub(super) struct Waiters {
    for_each_user: usize,
    by_user: Mutex<HashMap<Uid, Vec<Arc<Slot>>>>,
    polls: AtomicU32,
}

struct Slot {
    user: User,
    /// The user's version as the request last saw it.
    version: AtomicI64,
    wake: Notify,
}

/// One request's place among the waiters, until it is dropped. It has none if its user has too many.
pub(super) struct Waiter<'a> {
    waiters: &'a Waiters,
    slot: Option<Arc<Slot>>,
}

impl Waiters {
    pub fn new(for_each_user: usize) -> Self {
        Self { for_each_user, by_user: Mutex::default(), polls: AtomicU32::new(0) }
    }

    pub fn join(&self, user: &User) -> Waiter<'_> {
        let mut by_user = lock(&self.by_user);
        if by_user.get(&user.id()).map_or(0, Vec::len) >= self.for_each_user {
            return Waiter { waiters: self, slot: None };
        }
        let slot = Arc::new(Slot { user: user.clone(), version: READING.into(), wake: Notify::new() });
        by_user.entry(user.id()).or_default().push(Arc::clone(&slot));
        Waiter { waiters: self, slot: Some(slot) }
    }

    pub fn wake(&self, uid: Uid) {
        lock(&self.by_user).get(&uid).into_iter().flatten().for_each(|slot| slot.wake.notify_one());
    }

    /// Wakes the requests whose user has another version now, or whose gate no longer admits them.
    pub async fn poll(&self, node: &Context) -> Result<(), Error> {
        let (uids, slots): (Vec<Uid>, Vec<Arc<Slot>>) = {
            let by_user = lock(&self.by_user);
            (by_user.keys().copied().collect(), by_user.values().flatten().cloned().collect())
        };
        if uids.is_empty() {
            return Ok(());
        }
        let versions = node.scan_shard(move |conn| Ok(History::versions(conn, &uids)?)).await?;
        for slot in &slots {
            if ![READING, versions.get(&slot.user.id()).copied().unwrap_or(0)]
                .contains(&slot.version.load(Relaxed))
            {
                slot.wake.notify_one();
            }
        }
        if self.polls.fetch_add(1, Relaxed).is_multiple_of(POLLS_FOR_EACH_GATE_CHECK) {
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
}

impl Waiter<'_> {
    /// Returns when it is worth reading again.
    pub async fn change_after(&self, version: i64) -> Result<(), Error> {
        let Some(slot) = &self.slot else {
            let why = format!("at most {} of a user's requests can wait at once", self.waiters.for_each_user);
            return Err(
                Error::new(StatusCode::TOO_MANY_REQUESTS, "rate-limited", why).at(Location::Url, "wait")
            );
        };
        slot.version.store(version, Relaxed);
        slot.wake.notified().await;
        slot.version.store(READING, Relaxed);
        Ok(())
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let Some(own) = &self.slot else { return };
        let (uid, mut by_user) = (own.user.id(), lock(&self.waiters.by_user));
        let slots = by_user.entry(uid).or_default();
        slots.retain(|slot| !Arc::ptr_eq(slot, own));
        if slots.is_empty() {
            by_user.remove(&uid);
        }
    }
}
