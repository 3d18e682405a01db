use std::fmt::Write;

use eyrie_migrations::directory::EMAIL_BYTES;
use sha2::{Digest, Sha256};

/// The `users.email` of a provider's subject, as `subject@provider`.
///
/// That column ignores case, accents and trailing spaces, and holds only three-byte UTF-8. So each
/// byte outside `a-z 0-9 . _ -` is percent-encoded, and a subject that does not fit is hashed.
pub fn user_key(provider: &str, subject: &str) -> String {
    let mut key = escape(subject);
    if key.len() + 1 + provider.len() > EMAIL_BYTES {
        key = format!("#{}", hex::encode(Sha256::digest(subject)));
    }
    key + "@" + provider
}

pub(super) fn escape(subject: &str) -> String {
    let mut key = String::with_capacity(subject.len());
    for byte in subject.bytes() {
        match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'.' | b'_' | b'-' => key.push(char::from(byte)),
            _ => drop(write!(key, "%{byte:02x}")),
        }
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The keys are stored, so they can never change.
    #[test]
    fn keys_are_stable_and_survive_any_collation() {
        assert_eq!(user_key("acme", "alice"), "alice@acme");
        assert_eq!(user_key("acme", "Al@é%🦅 "), "%41l%40%c3%a9%25%f0%9f%a6%85%20@acme");
        assert_eq!(user_key("acme", &"a".repeat(250)).len(), 255);
        assert_eq!(
            user_key("acme", &"a".repeat(251)),
            "#772f911dd9d6692897188d0b03f718fb5fbd02020d0fce1374f1354a31205024@acme"
        );
    }
}
