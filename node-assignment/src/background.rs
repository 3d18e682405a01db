//! The background work of every server on the directory.

use std::time::Duration;

use eyrie_shared::Tasks;

use crate::{Directory, Service};

const PURGE_PAUSE: Duration = Duration::from_secs(3600);

impl Directory {
    /// Starts what every server on the directory does: it watches for stores that went back, retries the outbox,
    /// finishes interrupted moves and jobs, and takes a node back once it answers, even if the server that probed it is gone.
    ///
    /// It returns after a first look at the nodes, so issue no token before.
    pub async fn start_background_work(&self, tasks: &Tasks) {
        self.recovery.start_watching(tasks).await;
        self.gates.start_retrying(tasks);
        let pause = Duration::from_secs(1);
        let state = (self.moves.clone(), tasks.clone());
        tasks.repeat("finishing interrupted moves", pause, &state, |(moves, tasks)| async move {
            moves.take_over_deserted(&tasks).await?;
            moves.resume_deserted_jobs(&tasks).await
        });
        if self.store.settings.offers(Service::Sync) {
            tasks.repeat("purging replaced sync-1.5 data", PURGE_PAUSE, &self.sync, |sync| async move {
                sync.forget_old_refusals().await?;
                sync.purge_own_nodes().await
            });
        }
        tasks.repeat("probing failed nodes", pause, &self.nodes, |nodes| async move {
            nodes.probe_failed().await
        });
    }
}
