//! Firefox Sync 1.5 storage, on the records engine. A collection is a bucket, and a timestamp a version.

mod batches;
mod body;
mod bso;
mod deletes;
pub mod fuzzing;
mod info;
mod limits;
pub mod mozilla;
mod plain_writes;
mod protocol;
mod query;
mod quota;
mod reads;
mod reply;
mod restore;
mod time;
mod witnesses;
mod writes;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::middleware;
use axum::routing::{delete, get};
use eyrie_shared::http::Spool;

pub use limits::Limits;
pub use limits::SyncSettings;
use mozilla::Takeover;
pub use protocol::Site;

use time::Timestamp;

use eyrie_app_common::Started;
use eyrie_node_core::{
    Batch, Connection, Context, Error, Extension, Migration, Setup, StepwiseWrite, Uid, UserTable, migration,
};
use eyrie_records_engine::{Moment, UserRecords, sweep_expired};

const SWEEP_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct SyncStorage {
    pub limits: Limits,
    /// Where large listings wait for their clients.
    pub spool_folder: PathBuf,
}

/// Sync storage on one node.
struct App {
    node: Context,
    limits: Limits,
    spool: Spool,
    takeover: Arc<Takeover>,
    large_commit: StepwiseWrite<batches::Commit>,
    store_reads: Batch<(), UserRecords>,
    plain_writes: Batch<Arc<plain_writes::PlainWrite>, plain_writes::Outcome>,
}

impl Extension for SyncStorage {
    fn name(&self) -> &'static str {
        "sync"
    }

    fn migrations(&self) -> Vec<Migration> {
        vec![
            migration!(Migration::shard(), "0001"),
            migration!(Migration::shard(), "0002"),
            migration!(Migration::shard(), "0003"),
        ]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![
            UserTable::new("eyrie_sync_batches"),
            UserTable::new(batches::STAGED_TABLE).copied_ahead(),
            UserTable::new(witnesses::MOVES_TABLE),
        ]
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let app = Arc::new(App {
            node: setup.context(),
            limits: self.limits.clone(),
            spool: Spool::new(self.spool_folder.clone()),
            takeover: Takeover::start(setup),
            large_commit: setup.stepwise_write("commit", batches::Commit::step),
            store_reads: setup.batch_reads(info::read_each),
            plain_writes: setup.batch(plain_writes::write_each),
        });
        let takeover = middleware::from_fn_with_state(Arc::clone(&app.takeover), Takeover::guard);
        let witnesses = middleware::from_fn_with_state(setup.context(), witnesses::hear);
        for (path, handlers) in [
            ("/info/collections", get(info::collections)),
            ("/info/collection_counts", get(info::collection_counts)),
            ("/info/collection_usage", get(info::collection_usage)),
            ("/info/quota", get(info::quota)),
            ("/storage/{collection}", get(reads::collection).post(writes::post).delete(deletes::collection)),
            ("/storage/{collection}/{id}", get(reads::record).put(writes::put).delete(deletes::record)),
            ("/storage", delete(deletes::store)),
            ("", delete(deletes::store)),
        ] {
            setup.route(
                path,
                handlers.route_layer((takeover.clone(), witnesses.clone())).with_state(Arc::clone(&app)),
            );
        }
        restore::start(setup);
        witnesses::start(setup);
        setup.repeat("sweeping batches", SWEEP_PAUSE, batches::sweep);
        setup.repeat("expiring records", SWEEP_PAUSE, |node| async move {
            let now = node.now();
            sweep_expired(&node, move |conn, uid| expire_some(conn, uid, now)).await
        });
        Ok(())
    }
}

impl App {
    /// Starts a write. Writes that come within one tick of the clock get the following ticks, so that none is refused.
    fn begin(&self, conn: &mut Connection, uid: Uid) -> Result<(UserRecords, Moment), Error> {
        self.takeover.refuse_during_copy(conn, uid)?;
        begin_at(conn, uid, self.node.now())
    }
}

fn begin_at(conn: &mut Connection, uid: Uid, now: i64) -> Result<(UserRecords, Moment), Error> {
    let store = UserRecords::load(conn, uid)?;
    let at = next_moment(&store, now);
    Ok((store, at))
}

fn next_moment(store: &UserRecords, now: i64) -> Moment {
    Moment { version: store.next_version(Timestamp::from_millis(now).0), now }
}

/// Expiring changes no timestamp.
fn expire_some(conn: &mut Connection, uid: Uid, now: i64) -> Result<bool, Error> {
    let mut store = UserRecords::load(conn, uid)?;
    let expired = store.some_expired(conn, now)?;
    expired.iter().try_for_each(|(bucket, ids)| store.delete(conn, bucket, ids, store.version_of(bucket)))?;
    Ok(!expired.is_empty())
}
