//! MySQL and MariaDB.

#[cfg(feature = "mysql")]
mod open;
mod url;

#[cfg(feature = "mysql")]
pub(super) use open::open;
pub(super) use url::MysqlUrl;
