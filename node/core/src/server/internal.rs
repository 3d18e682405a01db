//! The directory's calls: they revoke tokens, and move and delete users.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, DbError, Space};
use eyrie_shared::gate::{self as wire, GateCall, GateReply, Handout, ListedGate, NodeStatus};
use eyrie_shared::greeting::{self, Answer, Greeting};
use eyrie_shared::http::ApiError;
use eyrie_shared::insight::{self, Contents, Look, Minute};
use serde::Deserialize;

use super::Server;
use super::call::{Call, Expected};
use crate::error::Error;
use crate::gate;

pub(super) fn routes() -> Router<Arc<Server>> {
    super::copy_calls::routes()
        .route(wire::GATES_PATH, get(list_gates).post(change_gates))
        .route(greeting::PATH, post(greet))
        .route(wire::ROSTER_PATH, get(roster).post(keep_roster))
        .route(eyrie_shared::snapshot::PATH, post(super::snapshots::send))
        .route(wire::STATUS_PATH, get(status))
        .route(wire::USAGE_PATH, post(usage))
        .route(insight::RECORDS_PATH, post(records))
        .route(insight::TRAFFIC_PATH, get(traffic))
        .route(wire::SPACE_PATH, get(space))
        .route(
            wire::REFUSALS_PATH,
            get(async |State(server): State<Arc<Server>>| Json(server.refusals.recent())),
        )
        .route(
            wire::RESTORED_PATH,
            post(async |State(server): State<Arc<Server>>| server.report_restore().await.map(Json)),
        )
}

#[derive(Deserialize)]
struct Wanted {
    #[serde(default)]
    data: Handout,
}

async fn greet(
    State(server): State<Arc<Server>>,
    expected: Result<Query<Expected>, QueryRejection>,
    Call(greeting): Call<Greeting>,
) -> Result<Json<Answer>, Error> {
    if expected?.is_from_a_copy(&server) {
        return Ok(Json(Answer::RunsAnother));
    }
    Ok(Json(server.verifier.freshness.answer(greeting).await?))
}

async fn change_gates(
    State(server): State<Arc<Server>>,
    wanted: Result<Query<Wanted>, QueryRejection>,
    Call(calls): Call<Vec<GateCall>>,
) -> Result<Json<Vec<GateReply>>, Error> {
    server.apply_calls(calls.into(), wanted?.data).await.map(Json)
}

#[derive(Deserialize)]
struct Page {
    after: Uid,
    limit: u16,
}

async fn list_gates(
    State(server): State<Arc<Server>>,
    expected: Result<Query<Expected>, QueryRejection>,
    page: Result<Query<Page>, QueryRejection>,
) -> Result<Json<Vec<ListedGate>>, ApiError> {
    expected?.check(&server).await?;
    let Query(Page { after, limit }) = page?;
    let read =
        move |conn: &mut Connection| gate::seals::page(conn, after, limit.into()).map_err(DbError::from);
    Ok(Json(server.stores.shard.snapshot(read).await?))
}

async fn roster(State(server): State<Arc<Server>>) -> Result<Json<Option<String>>, Error> {
    server.stores.shard.read(|conn| Ok(Json(gate::seals::roster(conn)?))).await
}

async fn keep_roster(State(server): State<Arc<Server>>, Call(seal): Call<String>) -> Result<Json<()>, Error> {
    server.stores.shard.write(0, move |conn| Ok(Json(gate::seals::save_roster(conn, &seal)?))).await
}

/// Fails while the node cannot serve users. The commons is left out, since they can do without it.
async fn status(
    State(server): State<Arc<Server>>,
    expected: Result<Query<Expected>, QueryRejection>,
) -> Result<Json<NodeStatus>, ApiError> {
    // The directory judges a mismatch itself, by the id in the reply.
    let _ = expected?.check_shard(&server);
    Ok(Json(server.status().await?))
}

async fn usage(State(server): State<Arc<Server>>, body: Bytes) -> Result<Json<Vec<u64>>, Error> {
    let uids: Vec<Uid> =
        serde_json::from_slice(&body).map_err(|error| Error::bad_request(error.to_string()))?;
    let gauges = server.hooks.gauges.clone();
    let measure = move |conn: &mut Connection| {
        uids.iter().map(|uid| gauges.iter().map(|gauge| gauge(conn, *uid)).sum()).collect()
    };
    server.stores.shard.snapshot(measure).await.map(Json)
}

async fn space(State(server): State<Arc<Server>>) -> Result<Json<Space>, ApiError> {
    Ok(Json(server.stores.shard.space().await?))
}

async fn records(State(server): State<Arc<Server>>, Call(look): Call<Look>) -> Result<Json<Contents>, Error> {
    let (view, now) = (
        server.hooks.viewer.ok_or_else(|| Error::bad_request("this node has no records"))?,
        server.clock.millis(),
    );
    server.stores.shard.snapshot(move |conn| view(conn, &look, now)).await.map(Json)
}

async fn traffic(State(server): State<Arc<Server>>) -> Json<Vec<Minute>> {
    Json(server.verifier.traffic.last_hour(server.clock.millis()))
}
