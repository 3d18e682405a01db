//! Remembers each request for as long as its timestamp would be accepted.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;

use eyrie_shared::hawk::MAX_SKEW_SECONDS;
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Tasks, lock};

use super::AuthSettings;
use super::redis_nonces::RedisNonces;

/// About 300 MiB at the worst, and a minute's worth at 250,000 requests a second.
pub(super) const MAX_NONCES: usize = 15_000_000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NonceError {
    #[error("this token, timestamp and nonce were seen before")]
    Replayed,
    #[error("the nonce store has restarted since that timestamp")]
    Forgotten,
    #[error("the nonce store is full")]
    Full,
    #[error("Redis: {0}")]
    Redis(String),
}

pub(crate) struct Nonces {
    memory: Memory,
    /// This process has seen every request from this second on.
    first_second: i64,
    redis: Option<RedisNonces>,
    serve_without_redis: bool,
}

impl Nonces {
    pub async fn new(
        settings: &AuthSettings,
        first_second: i64,
        tasks: &Tasks,
    ) -> Result<Self, SettingsError> {
        let redis = match &settings.redis_url {
            Some(url) => Some(RedisNonces::connect(url, tasks).await?),
            None => None,
        };
        let serve_without_redis = settings.serve_without_redis;
        Ok(Self { memory: Memory::default(), first_second, redis, serve_without_redis })
    }

    pub async fn claim(&self, id: &str, ts: i64, nonce: &str, now: i64) -> Result<(), NonceError> {
        let vouched_for = match &self.redis {
            Some(redis) => match Box::pin(redis.claim(id, ts, nonce, now)).await {
                Err(NonceError::Redis(_)) if self.serve_without_redis => false,
                outcome => outcome.map(|()| true)?,
            },
            None => false,
        };
        // If the clock has stepped back to before our start, `first_second` would refuse everything.
        if !vouched_for && ts < self.first_second && self.first_second <= now + 1 {
            return Err(NonceError::Forgotten);
        }
        self.memory.claim(id, ts, nonce, now, MAX_NONCES)
    }

    /// Claims a nonce for `lifetime` seconds in Redis alone, if there is one.
    pub async fn claim_among_replicas(
        &self,
        id: &str,
        ts: i64,
        nonce: &str,
        lifetime: i64,
    ) -> Result<(), NonceError> {
        let Some(redis) = &self.redis else { return Ok(()) };
        match Box::pin(redis.claim_for(id, ts, nonce, lifetime)).await {
            Err(NonceError::Redis(_)) if self.serve_without_redis => Ok(()),
            outcome => outcome,
        }
    }

    /// Whether Redis answers, if requests depend on it.
    pub async fn ping(&self) -> Option<Result<(), NonceError>> {
        let redis = self.redis.as_ref().filter(|_| !self.serve_without_redis)?;
        Some(redis.ping().await)
    }

    /// Frees the memory of an idle node.
    pub fn expire(&self, now: i64) {
        lock(&self.memory.seen).expire(now);
    }
}

/// 64-bit fingerprints by timestamp: 10 to 21 bytes for each nonce. The hash is keyed, so nobody
/// can aim at a collision, and a chance one only makes a client sign again.
#[derive(Default)]
struct Memory {
    hasher: RandomState,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    by_second: BTreeMap<i64, HashSet<u64>>,
    count: usize,
}

impl Memory {
    fn claim(&self, id: &str, ts: i64, nonce: &str, now: i64, room: usize) -> Result<(), NonceError> {
        let fingerprint = self.hasher.hash_one((id, nonce));
        let mut seen = lock(&self.seen);
        seen.expire(now);
        if seen.count >= room {
            return Err(NonceError::Full);
        }
        if !seen.by_second.entry(ts).or_default().insert(fingerprint) {
            return Err(NonceError::Replayed);
        }
        seen.count += 1;
        Ok(())
    }
}

impl Seen {
    fn expire(&mut self, now: i64) {
        // The margin covers a request that read the clock a moment before another.
        let oldest_needed = now - MAX_SKEW_SECONDS - 2;
        while let Some(second) = self.by_second.first_entry().filter(|second| *second.key() < oldest_needed) {
            self.count -= second.remove().len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonce_is_unique_for_its_token_and_timestamp() {
        let memory = Memory::default();
        for (id, ts, nonce) in [("a", 100, "bc"), ("ab", 100, "c"), ("a", 101, "bc")] {
            assert_eq!(memory.claim(id, ts, nonce, 100, 9), Ok(()));
        }
        assert_eq!(memory.claim("a", 100, "bc", 160, 9), Err(NonceError::Replayed));
    }

    #[test]
    fn a_full_store_refuses_until_nonces_expire() {
        let memory = Memory::default();
        assert_eq!(memory.claim("a", 100, "1", 100, 1), Ok(()));
        assert_eq!(memory.claim("a", 100, "2", 100, 1), Err(NonceError::Full));
        assert_eq!(memory.claim("a", 170, "2", 170, 1), Ok(()));
    }

    #[test]
    fn a_nonce_takes_under_32_bytes() {
        let memory = Memory::default();
        for count in 1..=20_000_usize {
            memory.claim("a", 100, &count.to_string(), 100, usize::MAX).unwrap();
            // The table has 8 slots for each 7 of its capacity, and a control byte for each slot.
            let bytes = lock(&memory.seen).by_second[&100].capacity() * 8 / 7 * 9;
            assert!(bytes <= count * 32, "{bytes} bytes for {count} nonces");
        }
    }
}
