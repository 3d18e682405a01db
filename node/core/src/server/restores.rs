//! Telling the extensions that the shard has gone back.

use std::sync::Arc;
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::shard::{mark_restored, restores};
use eyrie_shared::db::Connection;
use eyrie_shared::gate::State;
use eyrie_shared::{Tasks, Uid};

use super::Server;
use crate::error::Error;
use crate::extension::Event;
use crate::gate;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const USERS_IN_A_TRANSACTION: i64 = 50;

impl Server {
    /// Acts on a restore before the port opens, and later on each that is found.
    pub(super) async fn follow_restores(self: &Arc<Self>, tasks: &Tasks) -> Result<(), Error> {
        self.act_on_restore().await?;
        self.verifier.freshness.refresh().await?;
        tasks.repeat("acting on a restore", RETRY_PAUSE, self, |server| async move {
            server.verifier.freshness.restored().await;
            server.act_on_restore().await?;
            Ok::<(), Error>(server.verifier.freshness.refresh().await?)
        });
        Ok(())
    }

    pub(super) async fn report_restore(&self) -> Result<(), Error> {
        let now = self.clock.millis();
        self.stores.shard.write(0, move |conn| mark_restored(conn, now).map_err(Error::from)).await?;
        Ok(self.verifier.freshness.refresh().await?)
    }

    async fn act_on_restore(&self) -> Result<(), Error> {
        let shard = &self.stores.shard;
        let latest = restores::table.select(diesel::dsl::max(restores::id));
        let Some(latest) =
            shard.read(move |conn| latest.get_result::<Option<i64>>(conn).map_err(Error::from)).await?
        else {
            return Ok(());
        };
        self.announce(Event::Restored).await?;
        self.stores.wake_jobs();
        let mut after = (!self.hooks.restorers.is_empty()).then_some(Uid::MIN);
        while let Some(start) = after {
            let restorers = self.hooks.restorers.clone();
            let change_some = move |conn: &mut Connection| {
                let gates = gate::page(conn, start, USERS_IN_A_TRANSACTION)?;
                for uid in gates.iter().filter(|gate| gate.state != State::Gone).map(|gate| gate.uid) {
                    gate::lock(conn, uid)?;
                    restorers.iter().try_for_each(|change| change(conn, uid))?;
                }
                Ok::<_, Error>(gates.last().map(|gate| gate.uid))
            };
            after = shard.write(0, change_some).await?;
        }
        shard
            .write(0, move |conn| {
                Ok(diesel::delete(restores::table.filter(restores::id.le(latest))).execute(conn).map(drop)?)
            })
            .await
    }
}
