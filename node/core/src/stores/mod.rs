//! A node's databases: its own shard, and the commons.

mod commons;
mod disk_space;
pub(crate) mod downtimes;
pub(crate) mod mark;

use std::ops::Range;
use std::sync::Arc;

use diesel::prelude::*;
use eyrie_migrations::shard::shard;
use eyrie_migrations::{History, MigrationError, StoreKind};
use eyrie_shared::db::{Database, DatabaseSettings, DatabaseUrl, DbError};
use eyrie_shared::{Tasks, random_hex};

pub use commons::Commons;
pub(crate) use disk_space::DiskSpace;

pub(crate) struct Stores {
    pub shard: Database,
    pub shard_id: String,
    /// Whether an earlier process had opened the shard, and so may have served requests.
    pub used_before: bool,
    pub downtimes: Vec<Range<i64>>,
    pub disk: Arc<DiskSpace>,
    commons: Option<Commons>,
}

impl Stores {
    /// Connects, and applies the migrations.
    pub async fn open(
        shard_url: DatabaseUrl,
        commons_url: Option<DatabaseUrl>,
        settings: DatabaseSettings,
        extensions: Vec<History>,
        now: i64,
        tasks: &Tasks,
    ) -> Result<Self, MigrationError> {
        let shard = Database::new(shard_url, settings);
        StoreKind::Shard.migrate_with(&extensions, &shard).await?;
        let (shard_id, used_before) = identify(&shard).await?;
        let downtimes =
            shard.write(0, move |conn| downtimes::note_start(conn, now).map_err(DbError::from)).await?;
        let commons = match commons_url {
            Some(url) => Some(Commons::open(url, settings, extensions).await?),
            None => None,
        };
        Ok(Self { disk: DiskSpace::watch(&shard, tasks), shard, shard_id, used_before, downtimes, commons })
    }

    pub fn has_commons(&self) -> bool {
        self.commons.is_some()
    }

    /// The commons' random id, once the node has reached it.
    pub fn commons_id(&self) -> Option<String> {
        self.commons.as_ref()?.id.get().cloned()
    }

    pub async fn commons(&self) -> Result<&Database, DbError> {
        self.commons.as_ref().ok_or_else(|| DbError::unexpected("this node has no commons"))?.database().await
    }
}

/// The shard's id, and whether an earlier process had given it one.
async fn identify(database: &Database) -> Result<(String, bool), DbError> {
    let find_or_make = |conn: &mut _| {
        if let Some(id) = shard::table.select(shard::id).first(conn).optional()? {
            return Ok((id, true));
        }
        let id = random_hex::<16>();
        diesel::insert_into(shard::table).values((shard::one.eq(1), shard::id.eq(&id))).execute(conn)?;
        Ok((id, false))
    };
    database.write(0, find_or_make).await
}
