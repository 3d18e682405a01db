//! The sample apps: the game, and NineCards' devices and collections. A part of Eyrie's implementation.
//!
//! Their first tables are made by the stores' own migrations. A change to them belongs in the app's history.

mod collections;
mod devices;
mod game;

pub use collections::{Collections, PushWebhook};
pub use devices::Devices;
pub use game::Game;
