//! Deleting the rows of large users who have left, in transactions short enough that nobody else notices.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::db::table::Extent;
use eyrie_shared::gate::STILL_DROPPING;

use super::Server;
use crate::error::Error;
use crate::extension::{Job, Trigger};
use crate::gate::unfinished;
use crate::user_data::{Attempt, Catalog, SMALL, copies, erase};

const PAUSE: Duration = Duration::from_secs(1);
/// How long one of the directory's calls goes on deleting. Its other calls to this node may be waiting.
const TURN: Duration = Duration::from_millis(500);

impl Server {
    pub(super) fn dropping(self: &Arc<Self>) -> Job {
        let own = Arc::clone(self);
        Job::new("dropping the rows of users who left", PAUSE, Some(Trigger::Shard), move || {
            Arc::clone(&own).drop_all()
        })
    }

    async fn drop_all(self: Arc<Self>) -> Result<(), Error> {
        loop {
            let uids =
                self.stores.shard.read(|conn| copies::being_dropped(conn).map_err(Error::from)).await?;
            if uids.is_empty() {
                return Ok(());
            }
            for uid in uids {
                let mut started = Instant::now();
                while !self.drop_some(uid, Extent::BACKGROUND).await? {
                    // Nobody waits for this, so it sleeps as long as the step took, to spare the database.
                    tokio::time::sleep(started.elapsed()).await;
                    started = Instant::now();
                }
            }
        }
    }

    /// Runs `change` in a transaction, and again after dropping any rows that it finds in its way.
    pub(super) async fn write_on_clean_slate<T: Send + 'static>(
        self: &Arc<Self>,
        key: Uid,
        change: impl Fn(&mut Connection, &Catalog) -> Result<Attempt<T>, Error> + Clone + Send + 'static,
    ) -> Result<T, Error> {
        let deadline = Instant::now() + TURN;
        loop {
            let (own, change) = (Arc::clone(self), change.clone());
            match self
                .stores
                .shard
                .write_repeatable(key.get(), move |conn| change(conn, &own.catalog))
                .await?
            {
                Attempt::Done(outcome) => return Ok(outcome),
                Attempt::Blocked(uids) => {
                    for uid in uids {
                        self.drop_by(uid, deadline).await?;
                    }
                }
            }
        }
    }

    /// Succeeds once nothing of the user remains to be deleted.
    pub(super) async fn finish_dropping(self: &Arc<Self>, uid: Uid) -> Result<(), Error> {
        match self.stores.shard.read(move |conn| copies::find(conn, uid).map_err(Error::from)).await? {
            Some(_) => self.drop_by(uid, Instant::now() + TURN).await,
            None => Ok(()),
        }
    }

    async fn drop_by(self: &Arc<Self>, uid: Uid, deadline: Instant) -> Result<(), Error> {
        let is_busy =
            move |conn: &mut Connection| Ok::<_, Error>(!unfinished::among(conn, &[uid])?.is_empty());
        while self.stores.shard.read(is_busy).await? {
            if Instant::now() > deadline {
                let why = format!("a large write of uid {uid} is still being finished");
                return Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, STILL_DROPPING, why));
            }
            tokio::time::sleep(TURN / 20).await;
        }
        // A call waits for the end, so each step takes more than in the background.
        while !self.drop_some(uid, SMALL).await? {
            if Instant::now() > deadline {
                let why = format!("the old rows of uid {uid} are still being deleted");
                return Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, STILL_DROPPING, why));
            }
        }
        Ok(())
    }

    async fn drop_some(self: &Arc<Self>, uid: Uid, limit: Extent) -> Result<bool, Error> {
        let (own, shard) = (Arc::clone(self), &self.stores.shard);
        let is_gone = shard
            .write_repeatable(uid.get(), move |conn| erase::drop_some(conn, &own.catalog, uid, limit))
            .await?;
        shard.checkpoint().await;
        Ok(is_gone)
    }
}
