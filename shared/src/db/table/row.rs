//! A row of any table as JSON, in a form that is the same on every database.
//!
//! Database servers store our text as bytes, so the two cannot be told apart there. Bytes that are UTF-8 are
//! therefore a JSON string, and others are `{"base64": "…"}`.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use diesel::backend::Backend;
use diesel::deserialize::{self, FromSql, QueryableByName};
use diesel::row::{Field, NamedRow};
use diesel::sql_types::{BigInt, Binary, Double};
use serde::Deserialize;
use serde_json::{Map, Number, Value, json};

use crate::db::{ColumnKind, SqlValue};

/// A member for each column.
pub type Row = Map<String, Value>;

/// The name to select a column under. It tells [`LoadedRow`] how to read the value.
pub(super) fn alias(index: usize, kind: ColumnKind) -> String {
    match kind {
        ColumnKind::Boolean | ColumnKind::Integer => format!("integer_{index}"),
        ColumnKind::Real => format!("real_{index}"),
        ColumnKind::Text | ColumnKind::Bytes => format!("bytes_{index}"),
    }
}

/// The values of the columns that were selected under an [`alias`].
pub(super) struct LoadedRow(pub Vec<Value>);

impl<DB: Backend> QueryableByName<DB> for LoadedRow
where
    i64: FromSql<BigInt, DB>,
    f64: FromSql<Double, DB>,
    Vec<u8>: FromSql<Binary, DB>,
{
    fn build<'a>(row: &impl NamedRow<'a, DB>) -> deserialize::Result<Self> {
        let mut values = Vec::new();
        for field in (0..row.field_count()).filter_map(|index| diesel::row::Row::get(row, index)) {
            let Some((kind, _)) = field.field_name().and_then(|name| name.split_once('_')) else { continue };
            values.push(match (field.value(), kind) {
                (None, _) => Value::Null,
                (Some(value), "integer") => i64::from_sql(value)?.into(),
                (Some(value), "real") => Number::from_f64(f64::from_sql(value)?)
                    .ok_or("an infinite number cannot be copied")?
                    .into(),
                (Some(value), _) => String::from_utf8(Vec::from_sql(value)?)
                    .map_or_else(|bytes| json!({"base64": STANDARD.encode(bytes.as_bytes())}), Value::String),
            });
        }
        Ok(Self(values))
    }
}

/// A value that does not fit its column is passed on as it is, for the database to convert or refuse.
pub(super) fn to_sql(value: &Value, kind: ColumnKind) -> SqlValue<'_> {
    match (value, kind) {
        (Value::Null, ColumnKind::Boolean) => SqlValue::Boolean(None),
        (Value::Null, ColumnKind::Integer) => SqlValue::Integer(None),
        (Value::Null, ColumnKind::Real) => SqlValue::Real(None),
        (Value::Null, ColumnKind::Text) => SqlValue::Text(None),
        (Value::Null, ColumnKind::Bytes) => SqlValue::Bytes(None),
        (Value::Bool(flag), ColumnKind::Boolean) => (*flag).into(),
        (Value::Number(number), ColumnKind::Boolean) if matches!(number.as_i64(), Some(0 | 1)) => {
            (number.as_i64() == Some(1)).into()
        }
        (Value::Bool(flag), _) => i64::from(*flag).into(),
        (Value::Number(number), _) if number.is_i64() && kind != ColumnKind::Real => {
            SqlValue::Integer(number.as_i64())
        }
        (Value::Number(number), _) => SqlValue::Real(number.as_f64()),
        (Value::String(text), ColumnKind::Bytes) => Some(text.as_bytes()).into(),
        (Value::String(text), _) => text.as_str().into(),
        // How serde writes bytes.
        (Value::Array(_), _) => SqlValue::Bytes(Vec::deserialize(value).ok().map(Cow::Owned)),
        (Value::Object(_), _) => SqlValue::Bytes(
            value["base64"].as_str().and_then(|text| STANDARD.decode(text).ok()).map(Cow::Owned),
        ),
    }
}

/// About how many bytes a row's values take.
pub(super) fn size(row: &Row) -> usize {
    row.values().map(|value| value.as_str().or(value["base64"].as_str()).map_or(8, str::len)).sum()
}
