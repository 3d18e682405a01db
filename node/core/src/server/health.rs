//! Whether a node's stores can be read and written.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use eyrie_shared::db::DbError;
use eyrie_shared::{Tasks, lock};
use futures_util::future::OptionFuture;

use super::Server;
use crate::commons::Access;

const PAUSE: Duration = Duration::from_secs(2);

/// Why the last trial write to the shard failed. Anyone may ask for a heartbeat, so that makes none itself
/// unless this one has failed.
pub(super) type WriteFault = Mutex<Option<DbError>>;

impl Server {
    pub(super) fn start_checking_writes(self: &Arc<Self>, tasks: &Tasks) {
        tasks.repeat(
            "writing to the shard",
            PAUSE,
            self,
            |own| async move { own.try_writing_to_shard().await },
        );
    }

    pub(super) fn shard_fault(&self) -> Option<DbError> {
        lock(&self.write_fault).clone()
    }

    /// Each store under its name in the heartbeat.
    pub async fn health(&self) -> Vec<(&'static str, Result<(), String>)> {
        let shard = async {
            self.stores.shard.ping().await?;
            OptionFuture::from(self.shard_fault().map(|_| self.try_writing_to_shard()))
                .await
                .unwrap_or(Ok(()))
        };
        let commons = self.stores.commons.as_ref().map(Access::check);
        let (shard, commons, redis) =
            tokio::join!(shard, OptionFuture::from(commons), self.verifier.nonces.ping());
        let shard = shard
            .map_err(|error| error.to_string())
            .and_then(|()| self.verifier.shard.check())
            .and_then(|()| self.verifier.freshness.check());
        let mut stores = vec![("database", shard)];
        stores.extend(commons.map(|commons| ("commons", commons)));
        stores.extend(redis.map(|redis| ("redis", redis.map_err(|error| error.to_string()))));
        stores
    }

    async fn try_writing_to_shard(&self) -> Result<(), DbError> {
        let outcome = self.stores.shard.check_writing().await;
        *lock(&self.write_fault) = outcome.clone().err();
        outcome
    }
}
