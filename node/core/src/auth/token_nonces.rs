//! Remembers each request for as long as its token lives.
//!
//! Firefox signs with any clock, so no timestamp ever becomes too old, and a restart cannot be covered
//! by refusing earlier ones. So the nonces are stored in the shard too, within a second.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::shard::nonces;
use eyrie_shared::db::{Connection, Database, DbError, Sql};
use eyrie_shared::{Clock, Tasks, Uid, lock, random_id};

use super::Nonce;
use super::nonces::{MAX_NONCES, NonceError};
use crate::stores::downtimes::LEAST_NONCE_LIFETIME_SECONDS;

/// So that one user cannot fill the store for everybody.
const MAX_NONCES_OF_A_USER: usize = 2_000_000;
const SAVE_PAUSE: Duration = Duration::from_secs(1);
const SWEEP_PAUSE: Duration = Duration::from_secs(10);
const PAGE: i64 = 1000;

pub(super) struct TokenNonces {
    shard: Database,
    clock: Clock,
    seen: Mutex<Seen>,
    /// The second in which a write last had the nonces stored.
    dated: AtomicI64,
}

#[derive(Default)]
struct Seen {
    by_expiry: BTreeMap<i64, Group>,
    count: usize,
    by_user: HashMap<Uid, usize>,
    unsaved: Vec<Nonce>,
}

/// The requests whose tokens expire in one second.
#[derive(Default)]
struct Group {
    fingerprints: HashSet<i64>,
    by_user: HashMap<Uid, usize>,
}

impl TokenNonces {
    /// Loads what earlier processes have stored.
    pub async fn start(shard: &Database, clock: &Clock, tasks: &Tasks) -> Result<Arc<Self>, DbError> {
        let now = clock.seconds();
        let seen = Mutex::new(shard.long_snapshot(move |conn| load(conn, now)).await?);
        let nonces = Arc::new(Self { shard: shard.clone(), clock: clock.clone(), seen, dated: 0.into() });
        tasks.repeat("saving nonces", SAVE_PAUSE, &nonces, |nonces| async move { nonces.save().await });
        tasks.repeat(
            "sweeping stored nonces",
            SWEEP_PAUSE,
            &nonces,
            |nonces| async move { nonces.sweep().await },
        );
        let (last, stop) = (Arc::clone(&nonces), tasks.clone());
        tasks.spawn(async move {
            stop.stopping().await;
            let _ = last.save().await;
        });
        Ok(nonces)
    }

    pub fn claim(&self, uid: Uid, entry: Nonce) -> Result<(), NonceError> {
        let seen = &mut *lock(&self.seen);
        let own = seen.by_user.get(&uid).copied().unwrap_or(0);
        if seen.count >= MAX_NONCES || own >= MAX_NONCES_OF_A_USER {
            return Err(NonceError::Full);
        }
        let group = seen.by_expiry.entry(entry.expires).or_default();
        if !group.fingerprints.insert(entry.fingerprint) {
            return Err(NonceError::Replayed);
        }
        *group.by_user.entry(uid).or_default() += 1;
        seen.by_user.insert(uid, own + 1);
        seen.count += 1;
        seen.unsaved.push(entry);
        Ok(())
    }

    /// Stores the nonces now, once in each second. After a crash, a write's time would otherwise seem to be
    /// one at which the shard served nobody.
    pub async fn date_write(&self) -> Result<(), DbError> {
        let now = self.clock.seconds();
        if self.dated.swap(now, Relaxed) == now { Ok(()) } else { self.save().await }
    }

    /// They share one row.
    async fn save(&self) -> Result<(), DbError> {
        let entries = std::mem::take(&mut lock(&self.seen).unsaved);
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

    async fn sweep(&self) -> Result<(), DbError> {
        // The margin covers a request that read the clock a moment earlier.
        let oldest_needed = self.clock.seconds() - 2;
        lock(&self.seen).expire(oldest_needed);
        // The newest row stays, since it dates the last request.
        let newest = nonces::table.select(diesel::dsl::max(nonces::forget_at));
        let newest =
            self.shard.read(move |conn| Ok::<_, DbError>(newest.get_result::<Option<i64>>(conn)?)).await?;
        let oldest = nonces::table
            .filter(nonces::forget_at.lt(oldest_needed.min(newest.unwrap_or(0))))
            .order(nonces::forget_at);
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

impl Seen {
    fn expire(&mut self, oldest_needed: i64) {
        while let Some(group) = self.by_expiry.first_entry().filter(|group| *group.key() < oldest_needed) {
            let Group { fingerprints, by_user } = group.remove();
            self.count -= fingerprints.len();
            for (uid, count) in by_user {
                let left = self.by_user.remove(&uid).unwrap_or(count) - count;
                self.by_user.extend((left > 0).then_some((uid, left)));
            }
        }
    }
}

fn load(conn: &mut Connection, now: i64) -> Result<Seen, DbError> {
    let (mut seen, mut after) = (Seen::default(), (now, i64::MIN));
    loop {
        let later =
            nonces::forget_at.ge(after.0).and(nonces::forget_at.gt(after.0).or(nonces::id.gt(after.1)));
        let rows: Vec<(i64, i64, Vec<u8>)> =
            nonces::table.filter(later).order((nonces::forget_at, nonces::id)).limit(PAGE).load(conn)?;
        let Some(&(forget_at, id, _)) = rows.last() else { return Ok(seen) };
        after = (forget_at, id);
        for pair in rows.iter().flat_map(|(.., bytes)| bytes.as_chunks::<8>().0.as_chunks::<2>().0) {
            let [expires, fingerprint] = pair.map(i64::from_be_bytes);
            seen.count += usize::from(
                expires > now && seen.by_expiry.entry(expires).or_default().fingerprints.insert(fingerprint),
            );
        }
    }
}
