//! Backups in the operator's API.

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use eyrie_node_assignment::DirectoryError;
use eyrie_shared::http::{self, ApiError, Limits};
use eyrie_shared::{Tasks, Uid};
use serde::Deserialize;

use crate::cluster::Backups;
use crate::progress::Progress;
use crate::shelf::{LATEST, Listed};
use crate::status::Status;
use crate::users::UserRestored;

#[derive(Clone)]
struct Api {
    backups: Backups,
    limits: Limits,
    tasks: Tasks,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    from: String,
}

impl Backups {
    /// They check no credentials.
    pub fn routes(&self, limits: Limits, tasks: &Tasks) -> Router {
        Router::new()
            .route("/api/backups", get(list).post(begin))
            .route("/api/backups/status", get(status))
            .route("/api/users/{uid}/restore", post(restore_user))
            .with_state(Api { backups: self.clone(), limits, tasks: tasks.clone() })
    }
}

async fn list(State(api): State<Api>) -> Result<Json<Vec<Listed>>, ApiError> {
    api.backups.list().await.map(Json).map_err(refusal)
}

async fn status(State(api): State<Api>) -> Result<Json<Status>, ApiError> {
    api.backups.status().await.map(Json).map_err(refusal)
}

async fn begin(
    State(Api { backups, tasks, .. }): State<Api>,
) -> Result<(StatusCode, Json<Status>), ApiError> {
    let directory = backups.settings().and(backups.directory()).map_err(refusal)?;
    let lease = directory.store.lease_for_backup(|_| true).await?;
    let lease = lease.ok_or_else(|| DirectoryError::Conflict("a backup is running; wait for it".into()))?;
    let status = backups.status().await;
    tasks.background(async move { backups.make_and_log(lease).await });
    Ok((StatusCode::ACCEPTED, Json(status.map_err(refusal)?)))
}

async fn restore_user(
    State(Api { backups, limits, tasks }): State<Api>,
    uid: Result<Path<Uid>, PathRejection>,
    request: Request,
) -> Result<Json<UserRestored>, ApiError> {
    let Path(uid) = uid?;
    let Order { from } = http::parse_json(&limits.read_body(request.into_body()).await?, &limits)?;
    // A name, and no path, so that the token opens no other file of this machine.
    let from = match from == LATEST {
        true => from,
        false => {
            let listed =
                backups.list().await.map_err(refusal)?.into_iter().find(|listed| listed.name == from);
            listed.ok_or_else(|| ApiError::not_found("there is no backup of that name"))?.location.to_string()
        }
    };
    // A hang-up must not stop it halfway.
    let (done, outcome) = tokio::sync::oneshot::channel();
    tasks.spawn(async move {
        let _ = done.send(backups.restore_user(uid, &from, &Progress::default(), &Default::default()).await);
    });
    outcome.await.map_err(ApiError::internal)?.map(Json).map_err(refusal)
}

fn refusal(error: anyhow::Error) -> ApiError {
    error
        .downcast::<DirectoryError>()
        .unwrap_or_else(|error| DirectoryError::Conflict(format!("{error:#}")))
        .into()
}
