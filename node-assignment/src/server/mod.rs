//! The node assignment server: the operator's API and dashboard, and placement for token servers.

mod access;
mod jobs;
mod joining;
mod nodes;
mod users;

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use eyrie_shared::http::{self, ApiError, Limits};
use eyrie_shared::pages;
use eyrie_shared::{BaseUrl, Secret, Tasks};
use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use joining::Joining;

use crate::login::{Verdict, placement_path};
use crate::nodes::probes;
use crate::sync::{SyncRequest, SyncUser};
use crate::{Admission, Directory, DirectoryError, Service, SignIn};

/// The `[assignment]` settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AssignmentSettings {
    #[serde(default = "default_listen")]
    pub listen: String,
    pub admin_token: Secret,
    /// It only reads, and sees no secret and no user's records.
    pub viewer_token: Option<Secret>,
    /// Listen on a public address without TLS, where anyone on the way can read the token.
    #[serde(default)]
    pub allow_plain_http: bool,
    /// Seconds between probes.
    #[serde(default = "default_probe_interval")]
    pub probe_interval: NonZeroU16,
    /// Probes in a row that a node must miss before it gets no new users.
    #[serde(default = "default_probe_failures")]
    pub probe_failures: NonZeroU16,
}

fn default_listen() -> String {
    "127.0.0.1:8002".to_owned()
}

fn default_probe_interval() -> NonZeroU16 {
    probes::PROBE_SECONDS
}

fn default_probe_failures() -> NonZeroU16 {
    probes::PROBE_FAILURES
}

struct Server {
    settings: AssignmentSettings,
    directory: Directory,
    limits: Limits,
    /// Where invited machines join, if this process knows.
    token_server: Option<BaseUrl>,
    tasks: Tasks,
}

type Api = Router<Arc<Server>>;

/// Starts the probes, and gives the server's routes. `more` is added to the operator's API.
pub fn assignment_server(
    settings: &AssignmentSettings,
    directory: Directory,
    token_server: Option<BaseUrl>,
    more: Router,
    limits: Limits,
    tasks: &Tasks,
) -> Router {
    let pause = Duration::from_secs(settings.probe_interval.get().into());
    directory.nodes.start_probes(pause, settings.probe_failures.get(), tasks);
    let (health, placement_keys) =
        (directory.store.health_routes(), Arc::<[Secret]>::from(directory.login.placement_keys()));
    let server = Arc::new(Server {
        settings: settings.clone(),
        directory,
        limits,
        token_server,
        tasks: tasks.clone(),
    });
    let operator = (nodes::routes().merge(users::routes()).merge(jobs::routes()).merge(more.with_state(())))
        .route("/api/audit", get(access::audit_log))
        .route_layer(middleware::from_fn_with_state(Arc::clone(&server), access::guard));
    let placement = Api::new()
        .route(&placement_path(Service::App), post(place_app_user))
        .route(&placement_path(Service::Sync), post(place_sync_user))
        .route_layer(middleware::from_fn_with_state(placement_keys, require_bearer));
    let routes = operator.merge(placement).merge(pages::asset_routes::<Dashboard, _>(""));
    http::mount(routes.with_state(server).merge(health), None)
}

/// The page holds no data: its script asks the API, with the token.
#[derive(rust_embed::Embed)]
#[folder = "dashboard"]
struct Dashboard;

async fn require_bearer(
    State(tokens): State<Arc<[Secret]>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let shown = http::bearer(request.headers());
    if !shown.is_some_and(|shown| tokens.iter().any(|token| token.matches(shown))) {
        return Err(http::bearer_refusal(
            "only a token server with this directory's secrets may place users",
        ));
    }
    Ok(next.run(request).await)
}

async fn place_app_user(
    State(server): State<Arc<Server>>,
    Body(request): Body<SignIn>,
) -> Result<Json<Verdict<Admission>>, DirectoryError> {
    Verdict::of(server.directory.login.sign_in(request).await).map(Json)
}

async fn place_sync_user(
    State(server): State<Arc<Server>>,
    Body(request): Body<SyncRequest>,
) -> Result<Json<Verdict<SyncUser>>, DirectoryError> {
    Verdict::of(server.directory.sync.find_or_place(&Arc::new(request)).await).map(Json)
}

/// A JSON body. An empty one counts as `{}`.
struct Body<T>(T);

impl<T: DeserializeOwned> FromRequest<Arc<Server>> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, server: &Arc<Server>) -> Result<Self, ApiError> {
        let body = server.limits.read_body(request.into_body()).await?;
        http::parse_json(if body.is_empty() { b"{}" } else { &body }, &server.limits).map(Self)
    }
}
