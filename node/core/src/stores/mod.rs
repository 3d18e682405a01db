//! A node's databases: its own shard, and the commons.

mod disk_space;
pub(crate) mod downtimes;
pub(crate) mod mark;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use diesel::prelude::*;
use eyrie_migrations::shard::{shard, stored_id};
use eyrie_migrations::{History, MigrationError, StoreKind};
use eyrie_shared::db::{Database, DatabaseSettings, DatabaseUrl, DbError};
use eyrie_shared::{Tasks, random_hex};

pub(crate) use disk_space::DiskSpace;

use crate::commons::{Access, Operation};
use crate::error::Error;

pub(crate) struct Stores {
    pub shard: Database,
    pub shard_id: String,
    /// Whether an earlier process had opened the shard, and so may have served requests.
    pub used_before: bool,
    pub downtimes: Vec<Range<i64>>,
    pub disk: Arc<DiskSpace>,
    pub commons: Option<Access>,
    /// Each job that waits for a change runs when this rises.
    pub wakes: AtomicU64,
}

impl Stores {
    /// Connects, and applies the migrations.
    pub async fn open(
        shard_url: DatabaseUrl,
        commons: Option<Access>,
        settings: DatabaseSettings,
        extensions: &[History],
        now: i64,
        tasks: &Tasks,
    ) -> Result<Self, MigrationError> {
        let shard = Database::new(shard_url, settings);
        StoreKind::Shard.migrate_with(extensions, &shard).await?;
        let (shard_id, used_before) = identify(&shard).await?;
        let downtimes =
            shard.write(0, move |conn| downtimes::note_start(conn, now).map_err(DbError::from)).await?;
        if let Some(commons) = &commons {
            commons.start(&shard_id, tasks).await?;
        }
        let (disk, wakes) = (DiskSpace::watch(&shard, tasks), AtomicU64::new(0));
        Ok(Self { shard, shard_id, used_before, downtimes, disk, commons, wakes })
    }

    pub fn wake_jobs(&self) {
        self.wakes.fetch_add(1, Relaxed);
    }

    pub async fn ask_commons<Op: Operation>(&self, operation: Op) -> Result<Op::Reply, Error> {
        self.commons()?.run(operation, &self.shard_id).await
    }

    pub async fn commons_database(&self) -> Result<&Database, DbError> {
        self.commons()?.database().await
    }

    fn commons(&self) -> Result<&Access, DbError> {
        self.commons.as_ref().ok_or_else(|| DbError::unexpected("this node has no commons"))
    }
}

/// The shard's id, and whether an earlier process had given it one.
async fn identify(database: &Database) -> Result<(String, bool), DbError> {
    let find_or_make = |conn: &mut _| {
        if let Some(id) = stored_id(conn)? {
            return Ok((id, true));
        }
        let id = random_hex::<16>();
        diesel::insert_into(shard::table).values((shard::one.eq(1), shard::id.eq(&id))).execute(conn)?;
        Ok((id, false))
    };
    database.write(0, find_or_make).await
}
