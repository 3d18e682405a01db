//! Columns whose values the database generates from a counter.

use diesel::connection::SimpleConnection;
use diesel::sql_types::{BigInt, Nullable};
use diesel::{OptionalExtension, QueryResult, RunQueryDsl};

use super::{Connection, Dialect};
use crate::db::Sql;

impl Connection {
    /// The id that this connection's last insert generated. That insert must have been into `table`.
    pub fn last_insert_id(&mut self, table: &str) -> QueryResult<i64> {
        let _ = table;
        let query = match self.dialect() {
            Dialect::Sqlite => Sql::new("SELECT last_insert_rowid()"),
            Dialect::Mysql => Sql::new("SELECT CAST(LAST_INSERT_ID() AS SIGNED)"),
        };
        query.rows::<BigInt>().get_result(self)
    }

    /// Where the counter of `table` stands. No row has had a higher id that was generated.
    pub fn id_counter(&mut self, table: &str) -> QueryResult<Option<i64>> {
        let query = match self.dialect() {
            Dialect::Sqlite => Sql::new("SELECT seq FROM sqlite_sequence WHERE name = ?").bind(table),
            Dialect::Mysql => {
                // Otherwise MySQL gives a figure that may be a day old. MariaDB skips the comment.
                self.batch_execute(
                    "SET SESSION autocommit = 1 /*!80000 , information_schema_stats_expiry = 0 */",
                )?;
                Sql::new(
                    "SELECT CAST(auto_increment AS SIGNED) - 1 FROM information_schema.tables \
                     WHERE table_schema = DATABASE() AND table_name = ?",
                )
                .bind(table)
            }
        };
        Ok(query.rows::<Nullable<BigInt>>().get_result::<Option<i64>>(self).optional()?.flatten())
    }

    /// Makes the next id of `table` larger than `last`. On MySQL this ends any transaction.
    pub fn set_id_counter(&mut self, table: &str, last: i64) -> QueryResult<()> {
        match self.dialect() {
            Dialect::Sqlite => {
                Sql::new("DELETE FROM sqlite_sequence WHERE name = ?").bind(table).execute(self)?;
                let insert = Sql::new("INSERT INTO sqlite_sequence (name, seq) VALUES (?, ?)");
                insert.bind(table).bind(last).execute(self).map(drop)
            }
            dialect @ Dialect::Mysql => self.batch_execute(&format!(
                "ALTER TABLE {} AUTO_INCREMENT = {}",
                dialect.quoted(table),
                last + 1
            )),
        }
    }
}
