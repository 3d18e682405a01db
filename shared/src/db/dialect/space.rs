//! How much room a store takes, and how much is left for it.

use diesel::RunQueryDsl;
use diesel::dsl::sql;
use diesel::sql_types::BigInt;
use serde::{Deserialize, Serialize};

use super::Dialect;
use crate::db::{Database, DbError};

#[derive(Clone, Copy, Debug, Default, PartialEq, diesel::Queryable, Serialize, Deserialize)]
pub struct Space {
    /// On a database server it is that server's estimate.
    pub stored_bytes: i64,
    /// A database server does not tell.
    pub free_bytes: Option<i64>,
}

impl Database {
    pub async fn space(&self) -> Result<Space, DbError> {
        let query = match self.url().dialect() {
            Dialect::Sqlite => {
                "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
            }
            Dialect::Mysql => {
                "SELECT CAST(COALESCE(SUM(data_length + index_length), 0) AS SIGNED) FROM information_schema.tables \
                 WHERE table_schema = DATABASE()"
            }
            Dialect::Postgres => {
                "SELECT COALESCE(SUM(pg_total_relation_size(c.oid)), 0)::BIGINT FROM pg_class c \
                 JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind = 'r' AND n.nspname = current_schema()"
            }
        };
        let stored_bytes =
            self.read(move |conn| Ok::<_, DbError>(sql::<BigInt>(query).get_result(conn)?)).await?;
        Ok(Space { stored_bytes, free_bytes: self.free_bytes().and_then(|free| free.try_into().ok()) })
    }
}
