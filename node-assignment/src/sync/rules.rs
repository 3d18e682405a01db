//! Whether a request is consistent with the stored row, and what it changes there.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{SyncRequest, SyncUser};
use crate::error::Refusal;

impl SyncRequest {
    /// The checks, in the order that clients rely on. A comparison with an absent value is false.
    pub(super) fn check(&self, user: &SyncUser) -> Result<(), Refusal> {
        let both = |a: Option<i64>, b: Option<i64>, holds: fn(&i64, &i64) -> bool| {
            a.zip(b).is_some_and(|(a, b)| holds(&a, &b))
        };
        let (generation, keys) = (self.generation, self.keys_changed_at);
        let (stored_generation, stored_keys) = (Some(user.generation), user.keys_changed_at);
        let new_state = self.client_state != user.client_state;
        let retired = user.generation == i64::MAX;
        let checks = [
            (both(keys, stored_keys, i64::gt) && both(generation, keys, i64::lt), Refusal::KeysChangedAt),
            (new_state && self.client_state.is_empty(), Refusal::ClientState("empty string")),
            (user.old_client_states.contains(&self.client_state), Refusal::ClientState("stale value")),
            (
                new_state && both(generation, stored_generation, i64::le),
                Refusal::ClientState("new value with no generation change"),
            ),
            (
                new_state && both(keys, stored_keys, i64::le),
                Refusal::ClientState("new value with no keys_changed_at change"),
            ),
            (
                both(generation, stored_generation, i64::lt) || (retired && generation.is_none()),
                Refusal::Generation,
            ),
            (both(keys, stored_keys, i64::lt), Refusal::KeysChangedAt),
            (keys.is_none() && stored_keys.is_some_and(|stored| stored != 0), Refusal::KeysChangedAt),
        ];
        checks.into_iter().find(|(failed, _)| *failed).map_or(Ok(()), |(_, refusal)| Err(refusal))
    }

    /// The user's values after an accepted request, under their old uid.
    pub(super) fn applied_to(&self, user: &SyncUser) -> SyncUser {
        let newer_keys =
            self.keys_changed_at.filter(|&keys| keys > user.generation && Some(keys) > user.keys_changed_at);
        SyncUser {
            generation: self.generation.or(newer_keys).unwrap_or(user.generation),
            keys_changed_at: self.keys_changed_at.or(user.keys_changed_at),
            client_state: self.client_state.clone(),
            ..user.clone()
        }
    }
}

/// The key id that a storage server files data under.
pub fn fxa_kid(keys_changed_at: i64, client_state: &str) -> String {
    format!("{keys_changed_at:013}-{}", URL_SAFE_NO_PAD.encode(hex::decode(client_state).unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn key_ids() {
        assert_eq!(fxa_kid(2345, "bbbb"), "0000000002345-u7s");
    }

    #[test]
    fn no_accepted_request_turns_a_user_back() {
        let mut rng = StdRng::seed_from_u64(3);
        let mut accepted = 0;
        for _ in 0..500 {
            let mut user = SyncUser {
                uid: eyrie_shared::Uid::new(1),
                node: String::new(),
                generation: 0,
                keys_changed_at: None,
                client_state: "00".into(),
                on_own_node: false,
                epoch: 0,
                account: 0,
                arrival: 0,
                old_client_states: Vec::new(),
                service_id: 1,
                node_id: 1,
            };
            for _ in 0..20 {
                let request = SyncRequest {
                    email: String::new(),
                    generation: Some(rng.random_range(0..8)).filter(|&value| value != 0),
                    keys_changed_at: Some(rng.random_range(0..8)).filter(|&value| value != 0),
                    client_state: format!("0{}", rng.random_range(0..4)),
                    allow_new_user: true,
                    allow_first_user: false,
                    issued_at: None,
                };
                if request.check(&user).is_ok() {
                    accepted += 1;
                    let mut next = request.applied_to(&user);
                    assert!(
                        next.generation >= user.generation && next.keys_changed_at >= user.keys_changed_at
                    );
                    assert!(!user.old_client_states.contains(&next.client_state));
                    assert_eq!(request.check(&next), Ok(()), "an accepted request can be repeated");
                    if next.client_state != user.client_state {
                        next.old_client_states.push(user.client_state);
                    }
                    user = next;
                }
            }
        }
        assert!(accepted > 1000, "{accepted}");
    }
}
