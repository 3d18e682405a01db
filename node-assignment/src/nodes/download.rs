//! Fetching a snapshot of a store from its node.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use eyrie_shared::disk::{self, Checksum};
use eyrie_shared::snapshot::{self, SUMMARY_TYPE, Summary, Wanted};
use eyrie_shared::{hawk, outbound};
use futures_util::stream;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::{Kind, Nodes};
use crate::error::{CallError, DirectoryError};

/// The node sends something every few seconds.
pub(super) const SILENCE: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(86_400);
const LONGEST_LINE: u64 = 1 << 16;

/// Where a snapshot goes.
#[derive(Clone)]
pub struct Download {
    /// It must not exist.
    pub file: PathBuf,
    /// The bytes to leave free on its disk.
    pub reserve: u64,
}

impl Nodes {
    /// Gives `None` for a node that is registered as Mozilla's, and does not answer as Eyrie.
    pub async fn download(
        &self,
        url: &str,
        kind: Kind,
        wanted: Wanted,
        to: Download,
    ) -> Result<Option<Checksum>, DirectoryError> {
        match kind {
            Kind::Eyrie => {
                self.client.saving(to).post(url, snapshot::PATH, &wanted, PATIENCE).await.map(Some)
            }
            Kind::Mozilla => {
                let client = self.client.assuming(crate::service::Service::Sync);
                if client.status(url).await.is_err() {
                    return Ok(None);
                }
                client.saving(to).post_unmarked(url, snapshot::PATH, &wanted, PATIENCE).await.map(Some)
            }
        }
    }
}

impl Download {
    /// Saves the reply's file, and gives its checksum. `is_signed` takes a `Server-Authorization` and a hash.
    pub(super) async fn receive(
        &self,
        reply: reqwest::Response,
        is_signed: impl Fn(&str, &str) -> bool,
    ) -> Result<Checksum, CallError> {
        let chunks = stream::try_unfold(reply, async |mut reply| {
            let chunk = tokio::time::timeout(SILENCE, reply.chunk()).await?;
            let chunk = chunk.map_err(|error| io::Error::other(outbound::describe(&error)))?;
            io::Result::Ok(chunk.map(|chunk| (chunk, reply)))
        });
        let mut body = StreamReader::new(Box::pin(chunks));
        let (summary, signature) = (next_line(&mut body).await?, next_line(&mut body).await?);
        if !is_signed(&signature, &hawk::payload_hash(SUMMARY_TYPE, summary.as_bytes())) {
            return Err(CallError::Refused("without a valid signature".into()));
        }
        let summary: Summary = serde_json::from_str(&summary).unwrap_or_else(|error| Err(error.to_string()));
        let expected =
            summary.map_err(|why| CallError::Refused(format!("that it cannot copy its store: {why}")))?;
        let unsaved = |error: io::Error| match error.kind() {
            io::ErrorKind::StorageFull => CallError::NoRoom(error.to_string()),
            _ => CallError::Refused(format!("with a store that could not be saved: {error}")),
        };
        disk::ensure_room(&self.file, expected.size, self.reserve).map_err(unsaved)?;
        if disk::save_stream(body.take(expected.size), &self.file, |_| {}).await.map_err(unsaved)? != expected
        {
            return Err(CallError::Refused("with another file than it had signed".into()));
        }
        Ok(expected)
    }
}

/// The next line that is not empty.
async fn next_line(body: &mut (impl AsyncBufRead + Unpin)) -> Result<String, CallError> {
    loop {
        let mut line = String::new();
        match (&mut *body).take(LONGEST_LINE).read_line(&mut line).await {
            Ok(0) => return Err(CallError::Unreachable("its reply ended early".into())),
            Ok(_) if line.trim().is_empty() => {}
            Ok(_) => return Ok(line.trim().to_owned()),
            Err(error) => return Err(CallError::Unreachable(error.to_string())),
        }
    }
}
