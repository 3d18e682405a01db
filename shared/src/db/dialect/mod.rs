//! What differs between SQLite and MySQL.

mod audit;
mod cached;
mod checkpoint;
mod columns;
mod connection;
pub mod files;
mod location;
mod mysql_url;

pub use cached::{Cached, ExecuteCached};
pub use columns::{Column, ColumnKind, quoted};
pub use connection::{Connection, LoadNatively};
pub use location::DatabaseUrl;
