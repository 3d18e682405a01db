//! Drains and rebalances, which outlast a request.

use std::num::NonZeroU8;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use eyrie_shared::BaseUrl;
use eyrie_shared::http::ApiError;
use serde::Deserialize;

use super::{Api, Body, Server};
use crate::{DEFAULT_CONCURRENCY, DirectoryError, Goal, JobInfo, Rate, Runner, Service, Source};

pub(super) fn routes() -> Api {
    Api::new()
        .route("/api/nodes/drain", post(drain))
        .route("/api/nodes/rebalance", post(rebalance))
        .route(
            "/api/jobs",
            get(async |State(server): State<Arc<Server>>| server.directory.moves.jobs().await.map(Json)),
        )
        .route("/api/jobs/{id}/stop", post(stop))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    url: Option<BaseUrl>,
    #[serde(default)]
    abandon_data: bool,
    #[serde(default)]
    force: bool,
    #[serde(default)]
    dry_run: bool,
    concurrency: Option<NonZeroU8>,
    /// Bytes a second.
    rate: Rate,
    service: Option<Service>,
}

impl Order {
    async fn service(&self, server: &Server) -> Result<Service, DirectoryError> {
        server.directory.nodes.service_meant(self.service, self.url.as_ref()).await
    }
}

async fn drain(
    State(server): State<Arc<Server>>,
    Body(order): Body<Order>,
) -> Result<Response, DirectoryError> {
    let url = order.url.clone().ok_or_else(|| DirectoryError::Invalid("`url` is missing".into()))?;
    if order.abandon_data && !order.force {
        server.directory.nodes.check_lost(url.as_str()).await?;
    }
    start(
        &server,
        Goal::Drain {
            service: order.service(&server).await?,
            url,
            source: Source::unless_abandoned(order.abandon_data),
        },
        &order,
    )
    .await
}

async fn rebalance(
    State(server): State<Arc<Server>>,
    Body(order): Body<Order>,
) -> Result<Response, DirectoryError> {
    if order.url.is_some() || order.abandon_data {
        return Err(DirectoryError::Invalid("a rebalance takes no `url` and no `abandon_data`".into()));
    }
    start(&server, Goal::Rebalance(order.service(&server).await?), &order).await
}

async fn start(server: &Server, goal: Goal, order: &Order) -> Result<Response, DirectoryError> {
    let plan = server.directory.moves.plan(&goal).await?;
    if order.dry_run {
        return Ok(Json(plan).into_response());
    }
    plan.check_room()?;
    let (moves, concurrency) = (&server.directory.moves, order.concurrency.unwrap_or(DEFAULT_CONCURRENCY));
    let job = moves.begin_job(&goal, concurrency, order.rate, Runner::Server(plan.users())).await?;
    let reply = (StatusCode::ACCEPTED, Json(&job.info)).into_response();
    moves.run_in_background(job, goal, &server.tasks);
    Ok(reply)
}

async fn stop(
    State(server): State<Arc<Server>>,
    id: Result<Path<i64>, PathRejection>,
) -> Result<Json<JobInfo>, ApiError> {
    Ok(Json(server.directory.moves.stop_job(id?.0).await?))
}
