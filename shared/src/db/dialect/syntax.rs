//! The pieces of SQL that each database spells its own way.

use super::Dialect;

impl Dialect {
    /// A table's or a column's name, safe to put into SQL.
    pub fn quoted(self, name: &str) -> String {
        match self {
            Self::Sqlite | Self::Mysql => format!("`{}`", name.replace('`', "``")),
            Self::Postgres => format!("\"{}\"", name.replace('"', "\"\"")),
        }
    }

    /// A number as a 64-bit integer.
    pub fn as_integer(self, expression: &str) -> String {
        match self {
            Self::Sqlite | Self::Postgres => format!("CAST({expression} AS BIGINT)"),
            Self::Mysql => format!("CAST({expression} AS SIGNED)"),
        }
    }

    /// Any value as text.
    pub fn as_text(self, expression: &str) -> String {
        match self {
            Self::Sqlite | Self::Postgres => format!("CAST({expression} AS TEXT)"),
            Self::Mysql => format!("CAST({expression} AS CHAR)"),
        }
    }

    /// What to write after a table's name to make a query use this index. Without it, a planner may
    /// sort all of a user's rows when its statistics are old.
    pub fn index_hint(self, index: &str) -> String {
        match self {
            Self::Sqlite => format!("INDEXED BY {index}"),
            Self::Mysql => format!("FORCE INDEX ({index})"),
            // It takes no hints. See `hinted`.
            Self::Postgres => String::new(),
        }
    }

    /// How a query with an [`Dialect::index_hint`] spells the first column of that index, a number. On PostgreSQL
    /// the index is made on this same expression, so that no other fits the query, and it fits no other query.
    pub fn hinted(self, column: &str) -> String {
        match self {
            Self::Sqlite | Self::Mysql => column.to_owned(),
            Self::Postgres => format!("({column} + 0)"),
        }
    }

    /// Like [`Dialect::index_hint`], for the primary key. SQLite needs none for a query in its order.
    pub fn primary_key_hint(self) -> &'static str {
        match self {
            Self::Sqlite | Self::Postgres => "",
            Self::Mysql => "FORCE INDEX (PRIMARY)",
        }
    }

    /// The condition that a row's primary key starts with given values in `prefix`, and goes on in `column` with
    /// one of `count` values. All those values must then be bound, in that order, as many times as the number says.
    pub(in crate::db) fn key_in_list(
        self,
        table: &str,
        prefix: &[&str],
        column: &str,
        count: usize,
    ) -> (String, usize) {
        let starts: String = prefix.iter().map(|name| format!("{} = ? AND ", self.quoted(name))).collect();
        let (column, list) = (self.quoted(column), vec!["?"; count].join(", "));
        let plain = format!("{starts}{column} IN ({list})");
        match self {
            Self::Sqlite | Self::Mysql => (plain, 1),
            Self::Postgres if prefix.is_empty() || count == 1 => (plain, 1),
            // It would plan for the average user, read all rows with the prefix, and only then check the list.
            // So each key is looked up by itself, which gives the row's address. Addresses repeat in a
            // partitioned table, so the plain condition follows, in a form that no index serves.
            Self::Postgres => {
                let table = self.quoted(table);
                let addresses = format!(
                    "SELECT unnest(ARRAY(SELECT ctid FROM {table} WHERE {starts}{column} = wanted.value)) \
                     FROM unnest(ARRAY[(NULL::{table}).{column}, {list}]) wanted (value)"
                );
                (format!("ctid = ANY(ARRAY({addresses})) AND ({plain}) IS TRUE"), 2)
            }
        }
    }

    /// A `SELECT` of `columns` from the rows with `count` primary keys. Their values are bound one key after another.
    pub(in crate::db) fn select_by_keys(
        self,
        columns: &str,
        table: &str,
        key: &[&str],
        count: usize,
    ) -> String {
        match self {
            // Neither is sure to answer a list of several columns from the index.
            Self::Sqlite | Self::Postgres => {
                let select = format!("SELECT {columns} FROM {table} WHERE {} = ?", key.join(" = ? AND "));
                vec![select; count].join(" UNION ALL ")
            }
            // It would plan each part of a union anew for every run.
            Self::Mysql => {
                let rows = vec![format!("({})", vec!["?"; key.len()].join(", ")); count].join(", ");
                let (hint, key) = (self.primary_key_hint(), key.join(", "));
                format!("SELECT {columns} FROM {table} {hint} WHERE ({key}) IN ({rows})")
            }
        }
    }

    /// What to write after an `INSERT`, so that a row whose primary `key` is taken replaces these columns there.
    /// The table must have no other unique index.
    pub fn or_replace(self, key: &str, columns: &[&str]) -> String {
        let list =
            |assignment: fn(&&str) -> String| columns.iter().map(assignment).collect::<Vec<_>>().join(", ");
        match self {
            Self::Sqlite | Self::Postgres => {
                format!(
                    " ON CONFLICT ({key}) DO UPDATE SET {}",
                    list(|column| format!("{column} = excluded.{column}"))
                )
            }
            Self::Mysql => {
                format!(" ON DUPLICATE KEY UPDATE {}", list(|column| format!("{column} = VALUES({column})")))
            }
        }
    }

    /// What to write in place of `INSERT INTO` and after the rows, so that a row whose key is taken is left out.
    pub fn insert_unless_present(self) -> (&'static str, &'static str) {
        match self {
            Self::Sqlite | Self::Postgres => ("INSERT INTO", " ON CONFLICT DO NOTHING"),
            Self::Mysql => ("INSERT IGNORE INTO", ""),
        }
    }

    /// The start of a `DELETE` whose table may be followed by a hint.
    pub(in crate::db) fn delete_from(self, table: &str) -> String {
        let table = self.quoted(table);
        match self {
            Self::Sqlite | Self::Postgres => format!("DELETE FROM {table}"),
            // MySQL takes a hint only in the form that names its table twice.
            Self::Mysql => format!("DELETE {table} FROM {table}"),
        }
    }

    /// Whether two values of the directory's `users.email` are equal to the database. They are ASCII.
    pub fn is_same_email(self, one: &str, other: &str) -> bool {
        match self {
            Self::Sqlite | Self::Mysql => {
                one.trim_end_matches(' ').eq_ignore_ascii_case(other.trim_end_matches(' '))
            }
            // As in Mozilla's server. A directory that we take over may hold two that differ only in case.
            Self::Postgres => one == other,
        }
    }
}
