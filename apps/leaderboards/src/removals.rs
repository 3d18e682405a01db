//! The scores that the operator has taken off a board. A row in the commons keeps each from being published again,
//! until its shard has deleted it.

use diesel::prelude::*;
use eyrie_node_core::commons::{Caller, Operation};
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_shared::ShortDigest;
use serde::{Deserialize, Serialize};

use super::board::Ranking;
use super::place;
use super::schema::removals;
use super::scores::KeptScore;

#[derive(Clone, Queryable, Serialize, Deserialize)]
pub(super) struct Removal {
    pub uid: Uid,
    score_id: String,
}

pub(super) struct Removals(Vec<Removal>);

#[derive(Serialize, Deserialize)]
pub(super) struct ListRemovals;

/// The shard has deleted the score.
#[derive(Serialize, Deserialize)]
pub(super) struct EndRemoval(pub Removal);

impl Removal {
    pub fn of(score: &KeptScore) -> Self {
        Self { uid: score.uid, score_id: place::score_id(&score.place).to_owned() }
    }

    /// For a blocked user, whose score has no entry to be known by.
    pub fn of_hidden(uid: Uid, Ranking { board, period_start }: Ranking) -> Self {
        // As long as a score's id, which never starts with this sign.
        let score_id =
            format!("*{:.11}", ShortDigest::of(format!("{board} {period_start}").as_bytes()).to_string());
        Self { uid, score_id }
    }

    pub fn covers(&self, score: &KeptScore) -> bool {
        self.uid == score.uid
            && [Self::of(score), Self::of_hidden(score.uid, score.ranking())]
                .iter()
                .any(|it| it.score_id == self.score_id)
    }

    pub fn save(&self, commons: &mut Connection) -> QueryResult<()> {
        self.delete(commons)?;
        let row = (removals::uid.eq(self.uid), removals::score_id.eq(&self.score_id));
        diesel::insert_into(removals::table).values(row).execute(commons).map(drop)
    }

    fn delete(&self, commons: &mut Connection) -> QueryResult<()> {
        diesel::delete(removals::table.find((self.uid, &self.score_id))).execute(commons).map(drop)
    }
}

impl Removals {
    pub fn of(commons: &mut Connection, uids: &[Uid]) -> QueryResult<Self> {
        removals::table.filter(removals::uid.eq_any(uids)).load(commons).map(Self)
    }

    pub fn cover(&self, score: &KeptScore) -> bool {
        self.0.iter().any(|removal| removal.covers(score))
    }
}

impl Operation for ListRemovals {
    const NAME: &'static str = "list-removals";
    type Reply = Vec<Removal>;

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        Ok(removals::table.load(commons)?)
    }
}

impl Operation for EndRemoval {
    const NAME: &'static str = "end-removal";
    const WRITES: bool = true;
    type Reply = ();

    fn user(&self) -> Option<Uid> {
        Some(self.0.uid)
    }

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<(), Error> {
        Ok(self.0.delete(commons)?)
    }
}
