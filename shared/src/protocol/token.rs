//! Tokens in tokenlib's format: URL-safe base64 of a JSON payload followed by its HMAC.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use hmac::Mac;
use serde::{Deserialize, Serialize};

use crate::keys::{self, HmacSha256};
use crate::{Secret, Uid, is_zero, random_hex};

const SIGNING_INFO: &[u8] = b"services.mozilla.com/tokenlib/v1/signing";
const DERIVE_INFO: &[u8] = b"services.mozilla.com/tokenlib/v1/derive/";
const SIGNATURE_BYTES: usize = 32;

/// Makes and reads the tokens of one secret.
#[derive(Clone)]
pub struct TokenKey {
    secret: Secret,
    signer: HmacSha256,
}

/// A token, and the Hawk key that goes with it.
#[derive(Clone)]
pub struct Credentials {
    pub id: String,
    pub key: Secret,
}

/// The payload of an `app-1.0` token.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Claims {
    pub uid: Uid,
    pub node: String,
    /// Unix seconds. tokenlib writes a fraction; we write whole numbers.
    #[serde(deserialize_with = "whole_seconds")]
    pub expires: i64,
    #[serde(default)]
    pub salt: String,
    /// A gate refuses a token whose epoch is below its own.
    #[serde(default)]
    pub epoch: i64,
    /// Unix milliseconds.
    #[serde(default)]
    pub issued_at: i64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    /// The id of the shard that holds the user's data, if the directory knows it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<String>,
    /// The count of the last mark that this shard had confirmed.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub mark: i64,
    /// The account's random id. Mozilla's tokens have none, and nor has an account that Eyrie did not create.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub account: i64,
    /// The number of the move that brought the user's data to this shard, if one did.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub arrival: i64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("the token is not in tokenlib's format")]
    Malformed,
    #[error("the token was not signed for this node")]
    Signature,
    #[error("the token lacks a valid uid, node or expires")]
    Claims,
}

impl TokenKey {
    pub fn new(secret: Secret) -> Self {
        let signer = keys::hmac(&keys::derive(&secret, None, &[SIGNING_INFO]));
        Self { secret, signer }
    }

    /// Signs `claims`, which must hold `salt` under that name.
    pub fn issue(&self, claims: &impl Serialize, salt: &str) -> serde_json::Result<Credentials> {
        Ok(self.sign(serde_json::to_vec(claims)?, salt))
    }

    /// The Hawk key of the token `id`.
    pub fn derive(&self, id: &str, salt: &str) -> Secret {
        let key = keys::derive(&self.secret, Some(salt.as_bytes()), &[DERIVE_INFO, id.as_bytes()]);
        Secret::new(URL_SAFE.encode(key))
    }

    /// Signs a payload as it is.
    pub fn sign(&self, mut payload: Vec<u8>, salt: &str) -> Credentials {
        let signature = self.signer.clone().chain_update(&payload).finalize().into_bytes();
        payload.extend_from_slice(&signature);
        let id = URL_SAFE.encode(payload);
        Credentials { key: self.derive(&id, salt), id }
    }
}

/// Checks `id` against each of `keys`, and gives its claims and its Hawk key.
/// The JSON is read only once the signature holds. Expiry is left to the caller.
pub fn open(keys: &[TokenKey], id: &str) -> Result<(Claims, Secret), TokenError> {
    let bytes = URL_SAFE.decode(id).map_err(|_| TokenError::Malformed)?;
    let (payload, signature) = bytes.split_last_chunk::<SIGNATURE_BYTES>().ok_or(TokenError::Malformed)?;
    let key = keys
        .iter()
        .find(|key| key.signer.clone().chain_update(payload).verify_slice(signature).is_ok())
        .ok_or(TokenError::Signature)?;
    let claims: Claims = serde_json::from_slice(payload).map_err(|_| TokenError::Claims)?;
    let hawk_key = key.derive(id, &claims.salt);
    Ok((claims, hawk_key))
}

/// A salt of the size that tokenlib uses.
pub fn fresh_salt() -> String {
    random_hex::<3>()
}

