//! The signed calls by which a node without `[commons]` has the token server work on the commons.
//!
//! They travel only over HTTPS or loopback, so nobody can record one, and no nonce is kept. The Hawk id is the node's URL.

use super::hawk::{self, Artifacts, Header};
use crate::{BaseUrl, PROTOCOL, Secret, keys, random_hex};

/// Gives the commons' state once that differs from the one in the body. It is no operation.
pub const WAIT: &str = "wait";

/// What the directory knows of a user whom a node names. It has none for the users of other shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tie {
    /// They live on that node, or are moving to it.
    Own,
    Deleted,
    /// They live on a node that has the same shard, or of which one says so falsely.
    Sibling,
}

/// One call, as its signature covers it.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    /// The id of the caller's shard.
    pub shard: &'a str,
    pub operation: &'a str,
}

impl Call<'_> {
    pub fn path(self) -> String {
        format!("/__cluster__/{PROTOCOL}/commons/{}/{}", self.shard, self.operation)
    }

    /// The value of `Authorization`.
    pub fn sign(self, node: &BaseUrl, node_secret: &Secret, body: &[u8], seconds: i64) -> String {
        let (resource, ts, nonce) = (self.path(), seconds.to_string(), random_hex::<8>());
        let artifacts = Artifacts {
            method: "POST",
            host: "",
            port: 0,
            resource: &resource,
            ts: &ts,
            nonce: &nonce,
            app: None,
            dlg: None,
        };
        artifacts.authorization(node.as_str(), &keys::commons_key(node_secret), Some(&body_hash(body)))
    }

    /// No host is signed: the key serves this purpose alone, and a token server may have several addresses.
    pub fn is_signed_by(self, header: &Header, node_secret: &Secret) -> bool {
        let (resource, key) = (self.path(), keys::commons_key(node_secret));
        hawk::same(
            &header.mac,
            &header.artifacts("POST", "", 0, &resource).request_mac(&key, header.hash.as_deref(), None),
        )
    }
}

pub fn body_hash(body: &[u8]) -> String {
    hawk::payload_hash(b"application/json", body)
}
