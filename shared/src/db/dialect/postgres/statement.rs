//! A query of Diesel's, changed so that its text can be compared with `BYTEA` columns as well as with `TEXT` ones.
//!
//! PostgreSQL's `TEXT` cannot hold NUL and sorts by the database's language, so users' text is kept in `BYTEA`
//! columns. Both types travel as plain bytes. If a value is sent without a type, the server gives it that
//! of its column.

use diesel::pg::{Pg, PgQueryBuilder, PgTypeMetadata};
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::query_builder::{CollectedQuery, QueryBuilder, QueryFragment};
use diesel::{PgConnection, QueryResult};

/// PostgreSQL's numbers for these types.
const NO_TYPE: u32 = 0;
const TEXT: u32 = 25;
const TEXT_ARRAY: u32 = 1009;

/// How Diesel writes `eq_any` and `ne_all`, and the same for a list of single values.
const COMPARISONS: [(&str, &str); 2] = [(" = ANY", " IN "), (" != ALL", " NOT IN ")];
/// Each length of a list is another prepared statement.
const LONGEST_CACHED_LIST: usize = 128;

type Value = Option<Vec<u8>>;

pub(super) struct Statement {
    sql: String,
    values: RawBytesBindCollector<Pg>,
    is_cached: bool,
}

impl Statement {
    pub fn of(query: &dyn QueryFragment<Pg>, conn: &mut PgConnection) -> QueryResult<Self> {
        let (mut sql, mut values) = (PgQueryBuilder::new(), RawBytesBindCollector::new());
        query.to_sql(&mut sql, &Pg)?;
        query.collect_binds(&mut values, conn, &Pg)?;
        let mut statement =
            Self { sql: sql.finish(), values, is_cached: query.is_safe_to_cache_prepared(&Pg)? };
        for index in 0..statement.values.metadata.len() {
            match statement.values.metadata[index].oid() {
                Ok(TEXT) => statement.values.metadata[index] = PgTypeMetadata::new(NO_TYPE, NO_TYPE),
                Ok(TEXT_ARRAY) => statement.spell_out_array(index),
                _ => {}
            }
        }
        Ok(statement)
    }

    pub fn sql(&self) -> &str {
        &self.sql
    }

    pub fn into_query(self) -> CollectedQuery<RawBytesBindCollector<Pg>> {
        CollectedQuery::new(self.sql, self.is_cached, self.values)
    }

    /// An array always states the type of its elements, so a comparison with one becomes one with a list.
    /// The array itself stays among the values, unused, so that no other value changes its number.
    fn spell_out_array(&mut self, index: usize) {
        let placeholder = format!("(${})", index + 1);
        let comparison =
            COMPARISONS.iter().find(|(start, _)| self.sql.contains(&format!("{start}{placeholder}")));
        let Some(((with_array, with_list), elements)) =
            comparison.zip(self.values.binds[index].as_deref().and_then(elements_of))
        else {
            return;
        };
        let replacement = if elements.is_empty() {
            format!("{with_array}('{{}}')")
        } else {
            // Repeating values keeps the number of lengths small.
            self.is_cached &= elements.len() <= LONGEST_CACHED_LIST;
            let length = if self.is_cached { elements.len().next_power_of_two() } else { elements.len() };
            let list: Vec<String> =
                elements.into_iter().cycle().take(length).map(|value| self.add(value)).collect();
            format!("{with_list}({})", list.join(", "))
        };
        self.sql = self.sql.replace(&format!("{with_array}{placeholder}"), &replacement);
        self.values.binds[index] = None;
    }

    /// Gives the value's placeholder.
    fn add(&mut self, value: Value) -> String {
        self.values.metadata.push(PgTypeMetadata::new(NO_TYPE, NO_TYPE));
        self.values.binds.push(value);
        format!("${}", self.values.binds.len())
    }
}

/// An array of one dimension is a header of five 32-bit numbers, and then each element after its length.
/// The length of a null is negative.
fn elements_of(array: &[u8]) -> Option<Vec<Value>> {
    let (mut rest, mut elements) = (array.get(20..)?, Vec::new());
    while let Some((length, tail)) = rest.split_first_chunk() {
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        let element;
        (element, rest) = tail.split_at_checked(length.unwrap_or(0))?;
        elements.push(length.map(|_| element.to_vec()));
    }
    Some(elements)
}
