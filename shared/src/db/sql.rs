//! Statements whose text is put together at run time. Values are always bound, never written in.

use std::borrow::Cow;
use std::marker::PhantomData;

use diesel::backend::Backend;
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::serialize::ToSql;
use diesel::sql_types::{BigInt, Binary, Bool, Double, HasSqlType, Nullable, Text};
use diesel::{QueryResult, RunQueryDsl};

use super::{Connection, Dialect};
use crate::Uid;

/// A statement with more values than this is prepared anew each time. Lists make a statement for
/// each length, and MySQL bounds the number of prepared ones.
const MAX_VALUES_OF_CACHED_STATEMENT: usize = 64;

/// SQL with a `?` for each value.
#[derive(Clone, Default)]
pub struct Sql<'a> {
    text: String,
    values: Vec<SqlValue<'a>>,
    is_frequent: bool,
}

/// A value to bind. A null has a type too, so that it does not make another statement.
#[derive(Clone, Debug)]
pub enum SqlValue<'a> {
    Boolean(Option<bool>),
    Integer(Option<i64>),
    Real(Option<f64>),
    Text(Option<Cow<'a, str>>),
    Bytes(Option<Cow<'a, [u8]>>),
}

/// An [`Sql`] whose rows have the Diesel type `Columns`.
pub struct Rows<'a, Columns>(&'a Sql<'a>, PhantomData<Columns>);

impl<'a> Sql<'a> {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub fn push(mut self, text: &str) -> Self {
        self.text.push_str(text);
        self
    }

    /// Gives the value of the first `?` that has none yet.
    pub fn bind(mut self, value: impl Into<SqlValue<'a>>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Appends `(?, ?, …)`, with these values.
    pub fn push_list(mut self, values: impl IntoIterator<Item = impl Into<SqlValue<'a>>>) -> Self {
        self.text.push('(');
        for (index, value) in values.into_iter().enumerate() {
            self = self.push(if index == 0 { "?" } else { ", ?" }).bind(value);
        }
        self.push(")")
    }

    /// Appends the `WHERE` for the rows of `table` whose primary key starts with `prefix`, and goes on in
    /// `column` with one of `values`. There must be at least one.
    pub fn where_key_in<const N: usize>(
        mut self,
        dialect: Dialect,
        table: &str,
        prefix: [(&str, SqlValue<'a>); N],
        column: &str,
        values: impl IntoIterator<Item = impl Into<SqlValue<'a>>>,
    ) -> Self {
        let (names, mut all): (Vec<&str>, Vec<SqlValue>) = prefix.into_iter().unzip();
        all.extend(values.into_iter().map(Into::into));
        let (condition, repeats) = dialect.key_in_list(table, &names, column, all.len() - N);
        self.values.extend(std::iter::repeat_n(all, repeats).flatten());
        self.push(" WHERE ").push(&condition)
    }

    /// Statements that between them select `columns` of the rows with these primary keys.
    pub fn select_by_keys<const N: usize>(
        dialect: Dialect,
        columns: &str,
        table: &str,
        key: [&str; N],
        keys: &[[SqlValue<'a>; N]],
    ) -> Vec<Self> {
        let select = |keys: &[[SqlValue<'a>; N]]| {
            let text = dialect.select_by_keys(columns, table, &key, keys.len());
            keys.iter().flatten().cloned().fold(Self::new(text), Self::bind).frequent(true)
        };
        keys.chunks(super::LONGEST_PREPARED_LIST).map(select).collect()
    }

    /// Appends `(?, ?), (?, ?), …`: the `VALUES` of an insert.
    pub fn push_rows<Row: IntoIterator<Item = SqlValue<'a>>>(
        self,
        rows: impl IntoIterator<Item = Row>,
    ) -> Self {
        let rows = rows.into_iter().enumerate();
        rows.fold(self, |sql, (index, row)| sql.push(if index == 0 { "" } else { ", " }).push_list(row))
    }

    /// Keeps the statement prepared however many values it has. It is for the few lengths of a list that come often.
    pub fn frequent(self, is_frequent: bool) -> Self {
        Self { is_frequent, ..self }
    }

    pub fn execute(&self, conn: &mut Connection) -> QueryResult<usize> {
        crate::on_backend!(conn, self.rows::<()>().execute(conn))
    }

    /// The statement as a query, for Diesel's `load`.
    pub fn rows<Columns>(&self) -> Rows<'_, Columns> {
        Rows(self, PhantomData)
    }
}

impl<Columns> Query for Rows<'_, Columns> {
    type SqlType = Columns;
}

impl<Columns> QueryId for Rows<'_, Columns> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<Columns, Conn> RunQueryDsl<Conn> for Rows<'_, Columns> {}

impl<Columns, DB> QueryFragment<DB> for Rows<'_, Columns>
where
    DB: Backend
        + HasSqlType<Bool>
        + HasSqlType<BigInt>
        + HasSqlType<Double>
        + HasSqlType<Text>
        + HasSqlType<Binary>,
    bool: ToSql<Bool, DB>,
    i64: ToSql<BigInt, DB>,
    f64: ToSql<Double, DB>,
    str: ToSql<Text, DB>,
    [u8]: ToSql<Binary, DB>,
{
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        let Sql { text, values, is_frequent } = self.0;
        if values.len() > MAX_VALUES_OF_CACHED_STATEMENT && !is_frequent {
            pass.unsafe_to_cache_prepared();
        }
        let mismatch =
            || diesel::result::Error::QueryBuilderError(format!("not one value for each `?`: {text}").into());
        let mut parts = text.split('?');
        pass.push_sql(parts.next().unwrap_or_default());
        for value in values {
            match value {
                SqlValue::Boolean(value) => pass.push_bind_param::<Nullable<Bool>, _>(value),
                SqlValue::Integer(value) => pass.push_bind_param::<Nullable<BigInt>, _>(value),
                SqlValue::Real(value) => pass.push_bind_param::<Nullable<Double>, _>(value),
                SqlValue::Text(value) => pass.push_bind_param::<Nullable<Text>, _>(value),
                SqlValue::Bytes(value) => pass.push_bind_param::<Nullable<Binary>, _>(value),
            }?;
            pass.push_sql(parts.next().ok_or_else(mismatch)?);
        }
        parts.next().map_or(Ok(()), |_| Err(mismatch()))
    }
}

impl From<bool> for SqlValue<'_> {
    fn from(flag: bool) -> Self {
        Self::Boolean(Some(flag))
    }
}

impl From<i64> for SqlValue<'_> {
    fn from(number: i64) -> Self {
        Self::Integer(Some(number))
    }
}

impl From<Uid> for SqlValue<'_> {
    fn from(uid: Uid) -> Self {
        uid.get().into()
    }
}

impl<'a> From<&'a str> for SqlValue<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text.into()))
    }
}

impl From<Option<i64>> for SqlValue<'_> {
    fn from(number: Option<i64>) -> Self {
        Self::Integer(number)
    }
}

impl<'a> From<Option<&'a [u8]>> for SqlValue<'a> {
    fn from(bytes: Option<&'a [u8]>) -> Self {
        Self::Bytes(bytes.map(Cow::Borrowed))
    }
}
