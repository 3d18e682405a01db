//! Telling the extensions that the shard has been restored from a backup.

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

/// A command that reaches the shard, and not the node, can only leave its mark there.
const PAUSE: Duration = Duration::from_secs(5);
/// How long the directory's call waits. A large shard is finished in the background.
const PATIENCE: Duration = Duration::from_secs(5);
const USERS_IN_A_TRANSACTION: i64 = 50;

impl Server {
    /// Acts on a restore before the port opens, and later on each that is reported.
    pub(super) async fn follow_restores(self: &Arc<Self>, tasks: &Tasks) -> Result<(), Error> {
        if !self.hooks.restorers.is_empty() {
            self.act_on_restore().await?;
            tasks.repeat("acting on a restore", PAUSE, self, |server| async move {
                server.act_on_restore().await
            });
        }
        Ok(())
    }

    pub(super) async fn report_restore(self: Arc<Self>) -> Result<(), Error> {
        if self.hooks.restorers.is_empty() {
            return Ok(());
        }
        let now = self.clock.millis();
        self.stores.shard.write(0, move |conn| mark_restored(conn, now).map_err(Error::from)).await?;
        let _ =
            tokio::time::timeout(PATIENCE, tokio::spawn(async move { self.act_on_restore().await })).await;
        Ok(())
    }

    async fn act_on_restore(&self) -> Result<(), Error> {
        let (_alone, shard) = (self.restoring.lock().await, &self.stores.shard);
        let latest = restores::table.select(diesel::dsl::max(restores::id));
        let Some(latest) =
            shard.read(move |conn| latest.get_result::<Option<i64>>(conn).map_err(Error::from)).await?
        else {
            return Ok(());
        };
        self.announce(Event::Restored).await?;
        let mut after = Some(Uid::MIN);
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
