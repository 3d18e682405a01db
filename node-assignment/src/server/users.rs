//! What `eyrie users` does, over HTTP.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::routing::{get, post};
use eyrie_shared::http::ApiError;
use eyrie_shared::insight::{Contents, Look};
use eyrie_shared::{BaseUrl, Uid};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Api, Body, Server};
use crate::{Delivery, DirectoryError, PurgeOptions, PurgeReport, Service, UserFilter, UserInfo};

type Answer<T> = Result<Json<T>, DirectoryError>;

pub(super) fn routes() -> Api {
    Api::new()
        .route("/api/users", get(find))
        .route("/api/users/list", get(list))
        .route("/api/users/count", get(count))
        .route("/api/users/purge", post(purge))
        .route("/api/users/allocate", post(allocate))
        .route("/api/users/{uid}", get(show).delete(delete))
        .route("/api/users/{uid}/move", post(relocate).delete(cancel_move))
        .route("/api/users/{uid}/records", get(contents))
        .route("/api/users/{uid}/revoke", post(revoke))
        .route("/api/users/{uid}/block", post(set_blocked::<true>))
        .route("/api/users/{uid}/unblock", post(set_blocked::<false>))
}

#[derive(Deserialize)]
struct Search {
    q: String,
}

async fn find(
    State(server): State<Arc<Server>>,
    query: Result<Query<Search>, QueryRejection>,
) -> Result<Json<Vec<UserInfo>>, ApiError> {
    Ok(Json(server.directory.users.find(&query?.q).await?))
}

#[derive(Deserialize)]
struct Page {
    after: Option<Uid>,
    limit: Option<u16>,
    node: Option<BaseUrl>,
    blocked: Option<bool>,
    q: Option<String>,
}

async fn list(
    State(server): State<Arc<Server>>,
    query: Result<Query<Page>, QueryRejection>,
) -> Result<Json<Vec<UserInfo>>, ApiError> {
    let Query(Page { after, limit, node, blocked, q }) = query?;
    let filter = UserFilter { node, blocked, text: q };
    Ok(Json(
        server
            .directory
            .users
            .list(after.unwrap_or(Uid::MIN), limit.unwrap_or(100).min(1000), filter)
            .await?,
    ))
}

#[derive(Deserialize)]
struct Count {
    service: Option<Service>,
    timestamp: Option<i64>,
}

async fn count(
    State(server): State<Arc<Server>>,
    query: Result<Query<Count>, QueryRejection>,
) -> Result<Json<Value>, ApiError> {
    let Query(Count { service, timestamp }) = query?;
    Ok(Json(
        json!({"total_users": server.directory.users.count(service, timestamp.unwrap_or(i64::MAX)).await?}),
    ))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Purge {
    service: Option<Service>,
    #[serde(flatten)]
    options: PurgeOptions,
}

async fn purge(
    State(server): State<Arc<Server>>,
    Body(Purge { service, options }): Body<Purge>,
) -> Answer<PurgeReport> {
    let service = service.unwrap_or(server.directory.settings().usual_service());
    server.directory.sync.purge(&PurgeOptions { service, ..options }).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Allocation {
    email: String,
    node: Option<BaseUrl>,
    #[serde(default)]
    force: bool,
}

async fn allocate(
    State(server): State<Arc<Server>>,
    Body(Allocation { email, node, force }): Body<Allocation>,
) -> Answer<UserInfo> {
    if node.is_some() && !force {
        server.directory.sync.check_data_lost(&email).await?;
    }
    let uid = server.directory.sync.allocate(email, node).await?.uid;
    server.directory.users.get(uid).await.map(Json)
}

async fn show(State(server): State<Arc<Server>>, UidInPath(uid): UidInPath) -> Answer<UserInfo> {
    server.directory.users.get(uid).await.map(Json)
}

#[derive(Deserialize)]
struct Place {
    bucket: Option<String>,
    after: Option<String>,
}

async fn contents(
    State(server): State<Arc<Server>>,
    UidInPath(uid): UidInPath,
    query: Result<Query<Place>, QueryRejection>,
) -> Result<Json<Contents>, ApiError> {
    let Query(Place { bucket, after }) = query?;
    Ok(Json(server.directory.users.contents(Look { uid, bucket, after }).await?))
}

async fn delete(State(server): State<Arc<Server>>, UidInPath(uid): UidInPath) -> Answer<Delivery> {
    server.directory.delete_user(uid).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Destination {
    to: BaseUrl,
    #[serde(default)]
    abandon_data: bool,
    #[serde(default)]
    force: bool,
    /// Bytes a second.
    rate: crate::Rate,
}

async fn relocate(
    State(server): State<Arc<Server>>,
    UidInPath(uid): UidInPath,
    Body(destination): Body<Destination>,
) -> Answer<Delivery> {
    let Destination { to, abandon_data, force, rate } = destination;
    if !force {
        server.directory.moves.check_harmless(uid, &to, abandon_data).await?;
    }
    server
        .directory
        .moves
        .move_user(uid, &to, abandon_data, rate, &crate::Progress::default())
        .await
        .map(Json)
}

#[derive(Deserialize)]
struct WhichMove {
    number: Option<i64>,
}

async fn cancel_move(
    State(server): State<Arc<Server>>,
    UidInPath(uid): UidInPath,
    query: Result<Query<WhichMove>, QueryRejection>,
) -> Result<Json<Delivery>, ApiError> {
    Ok(Json(server.directory.moves.cancel(uid, query?.number).await?))
}

async fn revoke(State(server): State<Arc<Server>>, UidInPath(uid): UidInPath) -> Answer<Delivery> {
    server.directory.users.revoke(uid).await.map(Json)
}

async fn set_blocked<const BLOCKED: bool>(
    State(server): State<Arc<Server>>,
    UidInPath(uid): UidInPath,
) -> Answer<Delivery> {
    server.directory.users.set_blocked(uid, BLOCKED).await.map(Json)
}

struct UidInPath(Uid);

impl<S: Send + Sync> FromRequestParts<S> for UidInPath {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        Ok(Self(Path::from_request_parts(parts, state).await?.0))
    }
}
