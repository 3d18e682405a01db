//! Asking a database which columns a table has.

use diesel::sql_types::{BigInt, Text};
use diesel::{QueryResult, RunQueryDsl};

use crate::db::{Connection, Dialect, Sql};

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    /// As the database names it, in lower case.
    pub sql_type: String,
    /// Its place in the primary key, from 1.
    pub key_position: Option<usize>,
}

/// The kinds of value that every database stores and gives back unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnKind {
    /// It is read as 0 or 1.
    Boolean,
    Integer,
    Real,
    Text,
    Bytes,
}

impl Column {
    /// `None` for a type that differs between databases, such as a date or a decimal.
    pub fn kind(&self) -> Option<ColumnKind> {
        Some(match self.sql_type.split(['(', ' ']).next()? {
            "bool" | "boolean" => ColumnKind::Boolean,
            "tinyint" | "smallint" | "mediumint" | "int" | "integer" | "bigint" => ColumnKind::Integer,
            "real" | "float" | "double" => ColumnKind::Real,
            "character" if self.sql_type.contains("varying") => ColumnKind::Text,
            "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => ColumnKind::Text,
            "bytea" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => ColumnKind::Bytes,
            _ => return None,
        })
    }

    /// The SQL that reads it as its [`ColumnKind`], or as text if it has none.
    pub(in crate::db) fn expression(&self, dialect: Dialect) -> String {
        let name = dialect.quoted(&self.name);
        match (dialect, self.kind()) {
            (_, None) if self.sql_type.starts_with("binary") => name,
            (_, None) => dialect.as_text(&name),
            (Dialect::Sqlite | Dialect::Mysql, Some(_)) => name,
            (Dialect::Postgres, Some(kind)) => match kind {
                ColumnKind::Boolean => dialect.as_integer(&format!("CAST({name} AS INTEGER)")),
                ColumnKind::Integer => dialect.as_integer(&name),
                ColumnKind::Real => format!("CAST({name} AS DOUBLE PRECISION)"),
                ColumnKind::Text | ColumnKind::Bytes => name,
            },
        }
    }
}

impl Connection {
    /// A table's columns, without those that the database computes. Empty if there is no such table.
    pub fn columns_of(&mut self, table: &str) -> QueryResult<Vec<Column>> {
        let query = match self.dialect() { Dialect::Sqlite =>
            Sql::new("SELECT name, type, pk FROM pragma_table_info(?)").bind(table), Dialect::Mysql =>
            Sql::new(
                "SELECT column_name, data_type, CAST(COALESCE(( \
                     SELECT seq_in_index FROM information_schema.statistics s WHERE s.table_schema = DATABASE() \
                     AND s.table_name = ? AND s.index_name = 'PRIMARY' AND s.column_name = c.column_name \
                 ), 0) AS SIGNED) FROM information_schema.columns c WHERE table_schema = DATABASE() AND table_name = ? \
                 AND extra NOT IN ('VIRTUAL GENERATED', 'STORED GENERATED') ORDER BY ordinal_position",
            )
            .bind(table).bind(table),
            Dialect::Postgres => Sql::new(
                "SELECT attname::text, format_type(atttypid, NULL), COALESCE(( \
                     SELECT k.place FROM pg_index i, unnest(i.indkey) WITH ORDINALITY k (number, place) \
                     WHERE i.indrelid = attrelid AND i.indisprimary AND k.number = attnum AND k.place <= i.indnkeyatts \
                 ), 0) FROM pg_attribute WHERE attrelid = to_regclass(quote_ident(?)) \
                 AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum",
            ).bind(table), };
        let rows: Vec<(String, String, i64)> = query.rows::<(Text, Text, BigInt)>().load(self)?;
        let column = |(name, sql_type, position): (String, String, i64)| Column {
            name,
            sql_type: sql_type.to_ascii_lowercase(),
            key_position: usize::try_from(position).ok().filter(|position| *position > 0),
        };
        Ok(rows.into_iter().map(column).collect())
    }
}
