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

mod extensions;
mod node;
mod options;
mod settings;

pub use eyrie_leaderboards::Score;
#[doc(inline)]
pub use eyrie_node_core::*;
pub use node::Node;
pub use options::NodeOptions;
#[doc(hidden)]
pub use {
    extensions::Extensions, extensions::copy_check, extensions::user_tables, node::NodeParts,
    settings::NodeSettings,
};
