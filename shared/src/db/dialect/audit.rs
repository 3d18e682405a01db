//! The settings of a database server that Eyrie's promises rest on.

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

/// A setting that can lose acknowledged writes, or a right that Eyrie's role lacks.
pub struct Risk {
    /// What is wrong, and its cure.
    pub text: String,
    /// False if it matters only to some uses of the server.
    pub is_certain: bool,
}

const MYSQL_VARIABLES: &str = "SHOW GLOBAL VARIABLES WHERE Variable_name IN \
    ('innodb_flush_log_at_trx_commit', 'log_bin', 'sync_binlog', 'wsrep_on', 'wsrep_sync_wait')";

const POSTGRES_VARIABLES: &str = "SELECT name AS \"Variable_name\", setting AS \"Value\" FROM pg_settings \
    WHERE name IN ('fsync', 'full_page_writes', 'synchronous_standby_names') \
    OR (name = 'synchronous_commit' AND source = 'client') \
    UNION ALL SELECT 'standbys', COUNT(*)::text FROM pg_stat_replication \
    UNION ALL SELECT 'closed_sequence', relname FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid \
    WHERE pg_table_is_visible(c.oid) AND relname ~ '^(users_uid|nodes_id|services_id|collections_seq)_seq$' \
    AND NOT (has_sequence_privilege(seqrelid, 'USAGE') AND has_sequence_privilege(seqrelid, 'UPDATE')) \
    UNION ALL SELECT 'closed_schema', current_schema() \
    WHERE to_regclass('eyrie_migrations') IS NULL AND NOT has_schema_privilege(current_schema(), 'CREATE')";

impl Database {
    pub async fn audit(&self) -> Result<Vec<Risk>, DbError> {
        let (query, judge): (_, fn(&Variables) -> Vec<Risk>) = match self.url().dialect() {
            Dialect::Sqlite => return Ok(Vec::new()),
            Dialect::Mysql => (MYSQL_VARIABLES, risks_on_mysql),
            Dialect::Postgres => (POSTGRES_VARIABLES, risks_on_postgres),
        };
        let read =
            move |conn: &mut Connection| Ok::<_, DbError>(diesel::sql_query(query).load::<Variable>(conn)?);
        Ok(judge(
            &self.read(read).await?.into_iter().map(|variable| (variable.name, variable.value)).collect(),
        ))
    }
}

type Variables = HashMap<String, String>;

fn risks_on_mysql(variables: &Variables) -> Vec<Risk> {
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
    failed.map(|(name, _, harm, cure)| wrong_setting(name, value(name), harm, &cure.to_string())).collect()
}

fn risks_on_postgres(variables: &Variables) -> Vec<Risk> {
    let value = |name: &str| variables.get(name).map_or("", String::as_str);
    let waits_for_standby = !value("synchronous_standby_names").is_empty();
    let checks = [
        ("fsync", value("fsync") == "off", "a power cut can lose acknowledged writes"),
        ("synchronous_commit", value("synchronous_commit") == "off", "a crash can lose acknowledged writes"),
        (
            "synchronous_commit",
            waits_for_standby && matches!(value("synchronous_commit"), "local" | "remote_write"),
            "a failover can lose acknowledged writes",
        ),
    ];
    let failed = checks.into_iter().filter(|(_, failed, _)| *failed);
    let mut risks: Vec<Risk> =
        failed.map(|(name, _, harm)| wrong_setting(name, value(name), harm, "on")).collect();
    if value("full_page_writes") == "off" {
        // Some file systems never write half a page.
        let risk = wrong_setting("full_page_writes", "off", "a power cut can damage the tables", "on");
        risks.push(Risk { is_certain: false, ..risk });
    }
    if let Some(sequence) = variables.get("closed_sequence") {
        let text = format!(
            "Eyrie's role lacks rights to {sequence}, which new rows and a recovery need; GRANT USAGE, UPDATE ON ALL SEQUENCES in the schema"
        );
        risks.push(Risk { text, is_certain: true });
    }
    if let Some(schema) = variables.get("closed_schema") {
        let text = format!(
            "Eyrie's role cannot create its tables; make it the database's owner, or GRANT CREATE ON SCHEMA {schema}"
        );
        risks.push(Risk { text, is_certain: true });
    }
    if !waits_for_standby && value("standbys") != "0" {
        let text = "the server has standbys and waits for none, so a failover can lose acknowledged writes; \
            set synchronous_standby_names, or Patroni's synchronous_mode and synchronous_mode_strict";
        risks.push(Risk { text: text.to_owned(), is_certain: false });
    }
    risks
}

fn wrong_setting(name: &str, value: &str, harm: &str, cure: &str) -> Risk {
    Risk { text: format!("{name} is {value}, so {harm}; set it to {cure}"), is_certain: true }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(judge: fn(&Variables) -> Vec<Risk>, variables: &[(&str, &str)]) -> String {
        let variables = variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
        judge(&variables).into_iter().map(|risk| risk.text).collect()
    }

    #[test]
    fn unsafe_settings_of_postgres_are_named() {
        let of = |commit: &str, names: &str, standbys: &str| {
            let variables = [
                ("synchronous_commit", commit),
                ("synchronous_standby_names", names),
                ("standbys", standbys),
            ];
            texts(risks_on_postgres, &variables)
        };
        assert_eq!(
            [of("on", "", "0"), of("local", "", "0"), of("on", "b", "2"), of("remote_apply", "b", "1")],
            [""; 4]
        );
        assert!(of("off", "", "0").starts_with("synchronous_commit is off"));
        assert!(of("local", "b", "1").starts_with("synchronous_commit is local, so a failover"));
        assert!(of("on", "", "1").contains("waits for none"));
    }

    #[test]
    fn unsafe_settings_of_mysql_are_named() {
        let of = |flush: &str, wsrep: &str, wait: &str| {
            let variables =
                [("innodb_flush_log_at_trx_commit", flush), ("wsrep_on", wsrep), ("wsrep_sync_wait", wait)];
            texts(risks_on_mysql, &variables)
        };
        assert_eq!([of("1", "OFF", "0"), of("1", "ON", "7"), of("1", "ON", "15")], ["", "", ""]);
        assert!(of("2", "OFF", "0").starts_with("innodb_flush_log_at_trx_commit is 2"));
        assert!(of("1", "ON", "1").starts_with("wsrep_sync_wait is 1"));
    }
}
