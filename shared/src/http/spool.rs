//! Where a large reply waits for its client.
//!
//! A listing or an export must come from one snapshot, and its headers depend on all of it. Holding the
//! snapshot open for a slow client would hold a connection, and keep SQLite's log from being reused. So the
//! reply is written out at the database's speed into a file without a name, and is sent from there.

use std::fs::File;
use std::io::Seek;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::io::ReaderStream;

use super::ApiError;
use crate::Uid;
use crate::db::DatabaseUrl;

/// Users share these by their uid, so that one user's slow downloads cannot take all the places.
const QUEUES: usize = 16;
const FILES_IN_A_QUEUE: usize = 2;
const PATIENCE: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 64 << 10;

pub struct Spool {
    folder: PathBuf,
    queues: [Arc<Semaphore>; QUEUES],
}

/// The right to one file.
pub struct Place {
    folder: PathBuf,
    _permit: OwnedSemaphorePermit,
}

impl Spool {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, queues: std::array::from_fn(|_| Arc::new(Semaphore::new(FILES_IN_A_QUEUE))) }
    }

    /// Where to keep the files of a node with this shard. The system's temporary folder is often in memory,
    /// so the shard's own disk is the better place.
    pub fn folder_for(shard: &DatabaseUrl) -> PathBuf {
        shard.file().map_or_else(std::env::temp_dir, |file| file.with_file_name("."))
    }

    pub async fn reserve(&self, uid: Uid) -> Result<Arc<Place>, ApiError> {
        let queue = Arc::clone(&self.queues[uid.get().unsigned_abs() as usize % QUEUES]);
        match tokio::time::timeout(PATIENCE, queue.acquire_owned()).await {
            Ok(Ok(permit)) => Ok(Arc::new(Place { folder: self.folder.clone(), _permit: permit })),
            _ => Err(ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "unavailable",
                "too many large downloads are under way",
            )),
        }
    }
}

impl Place {
    pub fn create(&self) -> Result<File, ApiError> {
        tempfile::tempfile_in(&self.folder).map_err(|error| {
            ApiError::internal(format!("cannot create a file in {}: {error}", self.folder.display()))
        })
    }

    /// The file as a body, and its length. The place is free again once that is sent or dropped.
    pub fn send(self: Arc<Self>, mut file: File) -> std::io::Result<(Body, u64)> {
        let length = file.stream_position()?;
        file.rewind()?;
        let chunks = ReaderStream::with_capacity(tokio::fs::File::from_std(file), READ_BYTES);
        Ok((Body::from_stream(chunks.inspect(move |_| _ = &self)), length))
    }
}
