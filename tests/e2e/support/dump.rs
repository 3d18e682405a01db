use tokio::process::Command;

use super::{Dialect, Store, finish};

/// Python's own dump would cut text short at a NUL.
const SQLITE_DUMP: &str = r#"
import sqlite3, sys
db = sqlite3.connect(sys.argv[1])
def literal(value):
    if isinstance(value, bytes):
        return f"X'{value.hex()}'"
    if isinstance(value, str):
        return "'" + value.replace("'", "''").replace("\0", "' || char(0) || '") + "'"
    return "NULL" if value is None else repr(value)
order = "ORDER BY name = 'sqlite_sequence', rowid"
for kind, name, sql in db.execute(f"SELECT type, name, sql FROM sqlite_master WHERE sql IS NOT NULL {order}").fetchall():
    print("DELETE FROM sqlite_sequence;" if name == "sqlite_sequence" else f"{sql};")
    for row in db.execute(f"SELECT * FROM {name}") if kind == "table" else []:
        print(f"INSERT INTO {name} VALUES ({', '.join(map(literal, row))});")
"#;

impl Store {
    /// SQL that fills an empty store as this one is.
    pub async fn dump(&self) -> String {
        let url = reqwest::Url::parse(&self.url).unwrap();
        let (name, port) = (self.url.rsplit(['/', '=']).next().unwrap(), url.port().unwrap_or(0).to_string());
        let mut command = Command::new(self.pick("python3", "mariadb-dump", "pg_dump"));
        match self.dialect() {
            Dialect::Sqlite => command.args(["-c", SQLITE_DUMP, url.path()]),
            Dialect::Mysql => command
                .args(["--no-defaults", "--compact", "--hex-blob", "--protocol=tcp", "--port", &port])
                .args(["--host", url.host_str().unwrap(), "--user", url.username(), name])
                .env("MYSQL_PWD", url.password().unwrap_or_default()),
            Dialect::Postgres => command.args([
                "--inserts",
                "--no-owner",
                "--schema",
                name,
                &self.url[..self.url.find('?').unwrap()],
            ]),
        };
        // Comments, the session's settings and the schema's name are left out.
        let others = ["--", "/*", "\\", "SET ", "SELECT pg_catalog.set_config", "CREATE SCHEMA"];
        let is_kept = |line: &&str| !line.is_empty() && !others.iter().any(|start| line.starts_with(start));
        let dump = finish(command).await.unwrap();
        dump.lines().filter(is_kept).map(|line| line.replace(&format!("{name}."), "") + "\n").collect()
    }
}
