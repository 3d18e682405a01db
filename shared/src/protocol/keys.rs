//! HKDF-SHA-256 derivations. Each purpose has its own label, so no key serves two.

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit};
use sha2::Sha256;

use crate::{BaseUrl, Secret};

pub type HmacSha256 = Hmac<Sha256>;

/// The secret of the node at `url`. It tells nothing of the master secret or of another node's.
pub fn node_secret(master: &Secret, url: &BaseUrl) -> Secret {
    derive_secret(master, &format!("eyrie/v1/node-secret/{url}"))
}

/// The same for one of Eyrie's own `sync-1.5` nodes. Its label differs, so no secret opens both services.
pub fn sync_node_secret(sync_secret: &Secret, url: &BaseUrl) -> Secret {
    derive_secret(sync_secret, &format!("eyrie/v1/sync-node-secret/{url}"))
}

/// The Hawk key of the directory's calls to a node. No user's token leads to it.
pub fn internal_key(node_secret: &Secret) -> Secret {
    derive_secret(node_secret, "eyrie/v1/internal-calls")
}

/// The Hawk key of a node's calls to the token server.
pub fn commons_key(node_secret: &Secret) -> Secret {
    derive_secret(node_secret, "eyrie/v1/commons-calls")
}

/// 64 hex digits, for the purpose that `label` names.
pub fn derive_secret(secret: &Secret, label: &str) -> Secret {
    Secret::new(hex::encode(derive(secret, None, &[label.as_bytes()])))
}

/// 32 bytes from the UTF-8 of `secret`; the parts of `info` are joined.
pub fn derive(secret: &Secret, salt: Option<&[u8]>, info: &[&[u8]]) -> [u8; 32] {
    let mut output = [0; 32];
    #[expect(clippy::expect_used, reason = "the length is a constant")]
    Hkdf::<Sha256>::new(salt, secret.expose().as_bytes())
        .expand_multi_info(info, &mut output)
        .expect("HKDF-SHA-256 gives up to 8160 bytes");
    output
}

/// A keyed HMAC-SHA-256, ready for its message.
pub fn hmac(key: &[u8]) -> HmacSha256 {
    #[expect(clippy::expect_used, reason = "the call cannot fail")]
    HmacSha256::new_from_slice(key).expect("HMAC takes a key of any length")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Operators store these secrets, so the derivation can never change.
    /// The values come from Python's `hmac`.
    #[test]
    fn node_secrets_are_stable_and_differ_by_url() {
        let master = Secret::new("example-master-secret");
        let secret = node_secret(&master, &"https://node1.example.com".parse().unwrap());
        assert_eq!(secret.expose(), "1d05c85547ddcbb25fa10b6826f3c0c7005d218ae52bb380541019b853b3688f");
        assert_eq!(
            internal_key(&secret).expose(),
            "acd94e2673bec511c6f8ec65b0ba234ff2cfd74ade60127a56665a4d725b9b69"
        );
        let other = node_secret(&master, &"https://node2.example.com".parse().unwrap());
        assert!(!other.matches(secret.expose()));
    }
}
