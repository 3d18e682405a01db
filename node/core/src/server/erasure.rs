//! Erasing a user's data. It is recorded first, and then always finished.

use std::sync::Arc;

use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, StoreError};
use futures_util::FutureExt;

use super::Server;
use crate::auth::User;
use crate::commons::Erase;
use crate::error::Error;
use crate::extension::{Event, Job, RESUMING_PAUSE, StepwiseWrite, Trigger};
use crate::user_data::erase;

impl Server {
    /// For a user who keeps their account.
    pub(super) async fn erase_content(self: &Arc<Self>, user: &User) -> Result<(), Error> {
        let (uid, shard, limits) = (user.id(), &self.stores.shard, &self.verifier.limits);
        user.check_gate(shard, limits).await?;
        self.try_erasing_from_commons(uid).await?;
        let erasure = self.erasure();
        user.write(shard, limits, move |conn| erasure.begin(conn, uid, &())).await?;
        self.erasure().finish(uid).await
    }

    pub(super) fn resuming_erasures(self: &Arc<Self>) -> Job {
        let erasure = self.erasure();
        Job::new("finishing erasures", RESUMING_PAUSE, Some(Trigger::Shard), move || {
            erasure.clone().finish_all()
        })
    }

    fn erasure(self: &Arc<Self>) -> StepwiseWrite<()> {
        let own = Arc::clone(self);
        let step = move |conn: &mut Connection, uid, (): &()| {
            erase::some_content(conn, &own.catalog, uid, own.clock.millis())
        };
        let own = Arc::clone(self);
        let finale = move |uid| {
            let own = Arc::clone(&own);
            async move { own.finish_erasure(uid).await }.boxed()
        };
        StepwiseWrite::new(&self.stores.shard, "erasure", Arc::new(step), Some(Arc::new(finale)))
    }

    /// Follows an erasure on the shard.
    pub(super) async fn finish_erasure(&self, uid: Uid) -> Result<(), Error> {
        if self.stores.commons.is_some() {
            self.stores.ask_commons(Erase { uid, is_trial: false, more: self.hooks.commons.clone() }).await?;
        }
        self.announce(Event::Erased(uid)).await
    }

    /// Erases and rolls back, so that while the commons takes no writes nothing is erased, rather than half.
    async fn try_erasing_from_commons(&self, uid: Uid) -> Result<(), Error> {
        match self.stores.ask_commons(Erase { uid, is_trial: true, more: self.hooks.commons.clone() }).await {
            Err(error) if error.as_db().is_some() => Err(error),
            _ => Ok(()),
        }
    }
}
