//! The routes for a user's data as a whole: exporting it and erasing it.

use std::io::{BufReader, BufWriter, Seek, Write};
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use eyrie_shared::db::Connection;
use eyrie_shared::{Uid, hawk};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Server;
use crate::auth::{StreamHash, User};
use crate::commons::{self, Members};
use crate::error::Error;
use crate::gate;
use crate::user_data::export;

const JSON: &str = "application/json";

pub(super) fn routes() -> OpenApiRouter<Arc<Server>> {
    OpenApiRouter::new().routes(routes!(export)).routes(routes!(erase))
}

/// All of a user's data.
#[derive(ToSchema)]
struct Export {
    #[schema(rename = "uid")]
    _uid: i64,
}

/// Export all of the user's data.
#[utoipa::path(get, path = "/app/1.0/users/{uid}/export", responses((status = 200, description = "The data.", body = Export)))]
async fn export(State(server): State<Arc<Server>>, user: User) -> Result<Response, Error> {
    let (claims, shard, limits) = (user.claims(), &server.stores.shard, &server.verifier.limits);
    let if_small = || {
        let own = Arc::clone(&server);
        shard.snapshot(move |conn| {
            gate::check(conn, claims)?;
            let is_small = own.catalog.is_small(conn, &[claims.uid])?;
            is_small.then(|| own.export_from_shard(Vec::new(), conn, claims.uid)).transpose()
        })
    };
    if let Some(export) = user.pass_gate(shard, limits, if_small).await? {
        let body = export.finish(server.export_from_commons(claims.uid).await?)?;
        return Ok(([(header::CONTENT_TYPE, JSON)], body).into_response());
    }

    let place = server.spool.reserve(claims.uid).await?;
    let into_file = || {
        let (own, place) = (Arc::clone(&server), Arc::clone(&place));
        shard.long_snapshot(move |conn| {
            gate::check(conn, claims)?;
            own.export_from_shard(BufWriter::new(place.create()?), conn, claims.uid)
        })
    };
    let export = user.pass_gate(shard, limits, into_file).await?;
    let from_commons = server.export_from_commons(claims.uid).await?;
    let finish = move || {
        let mut file = export.finish(from_commons)?.into_inner().map_err(Error::internal)?;
        file.rewind().map_err(Error::internal)?;
        let hash =
            hawk::payload_hash_of_stream(JSON.as_bytes(), BufReader::new(&file)).map_err(Error::internal)?;
        let (body, length) = place.send(file).map_err(Error::internal)?;
        let headers = [(header::CONTENT_TYPE, JSON.to_owned()), (header::CONTENT_LENGTH, length.to_string())];
        Ok((headers, Extension(StreamHash(hash)), body).into_response())
    };
    tokio::task::spawn_blocking(finish).await.map_err(Error::internal)?
}

/// Erase all of the user's data.
///
/// The account and its tokens stay.
#[utoipa::path(delete, path = "/app/1.0/users/{uid}", responses((status = 204, description = "Erased, in the commons too.")))]
async fn erase(State(server): State<Arc<Server>>, user: User) -> Result<StatusCode, Error> {
    server.erase_content(&user).await.map(|()| StatusCode::NO_CONTENT)
}

impl Server {
    fn export_from_shard<Out: Write>(
        &self,
        out: Out,
        conn: &mut Connection,
        uid: Uid,
    ) -> Result<export::Export<Out>, Error> {
        export::Export::from_shard(out, conn, &self.catalog, &self.hooks.shard_exporters, uid)
    }

    async fn export_from_commons(&self, uid: Uid) -> Result<Vec<Members>, Error> {
        self.stores.ask_commons(commons::Export { uid, more: self.hooks.commons.clone() }).await
    }
}
