//! Noting which rows a user changes while a move copies them.

use diesel::prelude::*;
use eyrie_migrations::shard::{copies, copy_changes};
use eyrie_shared::db::table::Key;
use eyrie_shared::db::{Connection, ExecuteCached, Sql, SqlValue};
use eyrie_shared::{Uid, on_backend};
use serde::Serialize;

use super::copies::Role;

const NOTES_IN_A_STATEMENT: usize = 256;

/// Tells a move which rows of a [`UserTable::copied_ahead`](crate::UserTable::copied_ahead) table
/// a write has changed. It holds for one transaction.
#[derive(Clone, Copy, Debug)]
pub struct Changes {
    uid: Uid,
    is_copying: bool,
}

impl Changes {
    /// Looks up whether a move is copying the user. Call it inside their write.
    pub fn of(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        let copy = super::copies::find(conn, uid)?;
        Ok(Self { uid, is_copying: copy.is_some_and(|copy| copy.role == Role::Sending) })
    }

    /// Like [`Changes::of`] for each of `uids`, in one statement.
    pub fn of_each(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Self>> {
        let copies = super::copies::find_many(conn, uids)?;
        let is_copying = |uid| copies.iter().any(|copy| copy.uid == uid && copy.role == Role::Sending);
        Ok(uids.iter().map(|&uid| Self { uid, is_copying: is_copying(uid) }).collect())
    }

    /// Whether [`Changes::note`] does anything. If not, there is no need to find out keys for it.
    pub fn are_noted(&self) -> bool {
        self.is_copying
    }

    /// Notes that these rows of `table` were inserted, updated or deleted. Each key is a tuple of the
    /// primary key's columns after `uid`, such as `(deck, card)` or `(item,)`.
    pub fn note(
        &self,
        conn: &mut Connection,
        table: &str,
        keys: impl IntoIterator<Item = impl Serialize>,
    ) -> QueryResult<()> {
        if !self.is_copying {
            return Ok(());
        }
        let keys: Vec<String> =
            (keys.into_iter().map(|key| serde_json::to_string(&key)).collect::<Result<_, _>>())
                .map_err(|error| diesel::result::Error::SerializationError(error.into()))?;
        let copy = copies::table.find(self.uid);
        let last: i64 = on_backend!(conn, copy.select(copies::last_change).get_result(conn))?;
        let rows: Vec<[SqlValue; 4]> = (last + 1..)
            .zip(&keys)
            .map(|(number, key)| [self.uid.into(), number.into(), table.into(), key.as_str().into()])
            .collect();
        for rows in rows.chunks(NOTES_IN_A_STATEMENT) {
            let insert =
                Sql::new("INSERT INTO eyrie_copy_changes (uid, number, table_name, row_key) VALUES ");
            insert.push_rows(rows.iter().cloned()).execute(conn)?;
        }
        diesel::update(copy)
            .set(copies::last_change.eq(last + keys.len() as i64))
            .execute_cached(conn)
            .map(drop)
    }
}

/// A row that has changed.
pub(super) struct Note {
    pub number: i64,
    pub table: String,
    pub key: Key,
}

/// The notes that follow the one numbered `after`.
pub(super) fn following(conn: &mut Connection, uid: Uid, after: i64, limit: usize) -> QueryResult<Vec<Note>> {
    let later = copy_changes::table.filter(copy_changes::uid.eq(uid).and(copy_changes::number.gt(after)));
    let columns = (copy_changes::number, copy_changes::table_name, copy_changes::row_key);
    let rows: Vec<(i64, String, String)> =
        on_backend!(conn, later.order(copy_changes::number).limit(limit as i64).select(columns).load(conn))?;
    let note = |(number, table, key): (i64, String, String)| {
        // An extension may give a key of one column as a bare value.
        let key = match serde_json::from_str(&key).unwrap_or_default() {
            serde_json::Value::Array(columns) => columns,
            column => vec![column],
        };
        Note { number, table, key }
    };
    Ok(rows.into_iter().map(note).collect())
}
