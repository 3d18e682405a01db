//! The core of Eyrie's node: Hawk, the gate, users' tables, copying, and [`Extension`]. It knows no app.
//!
//! This crate is a part of Eyrie's implementation. Programs build on `eyrie-node`, which exports all of it.
#![warn(missing_docs)]

// Each module imports only those above it.
mod error;

/// For the built-in apps. An outside extension opens the commons itself.
#[doc(hidden)]
pub mod commons;

mod stores;

mod gate;

mod auth;

mod user_data;

mod extension;

mod idempotency;

mod server;

pub use auth::{HawkLayer, HawkService, User};
/// The version of axum whose types this crate takes and gives.
pub use axum;
pub use error::Error;
#[doc(hidden)]
pub use extension::Trigger;
pub use extension::{Background, Batch, Context, Event, Extension, Setup, StepwiseWrite};
pub use eyrie_migrations::Migration;
#[doc(hidden)]
pub use eyrie_migrations::migration;
pub use eyrie_shared::Uid;
pub use eyrie_shared::http::Location;
pub use gate::removals::has_erased_since;
pub use gate::{JoinedLookup, Lookup, Residence, Select, residences};
pub use idempotency::Idempotency;
pub use server::OpenError;
pub use user_data::{Changes, Notice, UserTable};

/// What opens a node. No extension needs it.
#[doc(hidden)]
pub mod wiring {
    pub use crate::auth::{AuthSettings, Callers, Leniency, check_redis};
    pub use crate::extension::history;
    pub use crate::gate::lock_gate;
    pub use crate::idempotency::Answers;
    pub use crate::server::{Archive, CopyCheck, Mounted, Server, ServerParts, StartError, open_catalog};
    pub use crate::user_data::REMOVALS;
}

/// A Diesel 2 connection to whichever kind of database the store is. Pass it to queries; its variants
/// and its own methods are not a stable interface.
pub type Connection = eyrie_shared::db::Connection;
