//! The nonces that this process has seen: 10 to 21 bytes for each.

use std::collections::{BTreeMap, HashMap, HashSet};

use eyrie_shared::Uid;

use super::nonce::{Nonce, NonceError};

/// About 300 MiB at the worst, and a minute's worth at 250,000 requests a second.
const MAX_NONCES: usize = 15_000_000;
/// So that one user cannot fill it for everybody.
const MAX_NONCES_OF_A_USER: usize = 2_000_000;

pub(super) struct Memory {
    by_expiry: BTreeMap<i64, Group>,
    room: usize,
    by_user: HashMap<Uid, usize>,
}

/// The nonces that expire in one second.
#[derive(Default)]
struct Group {
    fingerprints: HashSet<i64>,
    by_user: HashMap<Uid, usize>,
}

impl Default for Memory {
    fn default() -> Self {
        Self { by_expiry: BTreeMap::new(), room: MAX_NONCES, by_user: HashMap::new() }
    }
}

impl Memory {
    /// A nonce with an `owner` counts against their share.
    pub fn claim(&mut self, nonce: Nonce, owner: Option<Uid>, now: i64) -> Result<(), NonceError> {
        self.expire(now);
        if self.room == 0 || owner.and_then(|uid| self.by_user.get(&uid)) >= Some(&MAX_NONCES_OF_A_USER) {
            return Err(NonceError::Full);
        }
        let group = self.by_expiry.entry(nonce.expires).or_default();
        if !group.fingerprints.insert(nonce.fingerprint) {
            return Err(NonceError::Replayed);
        }
        self.room -= 1;
        if let Some(uid) = owner {
            *group.by_user.entry(uid).or_default() += 1;
            *self.by_user.entry(uid).or_default() += 1;
        }
        Ok(())
    }

    pub fn expire(&mut self, now: i64) {
        // The margin covers a request that read the clock a moment before another.
        while let Some(group) = self.by_expiry.first_entry().filter(|group| *group.key() < now - 2) {
            let Group { fingerprints, by_user } = group.remove();
            self.room += fingerprints.len();
            for (uid, count) in by_user {
                let left = self.by_user.remove(&uid).unwrap_or(count) - count;
                self.by_user.extend((left > 0).then_some((uid, left)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(memory: &mut Memory, (id, ts, nonce): (&str, i64, &str), now: i64) -> Result<(), NonceError> {
        memory.claim(Nonce::new(id, ts, nonce, ts + 60), None, now)
    }

    #[test]
    fn a_nonce_is_unique_for_its_token_and_timestamp() {
        let memory = &mut Memory::default();
        for request in [("a", 100, "bc"), ("ab", 100, "c"), ("a", 101, "bc")] {
            assert_eq!(claim(memory, request, 100), Ok(()));
        }
        assert_eq!(claim(memory, ("a", 100, "bc"), 160), Err(NonceError::Replayed));
    }

    #[test]
    fn a_full_store_refuses_until_nonces_expire() {
        let memory = &mut Memory { room: 1, ..Memory::default() };
        assert_eq!(claim(memory, ("a", 100, "1"), 100), Ok(()));
        assert_eq!(claim(memory, ("a", 100, "2"), 100), Err(NonceError::Full));
        assert_eq!(claim(memory, ("a", 170, "2"), 170), Ok(()));
    }

    #[test]
    fn a_nonce_takes_under_32_bytes() {
        let memory = &mut Memory::default();
        for count in 1..=20_000_usize {
            claim(memory, ("a", 100, &count.to_string()), 100).unwrap();
            // The table has 8 slots for each 7 of its capacity, and a control byte for each slot.
            let bytes = memory.by_expiry[&160].fingerprints.capacity() * 8 / 7 * 9;
            assert!(bytes <= count * 32, "{bytes} bytes for {count} nonces");
        }
    }
}
