//! The MySQL server settings that Eyrie's promises rest on.

use std::collections::HashMap;

use diesel::sql_types::Text;
use diesel::{QueryableByName, RunQueryDsl};

use crate::db::{Connection, Database, DbError, Dialect};

#[derive(QueryableByName)]
pub(super) struct Variable {
    #[diesel(sql_type = Text, column_name = Variable_name)]
    pub name: String,
    #[diesel(sql_type = Text, column_name = Value)]
    pub value: String,
}

impl Database {
    /// What is wrong with the server's settings, each with its cure.
    pub async fn audit(&self) -> Result<Vec<String>, DbError> {
        let read = |conn: &mut Connection| {
            match conn.dialect() {
                Dialect::Sqlite => return Ok(Vec::new()),
                Dialect::Mysql => {}
            }
            let query = "SHOW GLOBAL VARIABLES WHERE Variable_name IN \
                ('innodb_flush_log_at_trx_commit', 'log_bin', 'sync_binlog', 'wsrep_on', 'wsrep_sync_wait')";
            let variables = diesel::sql_query(query).load::<Variable>(conn)?;
            Ok(findings(&variables.into_iter().map(|variable| (variable.name, variable.value)).collect()))
        };
        self.read(read).await
    }
}

fn findings(variables: &HashMap<String, String>) -> Vec<String> {
    let value = |name: &str| variables.get(name).map_or("", String::as_str);
    let waits_for_all = value("wsrep_sync_wait").parse::<u32>().is_ok_and(|mask| mask & 7 == 7);
    let checks = [
        // 3 is MariaDB's, and flushes more often than 1.
        (
            "innodb_flush_log_at_trx_commit",
            !matches!(value("innodb_flush_log_at_trx_commit"), "1" | "3"),
            "a power cut can lose acknowledged writes",
            1,
        ),
        (
            "sync_binlog",
            value("log_bin") == "ON" && value("sync_binlog") != "1",
            "a power cut can undo commits that the binary log lost",
            1,
        ),
        (
            "wsrep_sync_wait",
            value("wsrep_on") == "ON" && !waits_for_all,
            "a move can miss an acknowledged write",
            7,
        ),
    ];
    let failed = checks.into_iter().filter(|(_, failed, ..)| *failed);
    failed
        .map(|(name, _, harm, cure)| format!("{name} is {}, so {harm}; set it to {cure}", value(name)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unsafe_settings_are_named() {
        let of = |flush: &str, wsrep: &str, wait: &str| {
            let variables =
                [("innodb_flush_log_at_trx_commit", flush), ("wsrep_on", wsrep), ("wsrep_sync_wait", wait)];
            findings(&variables.map(|(name, value)| (name.to_owned(), value.to_owned())).into()).join("\n")
        };
        assert_eq!([of("1", "OFF", "0"), of("1", "ON", "7"), of("1", "ON", "15")], ["", "", ""]);
        assert!(of("2", "OFF", "0").starts_with("innodb_flush_log_at_trx_commit is 2"));
        assert!(of("1", "ON", "1").starts_with("wsrep_sync_wait is 1"));
    }
}
