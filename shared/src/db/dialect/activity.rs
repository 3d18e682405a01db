//! Telling whether a running Eyrie uses a database server. Each asks its stores something every second.

use std::time::{Duration, Instant};

use diesel::RunQueryDsl;
use diesel::dsl::sql;
use diesel::sql_types::BigInt;

use super::{Connection, Dialect};
use crate::db::DbError;

/// Each of a server's connections to PostgreSQL holds this lock, shared. It tells one schema's from another's.
#[cfg(feature = "postgres")]
pub(super) const TAKE_PRESENCE_LOCK: &str =
    "SELECT pg_advisory_lock_shared(1702457962, hashtext(COALESCE(current_schema(), '')) & 2147483647)";

const POSTGRES: &str = "SELECT COUNT(*) FROM pg_locks l JOIN pg_stat_activity a USING (pid) \
    WHERE locktype = 'advisory' AND classid = 1702457962 AND objid = (hashtext(current_schema()) & 2147483647)::oid \
    AND datname = current_database() AND (state IS DISTINCT FROM 'idle' OR state_change > clock_timestamp() - INTERVAL '3 s')";
const MYSQL: &str = "SELECT COUNT(*) FROM information_schema.processlist \
    WHERE db = DATABASE() AND id <> CONNECTION_ID() AND (command <> 'Sleep' OR time < 3)";

impl Connection {
    /// Like [`Connection::has_active_users`], but it waits out a server that has only just stopped.
    pub fn stays_in_use(&mut self) -> Result<bool, DbError> {
        let deadline = Instant::now() + Duration::from_secs(4);
        while self.has_active_users()? {
            if Instant::now() > deadline {
                return Ok(true);
            }
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(false)
    }

    /// Whether another process has used this database in the last three seconds. Always false for a file.
    pub fn has_active_users(&mut self) -> Result<bool, DbError> {
        let query = match self.dialect() {
            Dialect::Sqlite => return Ok(false),
            Dialect::Mysql => MYSQL,
            Dialect::Postgres => POSTGRES,
        };
        Ok(sql::<BigInt>(query).get_result::<i64>(self)? > 0)
    }
}
