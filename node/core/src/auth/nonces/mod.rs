//! Remembers each request for as long as it would be accepted.
//!
//! Memory catches a replay to this process, and Redis, if there is one, a replay to another replica. A
//! [write](writes) also stores its nonce in its own transaction.

mod journal;
mod memory;
mod nonce;
mod redis;
mod writes;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use eyrie_shared::db::{Database, DbError};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Clock, Tasks, Uid, lock};

use self::redis::RedisNonces;
pub use self::redis::check_redis;
use journal::Journal;
use memory::Memory;
pub(crate) use nonce::{Nonce, NonceError};

use super::AuthSettings;

const SWEEP_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct Nonces {
    memory: Mutex<Memory>,
    /// This process has seen every request from this second on.
    first_second: i64,
    redis: Option<RedisNonces>,
    serve_without_redis: bool,
    journal: Arc<Journal>,
    clock: Clock,
}

/// What keeps a request from being accepted for ever.
#[derive(Clone, Copy)]
pub(super) enum Bound {
    /// Its timestamp, which is near our own time.
    Timestamp(i64),
    /// Only the expiry of this user's token, since they may sign with any clock.
    Token(Uid),
}

impl Nonces {
    pub async fn start<E: From<SettingsError> + From<DbError>>(
        settings: &AuthSettings,
        first_second: i64,
        shard: &Database,
        clock: &Clock,
        tasks: &Tasks,
    ) -> Result<Arc<Self>, E> {
        let redis = match &settings.redis_url {
            Some(url) => Some(RedisNonces::connect(url, tasks).await?),
            None => None,
        };
        let (journal, memory) = Journal::start(shard, clock, tasks).await?;
        let (memory, serve_without_redis) = (memory.into(), settings.serve_without_redis);
        let nonces = Arc::new(Self {
            memory,
            first_second,
            redis,
            serve_without_redis,
            journal,
            clock: clock.clone(),
        });
        tasks.repeat(
            "sweeping nonces",
            SWEEP_PAUSE,
            &(Arc::clone(&nonces), shard.clone()),
            |(nonces, shard)| async move {
                let now = nonces.clock.seconds();
                lock(&nonces.memory).expire(now);
                nonces.journal.sweep(now).await?;
                writes::sweep(&shard, now).await
            },
        );
        Ok(nonces)
    }

    pub(super) async fn claim(&self, nonce: Nonce, bound: Bound) -> Result<(), NonceError> {
        let now = self.clock.seconds();
        let seen_since = match &self.redis {
            Some(redis) => match Box::pin(redis.claim(nonce, now)).await {
                Err(NonceError::Redis(_)) if self.serve_without_redis => None,
                outcome => Some(outcome?),
            },
            None => None,
        };
        // If the clock has stepped back to before a store's start, that would refuse everything.
        let seen_since = seen_since
            .map_or(Some(self.first_second).filter(|first| *first <= now + 1), |since| {
                (since <= now).then_some(since)
            });
        match bound {
            Bound::Timestamp(ts) if seen_since.is_some_and(|since| ts < since) => Err(NonceError::Forgotten),
            Bound::Timestamp(_) => lock(&self.memory).claim(nonce, None, now),
            Bound::Token(uid) => {
                lock(&self.memory).claim(nonce, Some(uid), now).map(|()| self.journal.note(nonce))
            }
        }
    }

    /// Call it before a write whose nonce is bound by its token.
    pub(super) async fn date_write(&self) -> Result<(), DbError> {
        self.journal.save_once_a_second().await
    }

    /// Whether Redis answers, if requests depend on it.
    pub async fn ping(&self) -> Option<Result<(), NonceError>> {
        let redis = self.redis.as_ref().filter(|_| !self.serve_without_redis)?;
        Some(redis.ping().await)
    }
}
