use std::path::Path;

use diesel::connection::SimpleConnection;
use diesel::sql_types::{BigInt, Nullable, Text};
use diesel::{QueryableByName, RunQueryDsl};
use eyrie_shared::db::{Connection, DatabaseUrl, Dialect};

/// The database server under test, if any. PostgreSQL comes first.
pub fn database_server() -> Option<String> {
    std::env::var("EYRIE_TEST_POSTGRES_URL").or(std::env::var("EYRIE_TEST_MYSQL_URL")).ok()
}

/// An empty database of the kind under test, which a test can edit with plain SQL.
pub struct Store {
    pub url: String,
    /// For one on a server: a URL there, and the statement that removes it when this is dropped.
    removal: Option<(String, String)>,
}

impl Store {
    pub fn new(folder: &Path, name: &str) -> Self {
        database_server().map_or_else(|| Self::sqlite(folder, name), |server| Self::on(&server))
    }

    pub fn sqlite(folder: &Path, name: &str) -> Self {
        Self::at(format!("sqlite://{}/{name}.db", folder.display()))
    }

    /// One that exists, and stays.
    pub fn at(url: String) -> Self {
        Self { url, removal: None }
    }

    /// For a test that cannot run on SQLite alone.
    pub fn on_server() -> Self {
        Self::on(&database_server().expect("this test needs EYRIE_TEST_POSTGRES_URL or EYRIE_TEST_MYSQL_URL"))
    }

    /// On PostgreSQL it is a schema, since making and dropping a database there takes much longer.
    pub fn on(server: &str) -> Self {
        let name = format!("eyrie_test_{}", eyrie_shared::random_hex::<8>());
        let (standard, create, remove, url) = if server.starts_with("postgres") {
            (
                format!("{server}/postgres"),
                format!("CREATE SCHEMA {name}"),
                format!("SET lock_timeout = 1000; DROP SCHEMA {name} CASCADE"),
                format!("{server}/postgres?application_name={name}&options=-csearch_path={name}"),
            )
        } else {
            (
                format!("{server}/mysql"),
                format!("CREATE DATABASE {name}"),
                format!("SET lock_wait_timeout = 1; DROP DATABASE {name}"),
                format!("{server}/{name}"),
            )
        };
        connect(&standard).batch_execute(&create).unwrap();
        Self { url, removal: Some((standard, remove)) }
    }

    pub fn dialect(&self) -> Dialect {
        self.url.parse::<DatabaseUrl>().unwrap().dialect()
    }

    /// The one of three spellings that suits this database.
    pub fn pick<T>(&self, sqlite: T, mysql: T, postgres: T) -> T {
        match self.dialect() {
            Dialect::Sqlite => sqlite,
            Dialect::Mysql => mysql,
            Dialect::Postgres => postgres,
        }
    }

    pub fn connect(&self) -> Connection {
        connect(&self.url)
    }

    pub fn sql(&self, statements: &str) {
        self.connect().batch_execute(statements).unwrap_or_else(|error| panic!("{statements}: {error}"));
    }

    /// The column `v` of `query`.
    pub fn numbers(&self, query: &str) -> Vec<Option<i64>> {
        if self.dialect() == Dialect::Postgres {
            // It converts nothing by itself, and has no one cast for both numbers and truth values.
            let texts = self.texts(&format!("SELECT COALESCE(v::text, '') AS v FROM ({query}) q"));
            let number = |text: String| text.replace("true", "1").replace("false", "0").parse().unwrap();
            return texts.into_iter().map(|text| (!text.is_empty()).then(|| number(text))).collect();
        }
        #[derive(QueryableByName)]
        struct Row(#[diesel(sql_type = Nullable<BigInt>, column_name = v)] Option<i64>);
        diesel::sql_query(query)
            .load::<Row>(&mut self.connect())
            .unwrap()
            .into_iter()
            .map(|row| row.0)
            .collect()
    }

    pub fn texts(&self, query: &str) -> Vec<String> {
        #[derive(QueryableByName)]
        struct Row(#[diesel(sql_type = Text, column_name = v)] String);
        diesel::sql_query(query)
            .load::<Row>(&mut self.connect())
            .unwrap()
            .into_iter()
            .map(|row| row.0)
            .collect()
    }

    /// One column of `from`, which is a table and perhaps more, none of it null.
    pub fn column(&self, column: &str, from: &str) -> Vec<i64> {
        self.numbers(&format!("SELECT {column} AS v FROM {from}")).into_iter().map(Option::unwrap).collect()
    }

    pub fn count(&self, from: &str) -> i64 {
        self.column("COUNT(*)", from)[0]
    }

    /// Holds a lock that writers of `table` need, until the connection is dropped.
    pub fn lock(&self, table: &str) -> Connection {
        let mut conn = self.connect();
        let lock_rows = format!("BEGIN; SELECT * FROM {table} FOR UPDATE");
        conn.batch_execute(self.pick("BEGIN IMMEDIATE", &lock_rows, &lock_rows)).unwrap();
        conn
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Some((url, statement)) = &self.removal
            && let Ok(mut conn) = Connection::open(&url.parse().unwrap())
        {
            let _ = conn.batch_execute(statement);
        }
    }
}

fn connect(url: &str) -> Connection {
    Connection::open(&url.parse().unwrap()).unwrap()
}
