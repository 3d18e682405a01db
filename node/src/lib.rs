//! Eyrie's service node. It checks each request's Hawk signature by itself, and serves its users'
//! data from its shard.
//!
//! An application on a node is an [`Extension`]. Its tables move with their users, and its writes
//! cannot race a move. Give it to `eyrie::main_with`, or to [`NodeOptions::extension`].
//!
//! For routes that store nothing, it is enough to put [`Node::hawk_layer`] in front of them and
//! take the caller as a [`User`]:
//!
//! ```no_run
#![doc = include_str!("../examples/own_routes.rs")]
//! ```
#![warn(missing_docs)]

// The core. Each module imports only those above it.
mod error;

mod stores;

mod gate;

mod auth;

mod user_data;

mod extension;

mod server;

// The records engine and the built-in apps. Of the core, they use only what this crate exports.
mod records;

mod apps;

// The wiring, which alone names the apps.
mod settings;

mod extensions;

mod options;

mod node;

pub use apps::leaderboards::Score;
pub use auth::{HawkLayer, HawkService, User};
/// The version of axum whose types this crate takes and gives.
pub use axum;
pub use error::Error;
pub use extension::{Background, Batch, Context, Event, Extension, Setup, StepwiseWrite};
pub use eyrie_migrations::Migration;
pub use eyrie_shared::Uid;
pub use eyrie_shared::http::Location;
pub use gate::removals::has_erased_since;
pub use gate::{JoinedLookup, Lookup, Residence, Select, residences};
pub use node::Node;
pub use options::NodeOptions;
pub use server::OpenError;
pub use user_data::{Changes, Notice, UserTable};
#[doc(hidden)]
pub use {
    apps::Quotas,
    apps::leaderboards::{BoardDefinition, BoardInfo, BoardOperator, OperatorEntry, OperatorPage},
    apps::records::records_cursor,
    apps::sync::SyncSettings,
    apps::sync::fuzzing::{sync_body, sync_query},
    apps::sync::mozilla::{BulkCopy, CopyProgress, CopyReport, Phase, TakeoverStatus},
    auth::check_redis,
    extensions::Extensions,
    extensions::user_tables,
    gate::lock_gate,
    node::NodeParts,
    settings::NodeSettings,
};

/// A Diesel 2 connection to whichever kind of database the store is. Pass it to queries; its variants
/// and its own methods are not a stable interface.
pub type Connection = eyrie_shared::db::Connection;
