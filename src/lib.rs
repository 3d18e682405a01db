//! Eyrie's command line, for a binary of your own that adds applications to the nodes:
//!
//! ```ignore
//! fn main() -> std::process::ExitCode {
//!     eyrie::main_with(vec![Box::new(Inventory)])
//! }
//! ```
//!
//! `Inventory` implements [`eyrie_node::Extension`].

mod cli;
mod commands;
mod commons_calls;
mod logging;
mod metrics;
mod output;
mod servers;
mod settings;
mod shared_port;

pub use cli::{main, main_with};
// For the tests, which run servers on a clock of their own. These are no stable interface.
#[doc(hidden)]
pub use {servers::Mode, servers::Servers, settings::Settings};
