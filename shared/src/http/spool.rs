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

use futures_util::StreamExt;

use tokio_util::io::ReaderStream;

use super::{Amount, ApiError, Loan, Shares};
use crate::Uid;
use crate::db::DatabaseUrl;

const FILES: u32 = 32;
const FILES_OF_A_USER: u32 = 2;
const PATIENCE: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 64 << 10;

pub struct Spool {
    folder: PathBuf,
    files: Shares,
}

/// The right to one file.
pub struct Place {
    folder: PathBuf,
    _loan: Loan,
}

impl Spool {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, files: Shares::new("large downloads", FILES, FILES_OF_A_USER) }
    }

    /// Where to keep the files of a node with this shard. The system's temporary folder is often in memory,
    /// so the shard's own disk is the better place.
    pub fn folder_for(shard: &DatabaseUrl) -> PathBuf {
        shard.file().map_or_else(std::env::temp_dir, |file| file.with_file_name("."))
    }

    pub async fn reserve(&self, uid: Uid) -> Result<Arc<Place>, ApiError> {
        let loan = self.files.borrow(uid, Amount { of_share: 1, of_all: 1 }, PATIENCE).await?;
        Ok(Arc::new(Place { folder: self.folder.clone(), _loan: loan }))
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
