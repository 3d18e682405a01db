//! The connection that queries are written against.

use diesel::SqliteConnection;
use diesel::connection::SimpleConnection;

use super::{DatabaseUrl, Dialect};
use crate::db::DbError;

#[derive(diesel::MultiConnection)]
pub enum Connection {
    Sqlite(SqliteConnection),
    #[cfg(feature = "mysql")]
    Mysql(diesel::MysqlConnection),
    #[cfg(feature = "postgres")]
    Postgres(crate::db::dialect::postgres::PostgresConnection),
}

/// What a connection is for.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::db) enum Access {
    /// Migrations and operators' commands.
    Any,
    /// It refuses to write, so that every write goes through the writer.
    Reading,
    /// Each statement is part of a transaction that [`Connection::begin_write`] starts.
    Writing,
}

pub(in crate::db) type OpenError = Box<dyn std::error::Error>;

impl Connection {
    pub fn open(url: &DatabaseUrl) -> Result<Self, DbError> {
        Self::open_for(Access::Any, url)
    }

    /// For reading a store that may be a backup, or may not exist: no file is created or changed.
    pub fn open_as_it_is(url: &DatabaseUrl) -> Result<Self, DbError> {
        let Some(file) = url.file() else { return Self::open(url) };
        let mut conn = super::files::open_without_setup(file)?;
        conn.batch_execute(super::sqlite::WAIT_FOR_LOCKS)?;
        Ok(Self::Sqlite(conn))
    }

    pub(in crate::db) fn open_for(access: Access, url: &DatabaseUrl) -> Result<Self, DbError> {
        let opened = match url {
            DatabaseUrl::Sqlite(path) => super::sqlite::open(path, access).map(Self::Sqlite),
            #[cfg(feature = "mysql")]
            DatabaseUrl::Mysql(url) => super::mysql::open(url, access).map(Self::Mysql),
            #[cfg(not(feature = "mysql"))]
            DatabaseUrl::Mysql(_) => Err("this build has no MySQL support".into()),
            #[cfg(feature = "postgres")]
            DatabaseUrl::Postgres(url) => super::postgres::open(url, access).map(Self::Postgres),
            #[cfg(not(feature = "postgres"))]
            DatabaseUrl::Postgres(_) => Err("this build has no PostgreSQL support".into()),
        };
        opened.map_err(|error| DbError::Unavailable(format!("cannot open {url}: {error}")))
    }

    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            #[cfg(feature = "mysql")]
            Self::Mysql(_) => Dialect::Mysql,
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => Dialect::Postgres,
        }
    }
}
