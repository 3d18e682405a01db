//! The top ten across shards. Each shard keeps its own top ten on a built-in leaderboard, and remembers that
//! board's first page, so that no save or read waits on the commons.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use eyrie_leaderboards::{BuiltInBoard, Leader};
use eyrie_node_core::{Background, Connection, Error, Residence, Uid, residences};
use eyrie_shared::lock;
use futures_util::future::try_join_all;

use super::store::{self, LEADERS};

const BOARD: BuiltInBoard = BuiltInBoard(-1);

/// What this node last knew.
#[derive(Default)]
pub(super) struct Board {
    highest: AtomicI64,
    /// Each with the id of its shard.
    published: Mutex<Vec<(Leader, String)>>,
}

impl Board {
    pub fn highest(&self) -> i64 {
        self.highest.load(Relaxed)
    }

    /// This shard's players as they are now, and the others as they were published.
    pub fn top_ten(&self, conn: &mut Connection) -> Result<Vec<Leader>, Error> {
        let own = store::leaders(conn)?;
        self.beside_others(conn, own)
    }

    fn beside_others(&self, conn: &mut Connection, mut all: Vec<Leader>) -> Result<Vec<Leader>, Error> {
        let mut others = Vec::from_iter(lock(&self.published).iter().map(|(leader, _)| leader.clone()));
        let own = living_here(conn, others.iter().map(|leader| leader.uid))?;
        // During a move, two shards list the user.
        others.retain(|other| !own.contains(&other.uid) && all.iter().all(|leader| leader.uid != other.uid));
        all.extend(others);
        all.sort_by_key(|leader| (-leader.score, leader.uid));
        all.truncate(LEADERS);
        Ok(all)
    }

    pub async fn fetch(self: Arc<Self>, node: Background) -> Result<(), Error> {
        // Twice ten, as this shard's own may have fallen since.
        let published = BOARD.top(&node, 2 * LEADERS as u8).await?;
        if std::mem::replace(&mut *lock(&self.published), published.clone()) != published {
            node.wake_jobs();
        }
        Ok(())
    }

    /// A shard that is lost cannot take back the entry of a player who lives here now. This writes no row of theirs,
    /// since only a user without rows gets their abandoned data back when they return to it.
    pub async fn remove_strays(self: Arc<Self>, node: Background) -> Result<(), Error> {
        let mut foreign = lock(&self.published).clone();
        foreign.retain(|(_, shard)| shard != node.shard_id());
        let find = move |conn: &mut Connection| {
            let mut strays = living_here(conn, foreign.iter().map(|(leader, _)| leader.uid))?;
            if !strays.is_empty() {
                let kept = BOARD.scores(conn)?;
                strays.retain(|uid| kept.iter().all(|leader| leader.uid != *uid));
            }
            let theirs = foreign.iter().filter(|(leader, _)| strays.contains(&leader.uid));
            Ok(theirs.map(|(leader, shard)| (leader.uid, shard.clone())).collect::<Vec<_>>())
        };
        let strays = node.read_shard(find).await?;
        if strays.is_empty() { Ok(()) } else { BOARD.remove_entries(&node, strays).await }
    }

    /// Makes the shard's scores equal to its top ten, and notes the highest.
    pub async fn submit(self: Arc<Self>, node: Background) -> Result<(), Error> {
        let look = move |conn: &mut Connection| {
            let (wanted, kept) = (store::leaders(conn)?, BOARD.scores(conn)?);
            let highest = self.beside_others(conn, wanted.clone())?.first().map_or(0, |leader| leader.score);
            self.highest.store(highest, Relaxed);
            let differing = wanted
                .iter()
                .chain(&kept)
                .filter(|leader| !wanted.contains(leader) || !kept.contains(leader));
            living_here(conn, differing.map(|leader| leader.uid))
        };
        let now = node.now();
        let correct = |uid: Uid| {
            node.write_user(uid, move |conn| {
                match store::leaders(conn)?.iter().find(|leader| leader.uid == uid) {
                    Some(leader) => BOARD.submit(conn, leader, now),
                    None => BOARD.withdraw(conn, uid, now),
                }
            })
        };
        try_join_all(node.read_shard(look).await?.into_iter().map(correct)).await.map(drop)
    }
}

fn living_here(conn: &mut Connection, uids: impl Iterator<Item = Uid>) -> Result<BTreeSet<Uid>, Error> {
    let uids: Vec<Uid> = uids.collect();
    if uids.is_empty() {
        return Ok(BTreeSet::new());
    }
    let found = residences(conn, &uids)?;
    Ok(found.into_iter().filter(|(_, residence)| *residence == Residence::Here).map(|(uid, _)| uid).collect())
}
