//! Whether a node's stores can be read and written.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use eyrie_shared::db::DbError;
use eyrie_shared::{Tasks, lock};
use futures_util::future::OptionFuture;

use super::Server;

const PAUSE: Duration = Duration::from_secs(1);

/// Why the last trial write to each store failed. Anyone may ask for a heartbeat, so that makes none itself
/// unless this one has failed.
#[derive(Default)]
pub(super) struct WriteFaults {
    shard: Mutex<Option<DbError>>,
    commons: Mutex<Option<DbError>>,
}

impl Server {
    pub(super) fn start_checking_writes(self: &Arc<Self>, tasks: &Tasks) {
        tasks.repeat(
            "writing to the shard",
            PAUSE,
            self,
            |own| async move { own.try_writing_to_shard().await },
        );
        if self.stores.has_commons() {
            tasks.repeat("writing to the commons", PAUSE, self, |own| async move {
                own.try_writing_to_commons().await
            });
        }
    }

    pub(super) fn shard_fault(&self) -> Option<DbError> {
        lock(&self.write_faults.shard).clone()
    }

    /// Each store under its name in the heartbeat.
    pub async fn health(&self) -> Vec<(&'static str, Result<(), String>)> {
        let shard = async {
            self.stores.shard.ping().await?;
            OptionFuture::from(self.shard_fault().map(|_| self.try_writing_to_shard()))
                .await
                .unwrap_or(Ok(()))
        };
        let commons = self.stores.has_commons().then_some(async {
            self.stores.commons().await?.ping().await?;
            let fault = lock(&self.write_faults.commons).clone();
            OptionFuture::from(fault.map(|_| self.try_writing_to_commons())).await.unwrap_or(Ok(()))
        });
        let (shard, commons, redis) =
            tokio::join!(shard, OptionFuture::from(commons), self.verifier.nonces.ping());
        let shard = shard
            .map_err(|error| error.to_string())
            .and_then(|()| self.verifier.shard.check())
            .and_then(|()| self.verifier.freshness.check());
        let mut stores = vec![("database", shard)];
        stores.extend(commons.map(|commons| ("commons", commons.map_err(|error| error.to_string()))));
        stores.extend(redis.map(|redis| ("redis", redis.map_err(|error| error.to_string()))));
        stores
    }

    async fn try_writing_to_shard(&self) -> Result<(), DbError> {
        let outcome = self.stores.shard.check_writing().await;
        *lock(&self.write_faults.shard) = outcome.clone().err();
        outcome
    }

    async fn try_writing_to_commons(&self) -> Result<(), DbError> {
        let outcome = async { self.stores.commons().await?.check_writing().await }.await;
        *lock(&self.write_faults.commons) = outcome.clone().err();
        outcome
    }
}
