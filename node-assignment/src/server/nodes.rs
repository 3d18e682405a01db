//! What `eyrie nodes` does, over HTTP. A node is named by its URL, so that goes in the body or the query.

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Extension, Json};
use eyrie_shared::http::ApiError;
use eyrie_shared::{BaseUrl, Secret};
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::Role;
use super::{Api, Body, Server};
use crate::{DirectoryError, Guest, Invitation, NodeChange, NodeInfo, Service};

pub(super) fn routes() -> Api {
    Api::new()
        .route("/api/overview", get(overview))
        .route(
            "/api/refusals",
            get(async |State(server): State<Arc<Server>>| server.directory.sync.refusals().await.map(Json)),
        )
        .route("/api/nodes", get(list).post(add).patch(set).delete(remove))
        .route("/api/nodes/traffic", get(traffic))
        .route("/api/nodes/invite", post(invite))
        .route("/api/nodes/rename", post(rename))
        .route("/api/nodes/secret", post(secret))
        .route("/api/nodes/unassign", post(unassign))
}

/// All that the dashboard shows.
async fn overview(
    State(server): State<Arc<Server>>,
    Extension(role): Extension<Role>,
) -> Result<Json<Value>, DirectoryError> {
    let directory = &server.directory;
    let (nodes, moves, backlog) =
        tokio::try_join!(directory.nodes.list(), directory.moves.unfinished(), directory.gates.backlog())?;
    let (shards, missing_data) =
        tokio::try_join!(directory.recovery.shards(), directory.users.missing_data())?;
    let services = Vec::from_iter(
        [Service::App, Service::Sync].into_iter().filter(|service| directory.settings().offers(*service)),
    );
    Ok(Json(json!({
        "read_only": role == Role::Viewer, "services": services, "tokenserver_url": server.token_server,
        "now": directory.store.clock.millis(), "nodes": nodes, "moves": moves, "backlog": backlog,
        "jobs": directory.moves.jobs().await?, "shards": shards, "missing_data": missing_data,
    })))
}

async fn list(State(server): State<Arc<Server>>) -> Result<Json<Vec<NodeInfo>>, DirectoryError> {
    server.directory.nodes.list().await.map(Json)
}

async fn traffic(State(server): State<Arc<Server>>) -> Result<Json<Vec<Value>>, DirectoryError> {
    let nodes = server.directory.nodes.traffic().await?;
    Ok(Json(nodes.into_iter().map(|(url, minutes)| json!({"url": url, "minutes": minutes})).collect()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Columns {
    url: BaseUrl,
    service: Option<Service>,
    #[serde(flatten)]
    change: NodeChange,
}

async fn add(
    State(server): State<Arc<Server>>,
    Body(node): Body<Columns>,
) -> Result<(StatusCode, Json<NodeInfo>), DirectoryError> {
    let (nodes, service) =
        (&server.directory.nodes, node.service.unwrap_or(server.directory.settings().usual_service()));
    Ok((StatusCode::CREATED, Json(nodes.meet_and_add(service, &node.url, node.change).await?)))
}

async fn set(
    State(server): State<Arc<Server>>,
    Body(node): Body<Columns>,
) -> Result<Json<NodeInfo>, DirectoryError> {
    let service = server.directory.nodes.service_meant(node.service, Some(&node.url)).await?;
    server.directory.nodes.set(service, &node.url, node.change).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InvitationOrder {
    url: BaseUrl,
    capacity: Option<i32>,
    #[serde(default)]
    again: bool,
    service: Option<Service>,
    tokenserver_url: Option<BaseUrl>,
}

async fn invite(
    State(server): State<Arc<Server>>,
    Body(InvitationOrder { url, capacity, again, service, tokenserver_url }): Body<InvitationOrder>,
) -> Result<(StatusCode, Json<Invitation>), DirectoryError> {
    let missing = || {
        DirectoryError::Invalid(
            "`tokenserver_url` is needed, since these settings have no [tokenserver]".into(),
        )
    };
    let token_server = tokenserver_url.or(server.token_server.clone()).ok_or_else(missing)?;
    let nodes = &server.directory.nodes;
    let guest = Guest { service: nodes.service_meant(service, Some(&url)).await?, url, capacity, again };
    Ok((StatusCode::CREATED, Json(nodes.invite(&guest, &token_server).await?)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Renaming {
    url: BaseUrl,
    to: BaseUrl,
}

async fn rename(
    State(server): State<Arc<Server>>,
    Body(Renaming { url, to }): Body<Renaming>,
) -> Result<StatusCode, DirectoryError> {
    server.directory.nodes.rename(url.as_str(), &to).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Removal {
    url: BaseUrl,
    service: Option<Service>,
    #[serde(default)]
    forget: bool,
}

async fn remove(
    State(server): State<Arc<Server>>,
    query: Result<Query<Removal>, QueryRejection>,
) -> Result<StatusCode, ApiError> {
    let Query(Removal { url, service, forget }) = query?;
    let service = server.directory.nodes.service_meant(service, Some(&url)).await?;
    server.directory.nodes.remove(service, &url, forget).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unassignment {
    url: BaseUrl,
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NamedWithService {
    url: BaseUrl,
    service: Option<Service>,
}

async fn secret(
    State(server): State<Arc<Server>>,
    Body(NamedWithService { url, service }): Body<NamedWithService>,
) -> Result<Json<Value>, DirectoryError> {
    let service = server.directory.nodes.service_meant(service, Some(&url)).await?;
    let secrets = server.directory.store.settings.node_secrets(service, &url);
    Ok(Json(json!({"secrets": secrets.iter().map(Secret::expose).collect::<Vec<_>>()})))
}

async fn unassign(
    State(server): State<Arc<Server>>,
    Body(Unassignment { url, force }): Body<Unassignment>,
) -> Result<Json<Value>, DirectoryError> {
    if !force {
        server.directory.nodes.check_lost(url.as_str()).await?;
    }
    Ok(Json(json!({"unassigned": server.directory.sync.unassign_node(&url).await?})))
}
