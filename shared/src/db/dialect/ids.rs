//! Columns whose values the database generates from a counter.

use diesel::connection::SimpleConnection;
use diesel::sql_types::{BigInt, Nullable, Text};
use diesel::{OptionalExtension, QueryResult, RunQueryDsl};

use super::{Connection, Dialect};
use crate::db::Sql;

/// PostgreSQL's counter of the table that is bound, whose first column is the generated one.
const SEQUENCE: &str = "(SELECT CAST(pg_get_serial_sequence(attrelid::regclass::text, attname) AS regclass) \
    FROM pg_attribute WHERE attrelid = to_regclass(?) AND attnum = 1)";

impl Connection {
    /// The id that this connection's last insert generated. That insert must have been into `table`.
    pub fn last_insert_id(&mut self, table: &str) -> QueryResult<i64> {
        let query = match self.dialect() {
            Dialect::Sqlite => Sql::new("SELECT last_insert_rowid()"),
            Dialect::Mysql => Sql::new("SELECT CAST(LAST_INSERT_ID() AS SIGNED)"),
            // Not `lastval()`, which an operator's trigger on the table could change.
            Dialect::Postgres => Sql::new(format!("SELECT currval({SEQUENCE})")).bind(table),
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
            Dialect::Postgres => match self.readable_sequence(table)? {
                Some(sequence) => Sql::new(format!(
                    "SELECT NULLIF(last_value - (NOT is_called)::integer, 0) FROM {sequence}"
                )),
                None => Sql::new(format!("SELECT pg_sequence_last_value({SEQUENCE})")).bind(table),
            },
        };
        Ok(query.rows::<Nullable<BigInt>>().get_result::<Option<i64>>(self).optional()?.flatten())
    }

    /// Its name, quoted. Only reading it tells where a sequence stands that was restarted and not used since.
    fn readable_sequence(&mut self, table: &str) -> QueryResult<Option<String>> {
        let query = format!(
            "SELECT s::text FROM (SELECT {SEQUENCE} AS s) counter WHERE has_sequence_privilege(s, 'SELECT')"
        );
        Sql::new(query).bind(table).rows::<Text>().get_result(self).optional()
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
            Dialect::Postgres => {
                // A sequence that was restarted has no last value. Using one up needs no further right.
                let raise = format!(
                    "SELECT setval(s, ?) FROM (SELECT {SEQUENCE} AS s) counter \
                     WHERE COALESCE(pg_sequence_last_value(s), nextval(s)) < ?"
                );
                Sql::new(raise).bind(last).bind(table).bind(last).execute(self).map(drop)
            }
        }
    }

    /// Keeps the ids that `table` generates above those of its rows. SQLite and MySQL do that by themselves,
    /// but PostgreSQL's counter takes no notice of a row that is inserted with an id.
    pub fn catch_up_id_counter(&mut self, table: &str, column: &str) -> QueryResult<()> {
        match self.dialect() {
            Dialect::Sqlite | Dialect::Mysql => Ok(()),
            dialect @ Dialect::Postgres => {
                let highest = dialect.as_integer(&format!("MAX({})", dialect.quoted(column)));
                let query = Sql::new(format!("SELECT {highest} FROM {}", dialect.quoted(table)));
                let highest: Option<i64> = query.rows::<Nullable<BigInt>>().get_result(self)?;
                highest.map_or(Ok(()), |highest| self.set_id_counter(table, highest))
            }
        }
    }
}
