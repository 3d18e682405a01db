//! Keeping a long run of large writes from filling the database's log. When that is full, every writer
//! waits until the database has copied it out.

use std::time::{Duration, Instant};

use diesel::RunQueryDsl;

use super::audit::Variable;
use crate::db::{Connection, Database, DbError, Dialect};

/// MariaDB starts to copy its redo log out in the background once that is 87.5% full.
const FULLEST_REDO_LOG: f64 = 0.89;
const REDO_LOG_PAUSE: Duration = Duration::from_millis(10);
/// Others may keep the log full, and the large write must still get on.
const REDO_LOG_PATIENCE: Duration = Duration::from_millis(500);

impl Database {
    /// Call it after each step of a large write. It returns when the log has room for the next, and blocks no writer.
    pub async fn checkpoint(&self) {
        match self.url().dialect() {
            Dialect::Sqlite => {
                // If this fails, a commit sees to it later.
                let _ = self
                    .pool
                    .run_on_thread(|conn| {
                        super::sqlite_log::checkpoint(conn, "PASSIVE").map_err(DbError::from)
                    })
                    .await;
            }
            // Its log grows as needed, and its checkpoints are spread out.
            Dialect::Postgres => {}
            Dialect::Mysql => {
                let deadline = Instant::now() + REDO_LOG_PATIENCE;
                while Instant::now() < deadline && self.read(is_redo_log_nearly_full).await.unwrap_or(false) {
                    tokio::time::sleep(REDO_LOG_PAUSE).await;
                }
            }
        }
    }
}

/// Always false on MySQL, which lacks these two figures.
fn is_redo_log_nearly_full(conn: &mut Connection) -> Result<bool, DbError> {
    let status =
        diesel::sql_query("SHOW GLOBAL STATUS LIKE 'Innodb_checkpoint%age'").load::<Variable>(conn)?;
    let bytes =
        |name: &str| status.iter().find(|row| row.name.eq_ignore_ascii_case(name))?.value.parse::<f64>().ok();
    let (used, size) = (bytes("Innodb_checkpoint_age"), bytes("Innodb_checkpoint_max_age"));
    Ok(used.zip(size).is_some_and(|(used, size)| used > size * FULLEST_REDO_LOG))
}
