//! The leaderboard across shards. Each node publishes its shard's top ten to the commons and polls
//! for the others', in the background, so that no save or read waits on the commons.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use diesel::prelude::*;
use eyrie_node_core::{Connection, Context, Error, Event, Residence, Uid, residences};
use eyrie_shared::lock;

use super::schema::leaders;
use super::store;

pub(super) const LEADERS: usize = 10;

#[derive(Clone, PartialEq, Queryable)]
pub(super) struct Leader {
    pub uid: Uid,
    pub number: i64,
    pub name: Option<String>,
}

/// What this node last knew.
pub(super) struct Board {
    node: Context,
    local_highest: AtomicI64,
    remote_highest: AtomicI64,
    remote: Mutex<Vec<Leader>>,
    /// Held from reading the shard to writing the commons, so that no older list overwrites a newer.
    exchanging: tokio::sync::Mutex<()>,
}

impl Board {
    pub fn new(node: Context) -> Self {
        Self {
            node,
            local_highest: 0.into(),
            remote_highest: 0.into(),
            remote: Mutex::default(),
            exchanging: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn highest(&self) -> i64 {
        self.local_highest.load(Relaxed).max(self.remote_highest.load(Relaxed))
    }

    /// The top ten of `local` and the other shards.
    pub(super) fn merged_with(&self, local: Vec<Leader>) -> Vec<Leader> {
        let mut all = local;
        for leader in lock(&self.remote).iter() {
            // During a move, two shards list the user.
            if all.iter().all(|listed| listed.uid != leader.uid) {
                all.push(leader.clone());
            }
        }
        all.sort_by_key(|leader| (-leader.number, leader.uid));
        all.truncate(LEADERS);
        all
    }
    /// Reads this shard's top ten, and notes its highest.
    pub async fn refresh_local(&self) -> Result<Vec<Leader>, Error> {
        let local = self.node.read_shard(|conn| Ok(store::leaders(conn)?)).await?;
        self.local_highest.store(top_number(&local), Relaxed);
        Ok(local)
    }

    /// Publishes this shard's top ten if the commons has another, and fetches the other shards'.
    pub async fn exchange(&self) -> Result<(), Error> {
        let busy = |_| {
            Error::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "unavailable",
                "a database is down or too busy; try again",
            )
        };
        let _turn =
            tokio::time::timeout(Duration::from_secs(5), self.exchanging.lock()).await.map_err(busy)?;
        let local = self.refresh_local().await?;
        let shard = self.node.shard_id().to_owned();
        let (published, mut remote) = self.node.read_commons(move |conn| read_commons(conn, &shard)).await?;

        // A node that is down cannot remove its entries from the commons. So this shard removes other
        // shards' entries for users who now live here.
        let uids: Vec<Uid> = remote.iter().map(|leader| leader.uid).collect();
        let arrived = self.node.read_shard(move |conn| living_here(conn, &uids)).await?;
        remote.retain(|leader| !arrived.contains(&leader.uid));
        self.remote_highest.store(top_number(&remote), Relaxed);
        *lock(&self.remote) = remote;

        if published != local || !arrived.is_empty() {
            let shard = self.node.shard_id().to_owned();
            self.node.write_commons(None, move |conn| publish(conn, &shard, &local, &arrived)).await?;
        }
        Ok(())
    }

    pub async fn follow(self: Arc<Self>, event: Event) -> Result<(), Error> {
        match event {
            // An exchange that was under way may have published them again.
            Event::Erased(_) => self.exchange().await,

            Event::Arrived(uid) => {
                self.announce_arrival(uid).await;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Publishes a leader who is moving in before the old shard drops them, so that the highest does
    /// not dip. A move does not depend on the commons, so this gives up quickly.
    async fn announce_arrival(&self, uid: Uid) {
        let Ok(local) = self.refresh_local().await else { return };
        if self.merged_with(local).iter().any(|leader| leader.uid == uid) {
            let _ = tokio::time::timeout(Duration::from_millis(50), self.exchange()).await;
        }
    }
}

/// Takes a user whose data was erased off the board.
pub(super) fn withdraw(conn: &mut Connection, uid: Uid) -> Result<(), Error> {
    Ok(diesel::delete(leaders::table.filter(leaders::uid.eq(uid))).execute(conn).map(drop)?)
}

fn read_commons(conn: &mut Connection, shard: &str) -> Result<(Vec<Leader>, Vec<Leader>), Error> {
    let ranked = leaders::table.order((leaders::number.desc(), leaders::uid)).select((
        leaders::uid,
        leaders::number,
        leaders::name,
    ));
    let own = ranked.filter(leaders::shard.eq(shard)).load(conn)?;
    // Twice ten, as each may be listed by both ends of a move.
    let others = ranked.filter(leaders::shard.ne(shard)).limit(2 * LEADERS as i64).load(conn)?;
    Ok((own, others))
}

fn living_here(conn: &mut Connection, uids: &[Uid]) -> Result<Vec<Uid>, Error> {
    let here = residences(conn, uids)?.into_iter().filter(|(_, residence)| *residence == Residence::Here);
    Ok(here.map(|(uid, _)| uid).collect())
}

fn publish(conn: &mut Connection, shard: &str, local: &[Leader], arrived: &[Uid]) -> Result<(), Error> {
    diesel::delete(leaders::table.filter(leaders::shard.eq(shard))).execute(conn)?;
    for uid in arrived {
        diesel::delete(leaders::table.filter(leaders::uid.eq(uid))).execute(conn)?;
    }
    for Leader { uid, number, name } in local {
        let row = (
            leaders::shard.eq(shard),
            leaders::uid.eq(uid),
            leaders::number.eq(number),
            leaders::name.eq(name),
        );
        diesel::insert_into(leaders::table).values(row).execute(conn)?;
    }
    Ok(())
}

fn top_number(ranked: &[Leader]) -> i64 {
    ranked.first().map_or(0, |leader| leader.number)
}
