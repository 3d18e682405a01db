//! What Eyrie's processes and clients must agree on: keys, tokens, Hawk, gate calls and error bodies.

/// The number of the protocol between Eyrie's processes. Raise it here and in `internal_path!` with any change
/// to a call. It is a part of each path, so a process of another number finds no route, and changes nothing.
pub const PROTOCOL: u32 = 1;

#[cfg(feature = "server")]
macro_rules! internal_path {
    ($name:literal) => {
        concat!("/__internal__/1/", $name)
    };
}

#[cfg(feature = "server")]
pub mod commons;
#[cfg(feature = "server")]
pub mod copy;
#[cfg(feature = "server")]
pub mod gate;
#[cfg(feature = "server")]
pub mod greeting;
pub mod hawk;
#[cfg(feature = "server")]
pub mod insight;
#[cfg(feature = "server")]
pub mod join;
pub mod keys;
mod service;
#[cfg(feature = "server")]
pub mod snapshot;
mod stored_enum;
pub mod token;
mod uid;
pub mod wire;

pub use service::Service;
pub use uid::Uid;

/// For serde, to leave out a number whose absence means 0.
pub fn is_zero(number: &i64) -> bool {
    *number == 0
}
