//! Eyrie's token server: it verifies an identity, and issues a token for the user's node.
//! A part of Eyrie's implementation.

mod app;
mod dev;
pub mod fuzzing;
mod identity;
mod ninecards;
mod node_keys;
mod request;
mod routes;
mod server;
mod settings;
mod sign_on;
mod sync;

pub use dev::DevProvider;
pub use identity::{IdentitySettings, Providers};
pub use server::{TokenServer, TokenServerParts};
pub use settings::{NewUsers, TokenServerSettings};
pub use sign_on::{App, Apps};