fn whole_seconds<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    f64::deserialize(deserializer).map(|seconds| seconds.round() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Payload, salt, id and key, made with Python's tokenlib 2.0.0.
    const VECTORS: [[&str; 4]; 2] = [
        [
            r#"{"uid": 1, "node": "http://n", "expires": 2000000000, "salt": "abc123"}"#,
            "abc123",
            "eyJ1aWQiOiAxLCAibm9kZSI6ICJodHRwOi8vbiIsICJleHBpcmVzIjogMjAwMDAwMDAwMCwgInNhbHQiOiAiYWJjMTIzIn1tbIGFqIbv-82RLK7_l5i6db1VM0gFzWVFAGiyhu0iUw==",
            "pdBhOmH6-L8d4XvJbqlQXPcYBRT807dA_RnQabxEwiI=",
        ],
        [
            r#"{"node":"https://example.com","fxa_kid":"0000000001234-qqo","fxa_uid":"0123456789abcdef0123456789abcdef","hashed_device_id":"4686278ac62706a391cfe460945f7e48","hashed_fxa_uid":"4048002ec5ff2ec0ea0d5a8cc577d554","expires":2000000000,"uid":42,"tokenserver_origin":"rust","salt":"00ff7a"}"#,
            "00ff7a",
            "eyJub2RlIjoiaHR0cHM6Ly9leGFtcGxlLmNvbSIsImZ4YV9raWQiOiIwMDAwMDAwMDAxMjM0LXFxbyIsImZ4YV91aWQiOiIwMTIzNDU2Nzg5YWJjZGVmMDEyMzQ1Njc4OWFiY2RlZiIsImhhc2hlZF9kZXZpY2VfaWQiOiI0Njg2Mjc4YWM2MjcwNmEzOTFjZmU0NjA5NDVmN2U0OCIsImhhc2hlZF9meGFfdWlkIjoiNDA0ODAwMmVjNWZmMmVjMGVhMGQ1YThjYzU3N2Q1NTQiLCJleHBpcmVzIjoyMDAwMDAwMDAwLCJ1aWQiOjQyLCJ0b2tlbnNlcnZlcl9vcmlnaW4iOiJydXN0Iiwic2FsdCI6IjAwZmY3YSJ9NZj2lXNOyAecPq0EymEFP5iZ6xdnNgPZzJ3pGylX1nw=",
            "W1L3F03_sjr0a3ZhWy72x9Dy-Gcdz9sWiM9ouc0tkLQ=",
        ],
    ];

    fn key(secret: &str) -> TokenKey {
        TokenKey::new(Secret::new(secret))
    }

    #[test]
    fn agrees_with_tokenlib() {
        let master = Secret::new("example-master-secret");
        assert_eq!(
            hex::encode(keys::derive(&master, None, &[SIGNING_INFO])),
            "6b3bf861ae85b7b71f9f32ff371aae1807b9f4467b918ccd60e172e56e908169"
        );
        let key = TokenKey::new(master);
        for [payload, salt, id, hawk_key] in VECTORS {
            let made = key.sign(payload.into(), salt);
            assert_eq!((made.id.as_str(), made.key.expose()), (id, hawk_key));
            let (claims, derived) = open(std::slice::from_ref(&key), id).unwrap();
            assert_eq!((claims.expires, derived.expose()), (2_000_000_000, hawk_key));
        }
    }

    #[test]
    fn a_retiring_secret_still_opens_its_tokens() {
        let [_, _, id, hawk_key] = VECTORS[0];
        let (_, derived) = open(&[key("new"), key("example-master-secret")], id).unwrap();
        assert_eq!(derived.expose(), hawk_key);
        assert_eq!(open(&[key("new")], id).unwrap_err(), TokenError::Signature);
    }

    #[test]
    fn no_changed_bit_passes() {
        let keys = [key("example-master-secret")];
        let bytes = URL_SAFE.decode(VECTORS[0][2]).unwrap();
        for bit in 0..bytes.len() * 8 {
            let mut changed = bytes.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(open(&keys, &URL_SAFE.encode(changed)).unwrap_err(), TokenError::Signature);
        }
    }

    #[test]
    fn odd_tokens() {
        let keys = [key("s")];
        for id in ["", "!!!", "YWJj", VECTORS[0][2].trim_end_matches('=')] {
            assert_eq!(open(&keys, id).unwrap_err(), TokenError::Malformed, "{id}");
        }
        let fractional = keys[0].sign(br#"{"uid":1,"node":"n","expires":99.7}"#.into(), "");
        assert_eq!(open(&keys, &fractional.id).unwrap().0.expires, 100);
        let endless = keys[0].sign(br#"{"uid":1,"node":"n"}"#.into(), "");
        assert_eq!(open(&keys, &endless.id).unwrap_err(), TokenError::Claims);
    }
}
