//! Drains and rebalances, which outlast a request.
//!
//! Jobs live in this process alone. If it stops, their unfinished moves are still finished, and
//! asking again goes on from there.

use std::num::NonZeroU8;
use std::sync::{Arc, Mutex, OnceLock};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use eyrie_shared::{BaseUrl, lock};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Api, Body, Server};
use crate::{DEFAULT_CONCURRENCY, DirectoryError, Goal, Progress, ProgressReport, Rate, Service, Source};

const REMEMBERED_JOBS: usize = 20;

pub(super) fn routes() -> Api {
    Api::new()
        .route("/api/nodes/drain", post(drain))
        .route("/api/nodes/rebalance", post(rebalance))
        .route("/api/jobs", get(async |State(server): State<Arc<Server>>| Json(server.jobs.list())))
}

/// The newest first.
#[derive(Default)]
pub(super) struct Jobs(Mutex<Vec<Arc<Job>>>);

struct Job {
    id: u64,
    goal: Goal,
    started_at: i64,
    progress: Progress,
    outcome: OnceLock<Result<(), String>>,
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
    let job = server.jobs.add(goal, plan.users(), server.directory.store.clock.millis())?;
    let (directory, concurrency, reply) =
        (server.directory.clone(), order.concurrency.unwrap_or(DEFAULT_CONCURRENCY), job.describe());
    let rate = order.rate;
    server.tasks.background(async move {
        let outcome = directory.moves.move_many(&job.goal, concurrency, rate, &job.progress).await;
        let _ = job.outcome.set(outcome.map_err(|error| error.to_string()));
    });
    Ok((StatusCode::ACCEPTED, Json(reply)).into_response())
}

impl Jobs {
    pub fn list(&self) -> Vec<Value> {
        lock(&self.0).iter().map(|job| job.describe()).collect()
    }

    fn add(&self, goal: Goal, total: i64, started_at: i64) -> Result<Arc<Job>, DirectoryError> {
        let mut jobs = lock(&self.0);
        // Two plans at once would each undo the other's work.
        if jobs.iter().any(|job| job.outcome.get().is_none()) {
            return Err(DirectoryError::Conflict(
                "another drain or rebalance is running; wait for it".into(),
            ));
        }
        let (id, progress) = (jobs.first().map_or(1, |job| job.id + 1), Progress::default());
        progress.expect(total);
        let job = Arc::new(Job { id, goal, started_at, progress, outcome: OnceLock::new() });
        jobs.insert(0, Arc::clone(&job));
        jobs.truncate(REMEMBERED_JOBS);
        Ok(job)
    }
}

impl Job {
    fn describe(&self) -> Value {
        let (kind, url) = match &self.goal {
            Goal::Drain { url, .. } => ("drain", Some(url)),
            Goal::Rebalance(_) => ("rebalance", None),
        };
        let (state, error) = match self.outcome.get() {
            None => ("running", None),
            Some(Ok(())) => ("done", None),
            Some(Err(error)) => ("failed", Some(error)),
        };
        let ProgressReport { moved, total, bytes_copied, bytes_total, seconds_left } = self.progress.report();
        json!({
            "id": self.id, "kind": kind, "service": self.goal.service(), "url": url, "state": state, "error": error,
            "moved": moved, "total": total, "bytes_copied": bytes_copied, "bytes_total": bytes_total,
            "seconds_left": seconds_left.filter(|_| self.outcome.get().is_none()), "started_at": self.started_at,
        })
    }
}
