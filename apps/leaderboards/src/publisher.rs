//! The background work that keeps the commons in step with this shard's scores.

use std::sync::Arc;

use axum::http::StatusCode;
use diesel::prelude::*;
use eyrie_node_core::{Background, Connection, Error, Event, Residence, Uid, residences};

use super::players;
use super::publication::{CountPublications, ListPublished, Publication, USERS_AT_ONCE};
use super::removals::{EndRemoval, ListRemovals};
use super::schema::publisher;
use super::scores::{self, KeptScore};

/// Pages that one round rechecks, before it turns to new scores again.
const RECHECKED_PAGES: usize = 4;
const ATTEMPTS: usize = 8;

#[derive(Clone)]
pub(super) struct Publisher {
    node: Background,
    /// Keeps this process from racing itself.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Publisher {
    pub fn new(node: Background) -> Self {
        Self { node, turn: Arc::default() }
    }

    /// Acts on what the operator, or a restore, has done to the commons.
    pub async fn follow_commons(self) -> Result<(), Error> {
        self.publications().await?;
        self.apply_removals().await
    }

    /// Publishes what has changed in the shard.
    pub async fn run(self) -> Result<(), Error> {
        let mut last_mark = Some(0);
        while let Some(after) = last_mark {
            let changed = self
                .node
                .read_shard(move |conn| Ok(players::with_changes(conn, after, USERS_AT_ONCE)?))
                .await?;
            last_mark = changed.get(USERS_AT_ONCE as usize - 1).map(|player| player.pending);
            self.publish(changed.iter().map(|player| player.uid).collect()).await?;
        }
        for _ in 0..RECHECKED_PAGES {
            if !self.recheck_some().await? {
                break;
            }
        }
        Ok(())
    }

    pub async fn follow(self, event: Event) -> Result<(), Error> {
        match event {
            // This outdates any publication that read their scores before the erasure.
            Event::Erased(uid) => self.publish(vec![uid]).await,
            Event::Restored => self.recheck_everyone(0).await,
            _ => Ok(()),
        }
    }

    /// Starts comparing all users with the commons, unless that is under way. It finds what nothing else
    /// reports, such as an edit with plain SQL.
    pub async fn start_recheck(self) -> Result<(), Error> {
        let idle = publisher::table.filter(publisher::recheck_after.is_null());
        self.node
            .write_shard(move |conn| {
                Ok(diesel::update(idle).set(publisher::recheck_after.eq(0)).execute(conn).map(drop)?)
            })
            .await
    }

    /// The commons' count of this shard's publications. If that has gone back, everyone is rechecked.
    async fn publications(&self) -> Result<i64, Error> {
        // Our count is read first. Otherwise another replica's publication in between would look like a restore.
        let ours = publisher::table.select(publisher::publications);
        let ours: i64 = self.node.read_shard(move |conn| Ok(ours.get_result(conn)?)).await?;
        let theirs = self.node.ask_commons(CountPublications).await?;
        if theirs < ours {
            tracing::warn!("the commons lacks scores that this shard has published; publishing them again");
            self.recheck_everyone(theirs).await?;
        }
        Ok(theirs)
    }

    async fn recheck_everyone(&self, publications: i64) -> Result<(), Error> {
        let from_the_start = (publisher::publications.eq(publications), publisher::recheck_after.eq(0));
        self.node
            .write_shard(move |conn| {
                Ok(diesel::update(publisher::table).set(from_the_start).execute(conn).map(drop)?)
            })
            .await
    }

    /// Publishes the next users whom either side has, if a recheck is under way. Tells whether it goes on.
    async fn recheck_some(&self) -> Result<bool, Error> {
        let position = publisher::table.select(publisher::recheck_after);
        let Some(after) =
            self.node.read_shard(move |conn| Ok(position.get_result::<Option<Uid>>(conn)?)).await?
        else {
            return Ok(false);
        };
        let mut uids =
            self.node.read_shard(move |conn| Ok(players::following(conn, after, USERS_AT_ONCE)?)).await?;
        uids.extend(self.node.ask_commons(ListPublished { after }).await?);
        uids.sort();
        uids.dedup();
        uids.truncate(USERS_AT_ONCE as usize);
        let last = uids.last().copied();
        self.publish(uids).await?;
        let advance = move |conn: &mut Connection| {
            let unless_begun_anew = publisher::table.filter(publisher::recheck_after.eq(after));
            Ok(diesel::update(unless_begun_anew).set(publisher::recheck_after.eq(last)).execute(conn)?)
        };
        self.node.write_shard(advance).await.map(|_| last.is_some())
    }

    /// Deletes the scores of this shard's users that the operator has taken off a board.
    async fn apply_removals(&self) -> Result<(), Error> {
        let mut removed = self.node.ask_commons(ListRemovals).await?;
        if removed.is_empty() {
            return Ok(());
        }
        let uids: Vec<Uid> = removed.iter().map(|removal| removal.uid).collect();
        let found = self.node.read_shard(move |conn| residences(conn, &uids)).await?;
        removed.retain(|removal| found.get(&removal.uid) == Some(&Residence::Here));
        for removal in removed {
            let (uid, now, done) = (removal.uid, self.node.now(), EndRemoval(removal.clone()));
            let delete = move |conn: &mut Connection| {
                let own = KeptScore::of(conn, &[uid])?;
                if let Some(score) = own.iter().find(|score| removal.covers(score)) {
                    scores::delete(conn, uid, score.ranking())?;
                    players::renew(conn, &[uid], now)?;
                }
                Ok(residences(conn, &[uid])?.get(&uid) == Some(&Residence::Here))
            };
            if self.node.write_user(uid, delete).await? == Some(true) {
                self.publish(vec![uid]).await?;
                self.node.ask_commons(done).await?;
            }
        }
        Ok(())
    }

    async fn publish(&self, mut uids: Vec<Uid>) -> Result<(), Error> {
        let _turn = self.turn.lock().await;
        for _ in 0..ATTEMPTS {
            if uids.is_empty() {
                return Ok(());
            }
            uids = self.try_to_publish(uids).await?;
        }
        Err(Error::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unavailable",
            "other replicas keep publishing scores first; try again",
        ))
    }

    /// Gives the users who must be published again.
    async fn try_to_publish(&self, uids: Vec<Uid>) -> Result<Vec<Uid>, Error> {
        let (expected, now, read) = (self.publications().await?, self.node.now(), uids.clone());
        let publication =
            self.node.scan_shard(move |conn| Publication::read(conn, expected, &read, now)).await?;
        let (players, residents, mut unsettled) =
            (publication.players(), publication.residents(), publication.moving.clone());
        let Some(refused) = self.node.ask_commons(publication).await? else { return Ok(uids) };
        unsettled.extend(refused);
        let note = move |conn: &mut Connection| {
            let behind = publisher::table.filter(publisher::publications.le(expected));
            diesel::update(behind).set(publisher::publications.eq(expected + 1)).execute(conn)?;
            players::note_published(conn, &players)?;
            if !unsettled.is_empty() {
                players::postpone(conn, &unsettled)?;
            }
            // Their new shard may have withdrawn a score before this publication put it back.
            let gone = residences(conn, &residents)?
                .into_iter()
                .filter(|(_, now)| matches!(now, Residence::Left | Residence::Deleted));
            Ok(gone.map(|(uid, _)| uid).collect())
        };
        self.node.write_shard(note).await
    }
}
