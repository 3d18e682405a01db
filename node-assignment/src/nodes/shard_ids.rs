//! Each node's shard and its service, kept in memory since every token and every call needs them.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use diesel::prelude::*;
use eyrie_migrations::directory::{own_sync_nodes, shards};
use eyrie_shared::lock;

use super::marks::MarkRow;
use crate::error::DirectoryError;
use crate::service::Service;
use crate::store::DirectoryDb;

/// How long another process's change may go unseen. A token may name an older mark, since that was confirmed too.
const LIFETIME: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub(crate) struct Known {
    shards: HashMap<String, MarkRow>,
    sync_nodes: HashSet<String>,
}

#[derive(Clone)]
pub(crate) struct ShardIds {
    store: DirectoryDb,
    cached: Arc<Mutex<Option<Reading>>>,
}

type Reading = (Instant, Arc<Known>);

impl ShardIds {
    pub fn new(store: &DirectoryDb) -> Self {
        Self { store: store.clone(), cached: Arc::default() }
    }

    /// `url` is in its canonical spelling. Only a node whose shard is known, and follows this directory, is answered from
    /// memory. So its users are served as soon as another process has recovered.
    pub async fn of(&self, url: &str) -> Result<(Service, Option<MarkRow>), DirectoryError> {
        let cached = lock(&self.cached).clone();
        let known = match cached.filter(|(read_at, known)| {
            read_at.elapsed() < LIFETIME && known.shards.get(url).is_some_and(|row| row.standing.is_ours())
        }) {
            Some((_, known)) => known,
            None => self.read_all().await?,
        };
        Ok((
            if known.sync_nodes.contains(url) { Service::Sync } else { Service::App },
            known.shards.get(url).cloned(),
        ))
    }

    /// Lets this process's tokens name a mark as soon as it is confirmed.
    pub fn update(&self, url: &str, row: &MarkRow) {
        if let Some((_, known)) = lock(&self.cached).as_mut() {
            Arc::make_mut(known).shards.insert(url.to_owned(), row.clone());
        }
    }

    pub async fn read_all(&self) -> Result<Arc<Known>, DirectoryError> {
        let read = |conn: &mut _| {
            let ids: Vec<(String, String)> = shards::table.load(conn)?;
            let shards = ids
                .into_iter()
                .map(|(url, id)| Ok((url, MarkRow::of(conn, &id)?)))
                .collect::<QueryResult<_>>()?;
            Ok(Known {
                shards,
                sync_nodes: own_sync_nodes::table
                    .select(own_sync_nodes::url)
                    .load(conn)?
                    .into_iter()
                    .collect(),
            })
        };
        let (read_at, known) = (Instant::now(), Arc::new(self.store.read(read).await?));
        *lock(&self.cached) = Some((read_at, Arc::clone(&known)));
        Ok(known)
    }
}
