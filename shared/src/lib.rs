//! Tokens, key derivation and Hawk, and (with the `server` feature) the plumbing of Eyrie's servers.
//!
//! This crate is a part of Eyrie's implementation. Programs build on `eyrie-client` and
//! `eyrie-node`.

mod base_url;
mod clock;
mod digest;
mod network;
pub mod outbound;
mod protocol;
mod secret;

#[cfg(feature = "server")]
pub mod db;
#[cfg(feature = "server")]
pub mod disk;
#[cfg(feature = "server")]
pub mod http;
#[cfg(feature = "server")]
pub mod pages;
#[cfg(feature = "server")]
pub mod settings;
#[cfg(feature = "server")]
mod tasks;

pub use base_url::{BaseUrl, BaseUrlError};
pub use clock::Clock;
pub use digest::ShortDigest;
pub use network::is_public_host;
pub use protocol::{PROTOCOL, Service, Uid, hawk, is_zero, keys, token, wire};
#[cfg(feature = "server")]
pub use protocol::{commons, copy, gate, greeting, insight, join, snapshot};
pub use secret::{Secret, random_hex, random_id};
#[cfg(feature = "server")]
pub use tasks::{Outage, Tasks, stop_signal};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex whose value stays valid even if an earlier holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A literal as a `NonZero` number of the type that is expected. Zero does not compile.
#[macro_export]
macro_rules! nonzero {
    ($number:expr) => {
        const { ::std::num::NonZero::new($number).unwrap() }
    };
}
