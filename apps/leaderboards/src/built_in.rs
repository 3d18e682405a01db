//! A board for an app's own use. It has no definition, so no request or command can name it.

use diesel::prelude::*;
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_shared::on_backend;

use super::board::{Board, Ranking};
use super::players;
use super::schema::{entries, scores};
use super::scores::Score;

/// The highest score is first, and the latest counts. Its id is negative, and is stored.
#[derive(Clone, Copy)]
pub struct BuiltInBoard(pub i64);

/// A player on a [`BuiltInBoard`].
#[derive(Clone, PartialEq, Queryable)]
pub struct Leader {
    pub uid: Uid,
    pub score: i64,
    pub name: Option<String>,
}

impl BuiltInBoard {
    /// The first players across all shards, each with the id of the shard that published them.
    pub fn top(self, commons: &mut Connection, count: usize) -> Result<Vec<(Leader, String)>, Error> {
        let own = entries::table.filter(entries::board.eq(self.0).and(entries::period_start.eq(0)));
        let columns = ((entries::uid, entries::score, entries::name), entries::shard);
        Ok(on_backend!(commons, own.order(entries::place).limit(count as i64).select(columns).load(commons))?)
    }

    /// All scores that a shard has.
    pub fn scores(self, shard: &mut Connection) -> Result<Vec<Leader>, Error> {
        let all =
            scores::table.filter(scores::board.eq(self.0)).select((scores::uid, scores::score, scores::name));
        Ok(on_backend!(shard, all.load(shard))?)
    }

    /// Call it inside the user's write.
    pub fn submit(self, shard: &mut Connection, leader: &Leader, now: i64) -> Result<(), Error> {
        let board = Board { id: self.0, keep: "latest".to_owned(), ..Board::default() };
        let score = Score { name: Some(leader.name.clone()), ..Score::new(leader.score) };
        score.keep(shard, leader.uid, &board, now).map(drop)
    }

    /// Call it inside the user's write.
    pub fn withdraw(self, shard: &mut Connection, uid: Uid, now: i64) -> Result<(), Error> {
        super::scores::delete(shard, uid, Ranking { board: self.0, period_start: 0 })?;
        Ok(players::renew(shard, &[uid], now)?)
    }

    /// Deletes the entries that these shards have published for these users.
    pub fn remove_entries(self, commons: &mut Connection, stale: &[(Uid, String)]) -> Result<(), Error> {
        super::entries::lock(commons)?;
        let mut old = super::entries::of(commons, &stale.iter().map(|(uid, _)| *uid).collect::<Vec<_>>())?;
        old.retain(|entry| {
            entry.score.board == self.0 && stale.contains(&(entry.score.uid, entry.shard.clone()))
        });
        Ok(super::entries::replace(commons, &old, &[])?)
    }
}
