//! Making some users' entries in the commons equal to their scores in this shard.

use std::collections::{HashMap, HashSet};

use diesel::prelude::*;
use eyrie_node_core::{Connection, Error, Residence, Uid, residences};

use super::board::IN_SHARD;
use super::entries::{self, Entry};
use super::place;
use super::players::{self, Player};
use super::schema::{publications, removals};
use super::scores::KeptScore;

/// What a shard holds of some users, at one moment.
pub(super) struct Publication {
    shard: String,
    /// Without those who are being moved.
    users: HashMap<Uid, UserState>,
    pub moving: Vec<Uid>,
    /// For each board, the start of its oldest period that can still be read. Older ones are left to the sweep.
    oldest_periods: HashMap<i64, i64>,
}

struct UserState {
    residence: Residence,
    player: Option<Player>,
    /// Those that should be on the boards.
    scores: Vec<KeptScore>,
}

/// How often the commons has taken a publication of this shard.
pub(super) fn count(commons: &mut Connection, shard: &str) -> QueryResult<i64> {
    let own = publications::table.find(shard).select(publications::total);
    Ok(eyrie_shared::on_backend!(commons, own.get_result(commons)).optional()?.unwrap_or(0))
}

impl Publication {
    /// Run it in a snapshot of the shard.
    pub fn read(conn: &mut Connection, shard: &str, uids: &[Uid], now: i64) -> Result<Self, Error> {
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
        Ok(Self { shard: shard.to_owned(), users, moving, oldest_periods })
    }

    pub fn players(&self) -> Vec<Player> {
        self.users.values().filter_map(|user| user.player).collect()
    }

    pub fn residents(&self) -> Vec<Uid> {
        self.users.iter().filter(|(_, user)| user.residence == Residence::Here).map(|(uid, _)| *uid).collect()
    }

    /// Tells whether it was taken. It is not if another replica has published since the commons counted
    /// `expected`, because that one may have read newer scores.
    pub fn write(&self, commons: &mut Connection, expected: i64) -> QueryResult<bool> {
        entries::lock(commons)?;
        if count(commons, &self.shard)? != expected {
            return Ok(false);
        }
        let counted = publications::total.eq(expected + 1);
        if diesel::update(publications::table.find(&self.shard)).set(counted).execute(commons)? == 0 {
            diesel::insert_into(publications::table)
                .values((publications::shard.eq(&self.shard), counted))
                .execute(commons)?;
        }

        let uids: Vec<Uid> = self.users.keys().copied().collect();
        let removed = removals::table.filter(removals::uid.eq_any(&uids)).select(removals::score_id);
        let removed: HashSet<String> = removed.load(commons)?.into_iter().collect();
        let mut published = HashMap::<Uid, Vec<Entry>>::new();
        for entry in entries::of(commons, &uids)?.into_iter().filter(|entry| self.can_be_read(&entry.score)) {
            published.entry(entry.score.uid).or_default().push(entry);
        }
        let (mut old, mut new) = (Vec::new(), Vec::new());
        for (uid, user) in &self.users {
            let (mut theirs, tenure) =
                (published.remove(uid).unwrap_or_default(), user.player.map_or(0, |player| player.tenure));
            let is_latest_home = user.residence == Residence::Here
                && theirs.iter().all(|entry| entry.shard == self.shard || entry.tenure < tenure);
            // Any other shard can only take back what it has published itself.
            theirs.retain(|entry| {
                is_latest_home || user.residence == Residence::Deleted || entry.shard == self.shard
            });
            let is_wanted = |score: &&KeptScore| {
                is_latest_home && self.can_be_read(score) && !removed.contains(place::score_id(&score.place))
            };
            for score in user.scores.iter().filter(is_wanted) {
                match theirs.iter().position(|entry| entry.shard == self.shard && entry.score == *score) {
                    Some(index) => drop(theirs.swap_remove(index)),
                    None => new.push(Entry { score: score.clone(), shard: self.shard.clone(), tenure }),
                }
            }
            old.extend(theirs);
        }
        entries::replace(commons, &old, &new).map(|()| true)
    }

    /// A board that this shard has not heard of yet is new.
    fn can_be_read(&self, score: &KeptScore) -> bool {
        self.oldest_periods.get(&score.board).is_none_or(|oldest| score.period_start >= *oldest)
    }
}
