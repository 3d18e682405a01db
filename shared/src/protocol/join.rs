//! The calls of `eyrie join`. Their paths have no number, since the first reply tells it.

use serde::{Deserialize, Serialize};

use crate::{BaseUrl, Service};

/// To the token server: takes a [`Claim`] and gives its [`Offer`]. The code is not used up.
pub const OFFER_PATH: &str = "/__cluster__/offer";
/// To the token server: takes a [`Claim`] with a proof, and gives a [`Welcome`].
pub const JOIN_PATH: &str = "/__cluster__/join";
/// To the new node's public URL, where `eyrie join` answers with its proof.
pub const PROOF_PATH: &str = "/__cluster__/proof";

#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub code: String,
    /// Random.
    #[serde(default)]
    pub proof: String,
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub protocol: u32,
    /// The token server's clock, in Unix milliseconds.
    pub time: i64,
    pub url: BaseUrl,
    pub service: Service,
    /// Then the machine may have that node's shard.
    #[serde(default)]
    pub is_registered: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    /// The node's own, the signing one first.
    pub secrets: Vec<String>,
    /// In TOML: the settings in which all nodes should agree. None is secret.
    pub settings: String,
}
