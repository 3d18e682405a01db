//! PostgreSQL.

#[cfg(feature = "postgres")]
mod connection;
#[cfg(feature = "postgres")]
mod open;
#[cfg(feature = "postgres")]
mod statement;
mod url;

pub(super) use url::PostgresUrl;
#[cfg(feature = "postgres")]
pub(super) use {connection::PostgresConnection, open::open};
