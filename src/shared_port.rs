//! A token server and a node on one port.

use std::sync::{Arc, OnceLock};

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use eyrie_node::{Node, NodeParts};
use eyrie_shared::Service;
use eyrie_shared::db::Database;
use eyrie_shared::http::{self, ApiError};
use serde_json::{Map, Value};
use tokio::sync::OnceCell;
use tower::ServiceExt;

/// The port opens with the node, since a recovery needs that before any token is issued.
pub struct SharedPort {
    parts: NodeParts,
    node: OnceCell<Router>,
    /// The node's shard, for the heartbeat until the node is opened.
    unopened: Database,
    token_server: OnceLock<Router>,
}

impl SharedPort {
    /// Without `node`, it is opened from `parts` at the first request to a user's routes.
    pub fn new(parts: NodeParts, node: Option<Router>) -> Arc<Self> {
        Arc::new(Self {
            unopened: Database::new(parts.settings.database_url.clone(), parts.database),
            parts,
            node: OnceCell::new_with(node.map(ready)),
            token_server: OnceLock::new(),
        })
    }

    pub fn router(self: &Arc<Self>) -> Router {
        Router::new().fallback(dispatch).with_state(Arc::clone(self))
    }

    pub fn add_token_server(&self, router: Router) {
        self.token_server.get_or_init(|| ready(router));
    }

    /// Whether the storage could be opened, as far as that shows without changing it.
    async fn check_unopened(&self) -> Result<(), String> {
        match self.unopened.url().file() {
            Some(file) if !file.exists() => tempfile::tempfile_in(file.with_file_name("."))
                .map(drop)
                .map_err(|error| format!("cannot create {}: {error}", file.display())),
            _ => self.unopened.ping().await.map_err(|error| error.to_string()),
        }
    }

    async fn open_node(self: Arc<Self>) -> Result<Router, ApiError> {
        let open = async || {
            let node = Node::from_parts(self.parts.clone()).await;
            node.map(|node| ready(node.router()))
                .map_err(|error| ApiError::unavailable("the storage cannot be opened").because(error))
        };
        self.node.get_or_try_init(open).await.cloned()
    }
}

async fn dispatch(State(port): State<Arc<SharedPort>>, request: Request) -> Result<Response, ApiError> {
    let (settings, path) = (&port.parts.settings, request.uri().path());
    let path = path
        .strip_prefix(settings.public_url.prefix())
        .filter(|below| below.starts_with('/'))
        .unwrap_or(path);
    let is_for_user = path.starts_with(settings.service.users_path());
    // Sync's protocol wants an answer to a preflight on any path.
    let is_preflight = settings.service == Service::Sync && request.method() == Method::OPTIONS;
    let token_server =
        || port.token_server.get().ok_or_else(|| ApiError::unavailable("the token server is starting"));
    Ok(match port.node.get() {
        Some(node) if is_for_user || is_preflight || path.starts_with("/__internal__/") => {
            call(node, request).await
        }
        Some(node)
            if matches!(path, "/__heartbeat__" | "/__lbheartbeat__") && request.method() == Method::GET =>
        {
            joint_heartbeat([token_server()?, node], path).await?
        }
        None if path == "/__heartbeat__" && request.method() == Method::GET => {
            let own = Arc::clone(&port);
            let storage = http::health_routes(move || {
                let port = Arc::clone(&own);
                async move { vec![("database", port.check_unopened().await)] }
            });
            joint_heartbeat([token_server()?, &storage], path).await?
        }
        // In a task of its own, so that a caller who hangs up does not leave a node half started.
        None if is_for_user => {
            call(&tokio::spawn(Arc::clone(&port).open_node()).await.map_err(ApiError::internal)??, request)
                .await
        }
        _ => call(token_server()?, request).await,
    })
}

/// Each member as the server that is worse off reports it.
async fn joint_heartbeat([token_server, node]: [&Router; 2], path: &str) -> Result<Response, ApiError> {
    let ask = || Request::get(path).body(Body::empty()).map_err(ApiError::internal);
    let mut replies: [Response; 2] = tokio::join!(call(token_server, ask()?), call(node, ask()?)).into();
    replies.sort_by_key(|reply| reply.status() != StatusCode::OK);
    let [(_, better), (mut head, worse)] = replies.map(Response::into_parts);
    let mut members = Map::new();
    for body in [better, worse] {
        let body = to_bytes(body, usize::MAX).await.map_err(ApiError::internal)?;
        members.extend(serde_json::from_slice::<Map<String, Value>>(&body).map_err(ApiError::internal)?);
    }
    head.headers.remove(header::CONTENT_LENGTH);
    Ok((head, Json(members)).into_response())
}

async fn call(router: &Router, request: Request) -> Response {
    let Ok(response) = router.clone().oneshot(request).await;
    response
}

/// Builds each route's service once, instead of once for each request.
fn ready(router: Router) -> Router {
    router.with_state(())
}
