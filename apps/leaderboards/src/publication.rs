//! Making some users' entries in the commons equal to their scores in this shard.

use std::collections::HashMap;

use diesel::prelude::*;
use eyrie_node_core::commons::{Caller, Operation};
use eyrie_node_core::{Connection, Error, Residence, Uid, residences};
use serde::{Deserialize, Serialize};

use super::board::IN_SHARD;
use super::entries::{self, Entry};
use super::players::{self, Player};
use super::removals::Removals;
use super::schema::publications;
use super::scores::KeptScore;

pub(super) const USERS_AT_ONCE: i64 = 500;

/// What a shard holds of some users, at one moment.
#[derive(Serialize, Deserialize)]
pub(super) struct Publication {
    /// The commons' count of this shard's publications, from before the scores were read.
    expected: i64,
    /// Without those who are being moved.
    users: HashMap<Uid, UserState>,
    #[serde(skip)]
    pub moving: Vec<Uid>,
    /// For each board, the start of its oldest period that can still be read. Older ones are left to the sweep.
    oldest_periods: HashMap<i64, i64>,
}

#[derive(Serialize, Deserialize)]
struct UserState {
    residence: Residence,
    player: Option<Player>,
    /// Those that should be on the boards.
    scores: Vec<KeptScore>,
}

fn count(commons: &mut Connection, shard: &str) -> QueryResult<i64> {
    let own = publications::table.find(shard).select(publications::total);
    Ok(eyrie_shared::on_backend!(commons, own.get_result(commons)).optional()?.unwrap_or(0))
}

impl Publication {
    /// Run it in a snapshot of the shard.
    pub fn read(conn: &mut Connection, expected: i64, uids: &[Uid], now: i64) -> Result<Self, Error> {
        let found = residences(conn, uids)?;
        let (mut users, mut moving) = (HashMap::new(), Vec::new());
        for &uid in uids {
            match found.get(&uid).copied().unwrap_or(Residence::Here) {
                Residence::Moving => moving.push(uid),
                residence => {
                    drop(users.insert(uid, UserState { residence, player: None, scores: Vec::new() }))
                }
            }
        }
        for player in players::find(conn, uids)? {
            users.entry(player.uid).and_modify(|user| user.player = Some(player));
        }
        for score in KeptScore::of(conn, uids)? {
            let is_shown = |user: &&mut UserState| {
                user.residence == Residence::Here && user.player.is_some_and(|player| player.is_blocked == 0)
            };
            if let Some(user) = users.get_mut(&score.uid).filter(is_shown) {
                user.scores.push(score);
            }
        }
        let boards = IN_SHARD.all(conn)?;
        let oldest_periods = boards
            .iter()
            .map(|board| Ok((board.id, board.oldest_period(now)?)))
            .collect::<Result<_, Error>>()?;
        Ok(Self { expected, users, moving, oldest_periods })
    }

    pub fn players(&self) -> Vec<Player> {
        self.users.values().filter_map(|user| user.player).collect()
    }

    pub fn residents(&self) -> Vec<Uid> {
        self.users.iter().filter(|(_, user)| user.residence == Residence::Here).map(|(uid, _)| *uid).collect()
    }

    /// A board that this shard has not heard of yet is new.
    fn can_be_read(&self, score: &KeptScore) -> bool {
        self.oldest_periods.get(&score.board).is_none_or(|oldest| score.period_start >= *oldest)
    }
}

impl Operation for Publication {
    const NAME: &'static str = "publish";
    const WRITES: bool = true;
    /// The residents whom the directory does not have on this node, or not yet. It is `None` if another replica
    /// has published since `expected` was counted, because that one may have read newer scores.
    type Reply = Option<Vec<Uid>>;

    fn concerns(&self) -> Vec<Uid> {
        self.users.keys().copied().collect()
    }

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<Self::Reply, Error> {
        let shard = &caller.shard;
        entries::lock(commons)?;
        if count(commons, shard)? != self.expected {
            return Ok(None);
        }
        let counted = publications::total.eq(self.expected + 1);
        if diesel::update(publications::table.find(shard)).set(counted).execute(commons)? == 0 {
            diesel::insert_into(publications::table)
                .values((publications::shard.eq(shard), counted))
                .execute(commons)?;
        }

        let uids = self.concerns();
        let removed = Removals::of(commons, &uids)?;
        let mut published = HashMap::<Uid, Vec<Entry>>::new();
        for entry in entries::of(commons, &uids)?.into_iter().filter(|entry| self.can_be_read(&entry.score)) {
            published.entry(entry.score.uid).or_default().push(entry);
        }
        let (mut old, mut new) = (Vec::new(), Vec::new());
        for (&uid, user) in self.users.iter().filter(|(uid, _)| caller.may_withdraw(**uid)) {
            let (mut theirs, tenure) =
                (published.remove(&uid).unwrap_or_default(), user.player.map_or(0, |player| player.tenure));
            // A stolen node could otherwise make its entries outlast the user's stay.
            let stored_tenure = if caller.is_trusted() { tenure } else { tenure.min(caller.now) };
            let is_latest_home = user.residence == Residence::Here
                && caller.has(uid)
                && theirs.iter().all(|entry| entry.shard == *shard || entry.tenure < tenure);
            let is_erased = user.residence == Residence::Deleted && caller.may_erase(uid);
            // Any other shard can only take back what it has published itself.
            theirs.retain(|entry| is_latest_home || is_erased || entry.shard == *shard);
            let is_wanted = |score: &&KeptScore| {
                is_latest_home
                    && score.uid == uid
                    && score.is_valid()
                    && self.can_be_read(score)
                    && !removed.cover(score)
            };
            for score in user.scores.iter().filter(is_wanted) {
                match theirs.iter().position(|entry| entry.shard == *shard && entry.score == *score) {
                    Some(index) => drop(theirs.swap_remove(index)),
                    None => {
                        new.push(Entry { score: score.clone(), shard: shard.clone(), tenure: stored_tenure })
                    }
                }
            }
            old.extend(theirs);
        }
        entries::replace(commons, &old, &new)?;
        Ok(Some(self.residents().into_iter().filter(|uid| !caller.has(*uid)).collect()))
    }
}

/// How often the commons has taken a publication of the caller's shard.
#[derive(Serialize, Deserialize)]
pub(super) struct CountPublications;

impl Operation for CountPublications {
    const NAME: &'static str = "count-publications";
    type Reply = i64;

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<i64, Error> {
        Ok(count(commons, &caller.shard)?)
    }
}

/// The next users who have entries from the caller's shard.
#[derive(Serialize, Deserialize)]
pub(super) struct ListPublished {
    pub after: Uid,
}

impl Operation for ListPublished {
    const NAME: &'static str = "list-published";
    type Reply = Vec<Uid>;

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<Vec<Uid>, Error> {
        use super::schema::entries::{shard, table, uid};
        let theirs = table.filter(shard.eq(&caller.shard).and(uid.gt(self.after)));
        Ok(theirs.order(uid).select(uid).distinct().limit(USERS_AT_ONCE).load(commons)?)
    }
}
