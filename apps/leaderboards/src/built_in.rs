//! A board for an app's own use. It has no definition, so no request or command can name it.

use diesel::prelude::*;
use eyrie_node_core::commons::{Caller, Operation};
use eyrie_node_core::{Connection, Context, Error, Uid};
use eyrie_shared::on_backend;
use serde::{Deserialize, Serialize};

use super::board::{Board, Ranking};
use super::entries::Entry;
use super::players;
use super::schema::{entries, scores};
use super::scores::Score;

/// The highest score is first, and the latest counts. Its id is negative, and is stored.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct BuiltInBoard(pub i64);

/// A player on a [`BuiltInBoard`].
#[derive(Clone, PartialEq, Queryable, Serialize, Deserialize)]
pub struct Leader {
    pub uid: Uid,
    pub score: i64,
    pub name: Option<String>,
}

impl BuiltInBoard {
    /// The first players across all shards, each with the id of the shard that published them.
    pub async fn top(self, node: &Context, count: u8) -> Result<Vec<(Leader, String)>, Error> {
        node.ask_commons(ReadTop { board: self, count }).await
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

    /// Deletes the entries that these shards have published for these users, who live on this node now.
    pub async fn remove_entries(self, node: &Context, stale: Vec<(Uid, String)>) -> Result<(), Error> {
        node.ask_commons(RemoveStrays { board: self, stale }).await
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct ReadTop {
    board: BuiltInBoard,
    count: u8,
}

#[derive(Serialize, Deserialize)]
pub(super) struct RemoveStrays {
    board: BuiltInBoard,
    stale: Vec<(Uid, String)>,
}

impl Operation for ReadTop {
    const NAME: &'static str = "read-top";
    type Reply = Vec<(Leader, String)>;

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        let own = entries::table.filter(entries::board.eq(self.board.0).and(entries::period_start.eq(0)));
        let columns = ((entries::uid, entries::score, entries::name), entries::shard);
        Ok(on_backend!(
            commons,
            own.order(entries::place).limit(self.count.into()).select(columns).load(commons)
        )?)
    }
}

impl Operation for RemoveStrays {
    const NAME: &'static str = "remove-strays";
    const WRITES: bool = true;
    type Reply = ();

    fn concerns(&self) -> Vec<Uid> {
        self.stale.iter().map(|(uid, _)| *uid).collect()
    }

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<(), Error> {
        super::entries::lock(commons)?;
        let mut old = super::entries::of(commons, &self.concerns())?;
        old.retain(|Entry { score, shard, .. }| {
            score.board == self.board.0
                && caller.has(score.uid)
                && self.stale.contains(&(score.uid, shard.clone()))
        });
        Ok(super::entries::replace(commons, &old, &[])?)
    }
}
