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
        let (mut all, mut others) = (store::leaders(conn)?, self.published_except(""));
        let own = living_here(conn, &others)?;
        // During a move, two shards list the user.
        others.retain(|other| !own.contains(&other.uid) && all.iter().all(|leader| leader.uid != other.uid));
        all.extend(others);
        all.sort_by_key(|leader| (-leader.score, leader.uid));
        all.truncate(LEADERS);
        Ok(all)
    }

    pub async fn fetch(self: Arc<Self>, node: Background) -> Result<(), Error> {
        // Twice ten, as this shard's own may have fallen since.
        *lock(&self.published) = node.read_commons(|conn| BOARD.top(conn, 2 * LEADERS)).await?;
        Ok(())
    }

    /// Makes the shard's scores equal to its top ten, and notes the highest.
    pub async fn submit(self: Arc<Self>, node: Background) -> Result<(), Error> {
        let from_elsewhere = self.published_except(node.shard_id());
        let look = move |conn: &mut Connection| {
            self.highest.store(self.top_ten(conn)?.first().map_or(0, |leader| leader.score), Relaxed);
            let (wanted, kept) = (store::leaders(conn)?, BOARD.scores(conn)?);
            let differing = wanted
                .iter()
                .chain(&kept)
                .filter(|leader| !wanted.contains(leader) || !kept.contains(leader));
            // A shard that is lost cannot take back the entry of a player who lives here now.
            let strays =
                from_elsewhere.iter().filter(|entry| kept.iter().all(|leader| leader.uid != entry.uid));
            living_here(conn, &differing.chain(strays).cloned().collect::<Vec<_>>())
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

    fn published_except(&self, shard: &str) -> Vec<Leader> {
        lock(&self.published)
            .iter()
            .filter(|(_, from)| from != shard)
            .map(|(leader, _)| leader.clone())
            .collect()
    }
}

fn living_here(conn: &mut Connection, leaders: &[Leader]) -> Result<BTreeSet<Uid>, Error> {
    let found = residences(conn, &leaders.iter().map(|leader| leader.uid).collect::<Vec<_>>())?;
    Ok(found.into_iter().filter(|(_, residence)| *residence == Residence::Here).map(|(uid, _)| uid).collect())
}
