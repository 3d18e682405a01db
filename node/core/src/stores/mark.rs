//! The shard's side of the mark that it shares with its directory.

use diesel::prelude::*;
use eyrie_migrations::shard::{mark, mark_restored, restores};
use eyrie_shared::db::{Connection, ExecuteCached};
use eyrie_shared::greeting::{Greeting, Mark};
use eyrie_shared::on_backend;

/// The row of `eyrie_mark`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Queryable)]
pub(crate) struct MarkRow {
    pub mark: Mark,
    pub heard_at: i64,
    pub expected: i64,
    pub is_mending: bool,
}

/// How a shard stands to the directory that greets it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Relation {
    InStep,
    Behind,
    Unrecognised,
}

impl MarkRow {
    pub fn load(conn: &mut Connection) -> QueryResult<Self> {
        Self::load_with_restores(conn).map(|(row, _)| row)
    }

    /// Also tells whether the extensions have yet to hear of a restore.
    pub fn load_with_restores(conn: &mut Connection) -> QueryResult<(Self, bool)> {
        let row = ((mark::mark_count, mark::mark_nonce), mark::heard_at, mark::expected, mark::is_mending);
        let query = mark::table.select((row, restores::table.count().single_value()));
        let (row, restores): (Self, Option<i64>) = on_backend!(conn, query.get_result(conn))?;
        Ok((row, restores > Some(0)))
    }

    /// Locks the row and stores what `change` makes of it. Gives the row as it was.
    pub fn update(conn: &mut Connection, now: i64, change: impl Fn(Self) -> Self) -> QueryResult<Self> {
        diesel::update(mark::table).set(mark::heard_at.eq(mark::heard_at)).execute_cached(conn)?;
        let before = Self::load(conn)?;
        let after = change(before);
        if after.has_gone_back() && !before.has_gone_back() {
            mark_restored(conn, now)?;
        }
        let Self { mark: Mark { count, nonce }, heard_at, expected, is_mending } = after;
        let columns = (
            mark::mark_count.eq(count),
            mark::mark_nonce.eq(nonce),
            mark::heard_at.eq(heard_at),
            mark::expected.eq(expected),
            mark::is_mending.eq(is_mending),
        );
        diesel::update(mark::table).set(columns).execute_cached(conn).map(|_| before)
    }

    /// Whether it is known to have gone back, and the directory has yet to put that right.
    pub fn has_gone_back(&self) -> bool {
        self.is_mending || self.expected > self.mark.count
    }

    pub fn relation_to(&self, greeting: &Greeting) -> Relation {
        if [greeting.known, greeting.next].contains(&self.mark) {
            Relation::InStep
        } else if self.mark.count < greeting.known.count {
            Relation::Behind
        } else {
            Relation::Unrecognised
        }
    }

    /// The row after a greeting.
    pub fn greeted(self, greeting: &Greeting, now: i64) -> Self {
        let is_mending = match self.relation_to(greeting) {
            Relation::InStep => self.is_mending && !greeting.is_mended,
            Relation::Behind => true,
            Relation::Unrecognised => return self,
        };
        let heard_at = if greeting.next == self.mark { self.heard_at } else { now };
        Self { mark: greeting.next, heard_at, is_mending, ..self }
    }
}
