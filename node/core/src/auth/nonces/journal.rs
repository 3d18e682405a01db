//! Keeps the nonces that last as long as their token in the shard, within a second.
//!
//! Such a request's timestamp never becomes too old, so a restart cannot be covered by refusing earlier ones.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::shard::nonces;
use eyrie_shared::db::{Connection, Database, DbError, Sql};
use eyrie_shared::{Clock, Tasks, lock, random_id};

use super::memory::Memory;
use super::nonce::Nonce;
use crate::stores::downtimes::LEAST_NONCE_LIFETIME_SECONDS;

const SAVE_PAUSE: Duration = Duration::from_secs(1);
const PAGE: i64 = 1000;

pub(super) struct Journal {
    shard: Database,
    clock: Clock,
    unsaved: Mutex<Vec<Nonce>>,
    /// The second in which a write last had the nonces stored.
    dated: AtomicI64,
}

impl Journal {
    /// Also gives what earlier processes have stored.
    pub async fn start(
        shard: &Database,
        clock: &Clock,
        tasks: &Tasks,
    ) -> Result<(Arc<Self>, Memory), DbError> {
        let now = clock.seconds();
        let memory = shard.long_snapshot(move |conn| load(conn, now)).await?;
        let journal = Arc::new(Self {
            shard: shard.clone(),
            clock: clock.clone(),
            unsaved: Mutex::default(),
            dated: 0.into(),
        });
        tasks.repeat("saving nonces", SAVE_PAUSE, &journal, |journal| async move { journal.save().await });
        let (last, stop) = (Arc::clone(&journal), tasks.clone());
        tasks.spawn(async move {
            stop.stopping().await;
            let _ = last.save().await;
        });
        Ok((journal, memory))
    }

    pub fn note(&self, nonce: Nonce) {
        lock(&self.unsaved).push(nonce);
    }

    /// After a crash, a write's time would otherwise seem to be one at which the shard served nobody.
    pub async fn save_once_a_second(&self) -> Result<(), DbError> {
        let now = self.clock.seconds();
        if self.dated.swap(now, Relaxed) == now { Ok(()) } else { self.save().await }
    }

    /// They share one row.
    async fn save(&self) -> Result<(), DbError> {
        let entries = std::mem::take(&mut *lock(&self.unsaved));
        let Some(expires) = entries.iter().map(|entry| entry.expires).max() else { return Ok(()) };
        let forget_at = expires.max(self.clock.seconds() + LEAST_NONCE_LIFETIME_SECONDS);
        let numbers = entries.iter().flat_map(|entry| [entry.expires, entry.fingerprint]);
        let bytes: Vec<u8> = numbers.flat_map(i64::to_be_bytes).collect();
        let insert = move |conn: &mut Connection| {
            let insert = Sql::new("INSERT INTO eyrie_nonces (forget_at, id, entries) VALUES (?, ?, ?)");
            Ok(insert.bind(forget_at).bind(random_id()).bind(Some(&bytes[..])).execute(conn).map(drop)?)
        };
        self.shard.write_repeatable(0, insert).await
    }

    pub async fn sweep(&self, now: i64) -> Result<(), DbError> {
        // The newest row stays, since it dates the last request.
        let newest = nonces::table.select(diesel::dsl::max(nonces::forget_at));
        let newest =
            self.shard.read(move |conn| Ok::<_, DbError>(newest.get_result::<Option<i64>>(conn)?)).await?;
        let Some(newest) = newest else { return Ok(()) };
        let oldest = nonces::table.filter(nonces::forget_at.lt(now.min(newest))).order(nonces::forget_at);
        let oldest = oldest.limit(PAGE).select(nonces::forget_at);
        while let Some(last) =
            self.shard.read(move |conn| Ok::<_, DbError>(oldest.load::<i64>(conn)?)).await?.pop()
        {
            let rows = nonces::table.filter(nonces::forget_at.le(last));
            self.shard.write(0, move |conn| Ok::<_, DbError>(diesel::delete(rows).execute(conn)?)).await?;
        }
        Ok(())
    }
}

fn load(conn: &mut Connection, now: i64) -> Result<Memory, DbError> {
    let (mut seen, mut after) = (Memory::default(), (now, i64::MIN));
    loop {
        let later =
            nonces::forget_at.ge(after.0).and(nonces::forget_at.gt(after.0).or(nonces::id.gt(after.1)));
        let rows: Vec<(i64, i64, Vec<u8>)> =
            nonces::table.filter(later).order((nonces::forget_at, nonces::id)).limit(PAGE).load(conn)?;
        let Some(&(forget_at, id, _)) = rows.last() else { return Ok(seen) };
        after = (forget_at, id);
        for pair in rows.iter().flat_map(|(.., bytes)| bytes.as_chunks::<8>().0.as_chunks::<2>().0) {
            let [expires, fingerprint] = pair.map(i64::from_be_bytes);
            // Two replicas may have stored one nonce.
            let _ = seen.claim(Nonce { expires, fingerprint }, None, now);
        }
    }
}
