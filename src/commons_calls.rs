//! The token server's route for nodes that have no `[commons]`. The directory says who calls, and the commons does the work.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Json, Router};
use eyrie_node::commons::Commons;
use eyrie_node_assignment::Directory;
use eyrie_shared::Tasks;
use eyrie_shared::commons::{Call, WAIT};
use eyrie_shared::http::{ApiError, Limits, Waited};

pub struct CommonsCalls {
    pub directory: Directory,
    pub commons: Option<Arc<Commons>>,
    pub limits: Limits,
    pub tasks: Tasks,
}

impl CommonsCalls {
    pub fn routes(self) -> Router {
        let path = Call { shard: "{shard}", operation: "{operation}" }.path();
        Router::new().route(&path, post(serve)).with_state(Arc::new(self))
    }
}

async fn serve(
    State(server): State<Arc<CommonsCalls>>,
    path: Result<Path<(String, String)>, PathRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let (Path((shard, operation)), nodes) = (path?, &server.directory.nodes);
    let (caller, body) = nodes
        .admit_call(Call { shard: &shard, operation: &operation }, &headers, body, &server.limits)
        .await?;
    let missing = || ApiError::new(StatusCode::CONFLICT, "no-commons", "its settings have no [commons]");
    let commons = server.commons.as_ref().ok_or_else(missing)?;
    if operation == WAIT {
        return Ok((Extension(Waited), Json(commons.wait(&body, &server.tasks).await?)).into_response());
    }
    let request = commons.parse(&operation, &body)?;
    let ties = nodes.ties(&caller, request.users()).await?;
    // The caller is a node, whose log should name the cause.
    let outcome = commons
        .serve(request, caller.shard, ties)
        .await
        .map_err(|error| ApiError::unavailable(error.to_string()))?;
    Ok(Json(outcome).into_response())
}
