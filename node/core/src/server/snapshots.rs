//! Handing a backup this node's stores.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::response::IntoResponse;
use eyrie_migrations::StoreKind;
use eyrie_shared::db::{Connection, DatabaseUrl};
use eyrie_shared::disk::{Checksum, Scratch};
use eyrie_shared::hawk;
use eyrie_shared::http::Spool;
use eyrie_shared::snapshot::{SUMMARY_TYPE, Summary, Wanted};
use futures_util::{FutureExt, StreamExt, stream};
use tokio_util::io::ReaderStream;

use super::Server;
use super::call::Call;
use crate::auth::ReplySigner;
use crate::error::Error;

const KEEP_ALIVE_PAUSE: Duration = Duration::from_secs(2);
const READ_BYTES: usize = 256 << 10;

/// Fails if a copy of Eyrie's tables would lack some of the shard's data.
pub type CopyCheck = fn(&mut Connection) -> Result<(), Error>;

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(super) async fn send(
    State(server): State<Arc<Server>>,
    Extension(ReplySigner(sign)): Extension<ReplySigner>,
    Call(wanted): Call<Wanted>,
) -> Result<impl IntoResponse, Error> {
    let database = if wanted == Wanted::Commons {
        server.stores.commons_database().await?
    } else {
        &server.stores.shard
    };
    let url = database.url().clone();
    let (running, ended) = tokio::sync::oneshot::channel::<()>();
    let writing = tokio::task::spawn_blocking(move || {
        let _running = running;
        server.write_snapshot(wanted, &url)
    });
    let waiting =
        stream::repeat(()).then(|()| tokio::time::sleep(KEEP_ALIVE_PAUSE).map(|()| Ok(Bytes::from("\n"))));
    let rest = async move {
        let written = writing.await.unwrap_or_else(|panic| Err(panic.into()));
        let (summary, file): (Summary, _) = match written {
            Ok((checksum, file)) => (Ok(checksum), Some(file)),
            Err(error) => (Err(error.to_string()), None),
        };
        let summary = serde_json::to_string(&summary).unwrap_or_default();
        let signature = sign(Some(&hawk::payload_hash(SUMMARY_TYPE, summary.as_bytes())));
        let chunks =
            file.map(|file| ReaderStream::with_capacity(tokio::fs::File::from_std(file), READ_BYTES));
        stream::iter([Ok(Bytes::from(format!("{summary}\n{signature}\n")))])
            .chain(stream::iter(chunks).flatten())
    };
    // nginx would otherwise hold the empty lines back, and store the whole file.
    Ok((
        [("x-accel-buffering", "no")],
        Body::from_stream(waiting.take_until(ended).chain(rest.flatten_stream())),
    ))
}

impl Server {
    /// The file has no name any more, so it goes when the reply ends.
    fn write_snapshot(
        &self,
        wanted: Wanted,
        url: &DatabaseUrl,
    ) -> Result<(Checksum, std::fs::File), Failure> {
        let (kind, owner) = match wanted {
            Wanted::Commons => (StoreKind::Commons, None),
            Wanted::Shard => (StoreKind::Shard, None),
            Wanted::User(uid) => (StoreKind::Shard, Some(uid)),
        };
        if wanted == Wanted::Shard && url.file().is_none() {
            (self.check_copy)(&mut Connection::open(url)?).map_err(|error| error.to_string())?;
        }
        let scratch = Scratch::inside(&Spool::folder_for(url))?;
        let (file, reserve) =
            (scratch.join("snapshot"), self.stores.shard.settings().reserve_beside_copies());
        kind.snapshot(url, &self.histories, owner, &file, reserve)?;
        Ok((Checksum::of(&file)?, std::fs::File::open(&file)?))
    }
}
