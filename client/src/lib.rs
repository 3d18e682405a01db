//! A client for Eyrie. It trades your identity provider's assertion for a token, signs each
//! request with Hawk, and checks each reply's signature.
//!
//! It handles by itself what a caller should not see: an expired or revoked token, a move to
//! another node, a wrong clock, and a short outage.
//!
//! ```no_run
//! # async fn play() -> Result<(), eyrie_client::Error> {
//! use eyrie_client::{Client, Identity};
//!
//! let client = Client::new("http://127.0.0.1:8000", Identity::dev_user("alice"))?;
//! let game = client.increment().await?;
//! println!("{} of {}", game.number, game.highest);
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod api;
mod changes;
mod client;
mod collections;
mod error;
mod identity;
mod items;
mod leaderboards;
mod message;
mod records;
mod session;
mod signing;

pub use api::{Game, Place, Preferences, SetSummary};
pub use changes::Change;
pub use client::{Client, ClientBuilder};
pub use collections::{Collection, CollectionChange, Device, Draft, PackagesStats};
pub use error::{Error, Refusal};
pub use identity::Identity;
pub use items::Items;
pub use leaderboards::{Board, Entry, Score, Standings};
pub use message::{Reply, Request};
pub use records::{Bucket, BucketSummary, Record, Write};
pub use session::Token;
