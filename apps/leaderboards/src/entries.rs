//! The published scores, in the commons.

use std::collections::BTreeMap;

use diesel::prelude::*;
use eyrie_node_core::{Connection, Uid};
use eyrie_shared::db::{ExecuteCached, Sql, SqlValue};
use eyrie_shared::on_backend;

use super::board::Ranking;
use super::counts::{self, Difference};
use super::schema::{entries, publications, removals};
use super::scores::KeptScore;

/// Each change to the entries, the removals or the definitions takes the [`lock`], and so raises this.
pub(super) const LOCK_COUNT: &str = "SELECT publications FROM eyrie_publications WHERE shard = ''";
const ROWS_IN_A_STATEMENT: usize = 250;

type ScoreColumns = (
    entries::uid,
    entries::board,
    entries::period_start,
    entries::place,
    entries::score,
    entries::name,
    entries::metadata,
);
pub(super) const SCORE: ScoreColumns = (
    entries::uid,
    entries::board,
    entries::period_start,
    entries::place,
    entries::score,
    entries::name,
    entries::metadata,
);

#[derive(Clone, Queryable)]
pub(super) struct Entry {
    pub score: KeptScore,
    pub shard: String,
    pub tenure: i64,
}

/// Keeps every other change to the entries out until the transaction ends. Take it before reading what is to be changed.
pub(super) fn lock(conn: &mut Connection) -> QueryResult<()> {
    diesel::update(publications::table.find(""))
        .set(publications::total.eq(publications::total + 1))
        .execute_cached(conn)
        .map(drop)
}

pub(super) fn of(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Entry>> {
    on_backend!(
        conn,
        entries::table
            .filter(entries::uid.eq_any(uids))
            .select((SCORE, entries::shard, entries::tenure))
            .load(conn)
    )
}

/// Deletes the entries `old`, inserts `new`, and keeps the counts right. It needs the [`lock`].
pub(super) fn replace(conn: &mut Connection, old: &[Entry], new: &[Entry]) -> QueryResult<()> {
    let (mut differences, mut leaving) =
        (BTreeMap::<Ranking, Vec<Difference>>::new(), BTreeMap::<Ranking, Vec<Uid>>::new());
    for (entries, change) in [(old, -1), (new, 1)] {
        for Entry { score, .. } in entries {
            differences.entry(score.ranking()).or_default().push((score.place.clone(), change));
        }
    }
    old.iter().for_each(|entry| leaving.entry(entry.score.ranking()).or_default().push(entry.score.uid));
    leaving.into_iter().try_for_each(|(ranking, uids)| delete_rows(conn, ranking, &uids))?;
    for some in new.chunks(ROWS_IN_A_STATEMENT) {
        let insert = "INSERT INTO eyrie_entries (uid, board, period_start, place, score, name, metadata, shard, tenure) VALUES ";
        Sql::new(insert).push_rows(some.iter().map(Entry::values)).execute(conn)?;
    }
    differences.into_iter().try_for_each(|(ranking, differences)| counts::update(conn, ranking, differences))
}

/// Leaves the counts to the caller. `uids` must not be empty.
pub(super) fn delete_rows(conn: &mut Connection, ranking: Ranking, uids: &[Uid]) -> QueryResult<()> {
    // Adding 0 keeps the planner on the primary key, and off the index of the whole ranking.
    let delete = Sql::new("DELETE FROM eyrie_entries WHERE board + 0 = ? AND period_start = ? AND uid IN ");
    delete
        .bind(ranking.board)
        .bind(ranking.period_start)
        .push_list(uids.iter().copied())
        .execute(conn)
        .map(drop)
}

pub(super) fn erase(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    if !of(conn, &[uid])?.is_empty() {
        lock(conn)?;
        let theirs = of(conn, &[uid])?;
        replace(conn, &theirs, &[])?;
    }
    diesel::delete(removals::table.filter(removals::uid.eq(uid))).execute(conn).map(drop)
}

impl Entry {
    fn values(&self) -> [SqlValue<'_>; 9] {
        let KeptScore { uid, board, period_start, place, score, name, metadata } = &self.score;
        let [name, metadata] = [name, metadata].map(|text| SqlValue::Text(text.as_deref().map(Into::into)));
        [
            (*uid).into(),
            (*board).into(),
            (*period_start).into(),
            place.as_str().into(),
            (*score).into(),
            name,
            metadata,
            self.shard.as_str().into(),
            self.tenure.into(),
        ]
    }
}
