//! Which rows of a table a statement is about. Each filter follows the primary key, in a form that every
//! database answers from its index.

use indexmap::IndexMap;
use serde_json::Value;

use super::{Key, Table, row};
use crate::db::{ColumnKind, Sql};

const VALUES_IN_A_LIST: usize = 512;

#[derive(Clone, Default)]
pub struct Filter {
    conditions: Vec<String>,
    values: Vec<(Value, ColumnKind)>,
}

impl Filter {
    pub(super) fn after<'a>(&'a self, start: String) -> Sql<'a> {
        let mut sql = Sql::new(start);
        for (index, condition) in self.conditions.iter().enumerate() {
            sql = sql.push(if index == 0 { " WHERE " } else { " AND " }).push(condition);
        }
        self.values.iter().fold(sql, |sql, (value, kind)| sql.bind(row::to_sql(value, *kind)))
    }

    fn and(mut self, condition: String, kind: ColumnKind, values: impl IntoIterator<Item = Value>) -> Self {
        self.conditions.push(condition);
        self.values.extend(values.into_iter().map(|value| (value, kind)));
        self
    }
}

impl Table {
    /// The rows whose key starts with `prefix`.
    pub fn starting_with(&self, prefix: &[Value]) -> Filter {
        self.key_columns().zip(prefix).fold(Filter::default(), |filter, (column, value)| {
            filter.and(format!("{} = ?", self.dialect.quoted(&column.name)), column.kind, [value.clone()])
        })
    }

    /// The rows whose key starts with `prefix`, and goes on with one of `values`.
    pub fn one_of(&self, prefix: &[Value], values: &[Value]) -> Filter {
        let Some(column) = self.key_columns().nth(prefix.len()).filter(|_| !values.is_empty()) else {
            return Filter::default().and("1 = 0".to_owned(), ColumnKind::Integer, []);
        };
        // Each length is a statement of its own, and MySQL bounds the number of prepared ones.
        let length = values.len().next_power_of_two();
        let names: Vec<&str> =
            self.key_columns().take(prefix.len()).map(|column| column.name.as_str()).collect();
        let (condition, repeats) = self.dialect.key_in_list(&self.name, &names, &column.name, length);
        let mut all = self.starting_with(prefix).values;
        all.extend(values.iter().cycle().take(length).map(|value| (value.clone(), column.kind)));
        Filter { conditions: vec![condition], values: std::iter::repeat_n(all, repeats).flatten().collect() }
    }

    /// Filters that between them give each row with one of these keys, once.
    pub fn with_keys<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) -> Vec<Filter> {
        let mut groups = IndexMap::<&[Value], indexmap::IndexSet<&Value>>::new();
        for (last, prefix) in keys.into_iter().filter_map(|key| key.split_last()) {
            groups.entry(prefix).or_default().insert(last);
        }
        let mut filters = Vec::new();
        for (prefix, lasts) in groups {
            let lasts: Vec<Value> = lasts.into_iter().cloned().collect();
            filters.extend(lasts.chunks(VALUES_IN_A_LIST).map(|lasts| self.one_of(prefix, lasts)));
        }
        filters
    }

    /// The rows whose key agrees with `key` in its first `depth` columns, and is greater in the next.
    pub(super) fn beyond(&self, key: &[Value], depth: usize) -> Option<Filter> {
        let (column, value) = self.key_columns().zip(key).nth(depth)?;
        let condition = format!("{} > ?", self.dialect.quoted(&column.name));
        Some(self.starting_with(&key[..depth]).and(condition, column.kind, [value.clone()]))
    }
}
