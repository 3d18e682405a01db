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
        let (mut all, mut others) = (
            store::leaders(conn)?,
            Vec::from_iter(lock(&self.published).iter().map(|(leader, _)| leader.clone())),
        );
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
        let published = node.read_commons(|conn| BOARD.top(conn, 2 * LEADERS)).await?;
        let foreign = published.iter().filter(|(_, shard)| shard != node.shard_id());
        let foreign = foreign.map(|(leader, shard)| (leader.uid, shard.clone())).collect();
        *lock(&self.published) = published;
        remove_strays(&node, foreign).await
    }

    /// Makes the shard's scores equal to its top ten, and notes the highest.
    pub async fn submit(self: Arc<Self>, node: Background) -> Result<(), Error> {
        let look = move |conn: &mut Connection| {
            self.highest.store(self.top_ten(conn)?.first().map_or(0, |leader| leader.score), Relaxed);
            let (wanted, kept) = (store::leaders(conn)?, BOARD.scores(conn)?);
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

/// A shard that is lost cannot take back the entry of a player who lives here now. This writes no row of theirs,
/// since only a user without rows gets their abandoned data back when they return to it.
async fn remove_strays(node: &Background, foreign: Vec<(Uid, String)>) -> Result<(), Error> {
    let find = move |conn: &mut Connection| {
        let (here, kept) = (living_here(conn, foreign.iter().map(|(uid, _)| *uid))?, BOARD.scores(conn)?);
        let is_stray = |uid: &Uid| here.contains(uid) && kept.iter().all(|leader| leader.uid != *uid);
        Ok(foreign.iter().filter(|(uid, _)| is_stray(uid)).cloned().collect::<Vec<_>>())
    };
    let strays = node.read_shard(find).await?;
    if strays.is_empty() {
        return Ok(());
    }
    node.write_commons(None, move |conn| BOARD.remove_entries(conn, &strays)).await
}

fn living_here(conn: &mut Connection, uids: impl Iterator<Item = Uid>) -> Result<BTreeSet<Uid>, Error> {
    let found = residences(conn, &uids.collect::<Vec<_>>())?;
    Ok(found.into_iter().filter(|(_, residence)| *residence == Residence::Here).map(|(uid, _)| uid).collect())
}
