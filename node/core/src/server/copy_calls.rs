//! The directory's calls that copy a large user a page at a time.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use eyrie_shared::copy::{self as wire, CopyCall, Received, Sent, Started};
use eyrie_shared::db::Connection;

use super::Server;
use super::call::Call;
use crate::error::Error;
use crate::extension::Event;
use crate::user_data::Catalog;
use crate::user_data::pages::{Page, Position, receive, send};

pub(super) fn routes() -> Router<Arc<Server>> {
    Router::new()
        .route(wire::START_PATH, post(start))
        .route(wire::PREPARE_PATH, post(prepare))
        .route(wire::READ_PATH, post(read))
        .route(wire::WRITE_PATH, post(write))
}

/// The content says whether to measure the user, which reads all of their rows.
async fn start(
    State(server): State<Arc<Server>>,
    Call(CopyCall { uid, move_number, content: measures }): Call<CopyCall<bool>>,
) -> Result<Json<Started<Position>>, Error> {
    let own = Arc::clone(&server);
    let measure = move |conn: &mut Connection| send::measure(conn, &own.catalog, uid);
    let bytes = if measures { server.stores.shard.long_snapshot(measure).await? } else { 0 };
    let start = move |conn: &mut Connection, catalog: &Catalog| send::start(conn, catalog, uid, move_number);
    Ok(Json(Started { position: server.write_on_clean_slate(uid, start).await?, bytes }))
}

async fn prepare(
    State(server): State<Arc<Server>>,
    Call(CopyCall { uid, move_number, content: first }): Call<CopyCall<Position>>,
) -> Result<Json<Received<Position>>, Error> {
    let prepare = move |conn: &mut Connection, catalog: &Catalog| {
        receive::prepare(conn, catalog, uid, move_number, &first)
    };
    server.write_on_clean_slate(uid, prepare).await.map(Json)
}

async fn read(
    State(server): State<Arc<Server>>,
    Call(CopyCall { uid, move_number, content: from }): Call<CopyCall<Position>>,
) -> Result<Json<Sent<Page>>, Error> {
    let (own, shard, may_take_long) = (Arc::clone(&server), &server.stores.shard, from.compares_next());
    let read = move |conn: &mut Connection| send::read(conn, &own.catalog, uid, move_number, &from);
    Ok(Json(if may_take_long { shard.long_snapshot(read).await? } else { shard.snapshot(read).await? }))
}

async fn write(
    State(server): State<Arc<Server>>,
    Call(CopyCall { uid, move_number, content: page }): Call<CopyCall<Page>>,
) -> Result<Json<Received<Position>>, Error> {
    let (shard, page) = (&server.stores.shard, Arc::new(page));
    let (own, stored) = (Arc::clone(&server), Arc::clone(&page));
    let store = move |conn: &mut Connection| {
        let tell_restored = |conn: &mut Connection, notice| {
            own.hooks.restorers.iter().try_for_each(|change| change(conn, uid))?;
            own.hooks.notice_handlers.iter().try_for_each(|handle| handle(conn, notice, &[uid]))
        };
        receive::write(conn, &own.catalog, uid, move_number, &stored, tell_restored)
    };
    let mut received = shard.write_repeatable(uid.get(), store).await?;
    if page.is_ahead() {
        shard.checkpoint().await;
    }

    let (own, compared) = (Arc::clone(&server), Arc::clone(&page));
    let compare =
        move |conn: &mut Connection| receive::compare(conn, &own.catalog, uid, move_number, &compared);
    if page.compares() && shard.long_snapshot(compare).await? {
        let note = move |conn: &mut Connection| receive::note_comparison(conn, uid, move_number, &page);
        received = shard.write_repeatable(uid.get(), note).await?;
    }
    if received.position.is_none() {
        server.announce(Event::Arrived(uid)).await?;
    }
    Ok(Json(received))
}
