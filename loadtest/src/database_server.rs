//! A database server on which a throwaway cluster keeps its stores.

use diesel::RunQueryDsl;
use diesel::connection::SimpleConnection;
use diesel::dsl::sql;
use diesel::sql_types::Text;
use eyrie_shared::db::Connection;

use crate::Args;

#[derive(Clone)]
pub(crate) struct DatabaseServer {
    pub name: &'static str,
    /// Its URL without a database, and the query that follows one.
    address: String,
    query: String,
    /// A database that every server of its kind has.
    standard_database: &'static str,
    /// What makes `DROP DATABASE` work while the connections of killed processes linger.
    drop_options: &'static str,
}

impl DatabaseServer {
    /// Those that the arguments name.
    pub fn all(args: &Args) -> impl Iterator<Item = Self> {
        let kinds = [
            (&args.mysql, "MariaDB", "information_schema", ""),
            (&args.postgres, "PostgreSQL", "postgres", "(FORCE)"),
        ];
        kinds.into_iter().filter_map(|(url, name, standard_database, drop_options)| {
            let url = url.as_deref()?;
            let (address, query) = url.split_at(url.find('?').unwrap_or(url.len()));
            let address =
                if address.ends_with("://") { address } else { address.strip_suffix('/').unwrap_or(address) };
            Some(Self {
                name,
                address: address.to_owned(),
                query: query.to_owned(),
                standard_database,
                drop_options,
            })
        })
    }

    pub fn url_of(&self, database: &str) -> String {
        format!("{}/{database}{}", self.address, self.query)
    }

    pub fn create(&self, database: &str) -> anyhow::Result<()> {
        self.run(&format!("CREATE DATABASE {database}"))
    }

    pub fn remove(&self, database: &str) -> anyhow::Result<()> {
        self.run(&format!("DROP DATABASE IF EXISTS {database} {}", self.drop_options))
    }

    /// Reads one of MariaDB's or MySQL's counters, such as `Questions`, on a connection that it keeps.
    pub fn counter(&self, name: &str) -> anyhow::Result<impl FnMut() -> anyhow::Result<f64> + use<>> {
        let mut conn = connect(&self.url_of(self.standard_database))?;
        let query = sql::<(Text, Text)>(&format!("SHOW GLOBAL STATUS LIKE '{name}'"));
        Ok(move || Ok(query.clone().get_result::<(String, String)>(&mut conn)?.1.parse()?))
    }

    fn run(&self, statement: &str) -> anyhow::Result<()> {
        Ok(connect(&self.url_of(self.standard_database))?.batch_execute(statement)?)
    }
}

pub(crate) fn connect(url: &str) -> anyhow::Result<Connection> {
    Ok(Connection::open(&url.parse().map_err(anyhow::Error::msg)?)?)
}
