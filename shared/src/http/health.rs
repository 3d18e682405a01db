use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Map, Value, json};

const DATABASES: [(&str, bool); 3] =
    [("sqlite", true), ("mysql", cfg!(feature = "mysql")), ("postgres", cfg!(feature = "postgres"))];

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The three routes that every server answers. `check` reports whether each store answers.
pub fn health_routes<Check>(check: impl Fn() -> Check + Clone + Send + Sync + 'static) -> Router
where
    Check: Future<Output = Vec<(&'static str, Result<(), String>)>> + Send,
{
    health_routes_showing(check, Map::new(), || json!({}))
}

/// Like [`health_routes`]. `more` is added to the heartbeat, and `load` is the body for load balancers.
pub fn health_routes_showing<Check>(
    check: impl Fn() -> Check + Clone + Send + Sync + 'static,
    more: Map<String, Value>,
    load: impl Fn() -> Value + Clone + Send + Sync + 'static,
) -> Router
where
    Check: Future<Output = Vec<(&'static str, Result<(), String>)>> + Send,
{
    let version = json!({
        "version": VERSION,
        "commit": option_env!("EYRIE_BUILD_COMMIT").unwrap_or("unknown"),
        "build": DATABASES.iter().filter(|(_, is_built)| *is_built).map(|(name, _)| *name).collect::<Vec<_>>().join("+"),
        "source": "eyrie",
    });
    Router::new()
        .route("/__lbheartbeat__", get(move || async move { Json(load()) }))
        .route("/__version__", get(async move || Json(version)))
        .route("/__heartbeat__", get(move || async move { heartbeat(check().await, more) }))
}

/// The values are those of Mozilla's token server, which monitors match on.
fn heartbeat(stores: Vec<(&'static str, Result<(), String>)>, mut body: Map<String, Value>) -> Response {
    let healthy = stores.iter().all(|(_, result)| result.is_ok());

    body.insert("status".into(), if healthy { "Ok" } else { "Err" }.into());
    body.insert("version".into(), VERSION.into());
    for (store, result) in stores {
        if let Err(error) = &result {
            tracing::warn!(store, error, "heartbeat failed");
        }
        body.insert(store.into(), if result.is_ok() { "Ok" } else { "Unknown" }.into());
    }
    let body = Json(Value::Object(body));
    if healthy {
        body.into_response()
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "1")], body).into_response()
    }
}
