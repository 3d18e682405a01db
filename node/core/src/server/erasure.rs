//! Erasing a user's data. It is recorded first, and then always finished.

use std::sync::Arc;
use std::time::Duration;

use eyrie_shared::db::{Connection, StoreError};
use eyrie_shared::{Tasks, Uid};

use super::Server;
use crate::auth::User;
use crate::error::Error;
use crate::extension::Event;
use crate::gate::unfinished;
use crate::user_data::erase;

/// Its kind among the unfinished writes.
const ERASURE: &str = "erasure";
const RESUMING_PAUSE: Duration = Duration::from_secs(1);

impl Server {
    /// For a user who keeps their account.
    pub(super) async fn erase_content(self: &Arc<Self>, user: &User) -> Result<(), Error> {
        let (uid, shard, limits) = (user.id(), &self.stores.shard, &self.verifier.limits);
        user.check_gate(shard, limits).await?;
        self.try_erasing_from_commons(uid).await?;
        user.write(shard, limits, move |conn| Ok(unfinished::begin(conn, uid, ERASURE, "null")?)).await?;
        self.go_on_erasing(uid).await
    }

    pub(super) fn resume_erasures(self: &Arc<Self>, tasks: &Tasks) {
        tasks.repeat("finishing erasures", RESUMING_PAUSE, self, |server| async move {
            let uids = server
                .stores
                .shard
                .read(|conn| unfinished::users(conn, ERASURE).map_err(Error::from))
                .await?;
            let erasures = uids.into_iter().map(|uid| server.go_on_erasing(uid));
            futures_util::future::join_all(erasures).await.into_iter().collect::<Result<(), Error>>()
        });
    }

    async fn go_on_erasing(self: &Arc<Self>, uid: Uid) -> Result<(), Error> {
        let shard = &self.stores.shard;
        loop {
            let own = Arc::clone(self);
            let advance = move |conn: &mut Connection| {
                let Some((id, _)) = unfinished::lock(conn, uid, ERASURE)? else { return Ok(None) };
                Ok::<_, Error>(Some((id, erase::some_content(conn, &own.catalog, uid, own.clock.millis())?)))
            };
            let Some((id, is_gone)) = shard.write_repeatable(uid.get(), advance).await? else {
                return Ok(());
            };
            if is_gone {
                self.finish_erasure(uid).await?;
                return shard
                    .write_repeatable(uid.get(), move |conn| Ok(unfinished::end(conn, uid, id)?))
                    .await;
            }
        }
    }

    /// Follows an erasure on the shard.
    pub(super) async fn finish_erasure(&self, uid: Uid) -> Result<(), Error> {
        if self.stores.has_commons() {
            self.stores.commons().await?.write(uid.get(), self.commons_eraser(uid)).await?;
        }
        self.announce(Event::Erased(uid)).await
    }

    /// Erases and rolls back, so that while the commons takes no writes nothing is erased, rather than half.
    async fn try_erasing_from_commons(&self, uid: Uid) -> Result<(), Error> {
        let erase = self.commons_eraser(uid);
        let trial =
            move |conn: &mut Connection| erase(conn).and(Err::<(), _>(Error::internal("rolled back")));
        match self.stores.commons().await?.write(uid.get(), trial).await {
            Err(error) if error.as_db().is_some() => Err(error),
            _ => Ok(()),
        }
    }

    fn commons_eraser(&self, uid: Uid) -> impl Fn(&mut Connection) -> Result<(), Error> + use<> {
        let erasers = self.hooks.commons_erasers.clone();
        move |conn| erasers.iter().try_for_each(|erase| erase(conn, uid))
    }
}
