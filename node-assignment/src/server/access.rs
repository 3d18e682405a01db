//! Who may call the operator's API, and logging what they do.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequestParts, Query, RawPathParams, Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use eyrie_shared::http::{self, ApiError, ClientAddress};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::Server;
use crate::{AuditEntry, Deed};

/// In a request's extensions.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Admin,
    Viewer,
}

pub(super) async fn guard(
    State(server): State<Arc<Server>>,
    address: ClientAddress,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let (mut parts, body) = request.into_parts();
    let role = match http::bearer(&parts.headers) {
        Some(shown) if server.settings.admin_token.matches(shown) => Role::Admin,
        Some(shown) if server.settings.viewer_token.as_ref().is_some_and(|token| token.matches(shown)) => {
            Role::Viewer
        }
        _ => {
            return Err(http::bearer_refusal(
                "send `admin_token` or `viewer_token` as `Authorization: Bearer`",
            ));
        }
    };
    parts.extensions.insert(role);
    let parameters = RawPathParams::from_request_parts(&mut parts, &()).await.ok();
    let parameters: Vec<(&str, &str)> = parameters.iter().flatten().collect();
    let action = action(&parts, !parameters.is_empty());
    if parts.method.is_safe() && action != "users records" {
        return Ok(next.run(Request::from_parts(parts, body)).await);
    }
    if role == Role::Viewer {
        return Err(ApiError::new(StatusCode::FORBIDDEN, "read-only", "this takes the `admin_token`"));
    }
    let body = server.limits.read_body(body).await?;
    let deed = describe(&parts, action, &parameters, &body, address);
    let reply = next.run(Request::from_parts(parts, Body::from(body)));
    let Some(deed) = deed else { return Ok(reply.await) };
    Ok(server.directory.store.audited(deed, reply, |reply| reply.status().is_success()).await?)
}

/// `None` for a dry run.
fn describe(
    parts: &Parts,
    action: String,
    in_path: &[(&str, &str)],
    body: &[u8],
    address: ClientAddress,
) -> Option<Deed> {
    let mut inputs: Map<String, Value> = serde_json::from_slice(body).unwrap_or_default();
    if inputs.get("dry_run") == Some(&Value::Bool(true))
        && matches!(&*action, "nodes drain" | "nodes rebalance" | "users purge")
    {
        return None;
    }
    // What a route reads from its URL wins over a body that it ignores.
    let takes_query = parts.method != Method::POST && parts.method != Method::PATCH;
    if takes_query {
        let query =
            Query::<Vec<(String, String)>>::try_from_uri(&parts.uri).map(|query| query.0).unwrap_or_default();
        inputs = query.into_iter().map(|(name, value)| (name, value.into())).collect();
    }
    inputs.extend(in_path.iter().map(|(name, value)| ((*name).to_owned(), (*value).into())));
    let target = in_path
        .first()
        .map(|(name, _)| *name)
        .into_iter()
        .chain(["url", "email"])
        .find_map(|name| inputs.remove(name));
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    Some(Deed {
        actor: format!("admin_token from {address}"),
        via: "api".to_owned(),
        action,
        target: target.as_ref().map(text).unwrap_or_default(),
        detail: Vec::from_iter(inputs.iter().map(|(name, value)| format!("{name}={}", text(value))))
            .join(" "),
    })
}

/// The name of the command that does the same. Most routes spell it.
fn action(parts: &Parts, has_parameters: bool) -> String {
    // In a path with parameters, each follows a word.
    let words =
        parts.uri.path().trim_start_matches("/api/").split('/').step_by(if has_parameters { 2 } else { 1 });
    match (parts.method.as_str(), &*Vec::from_iter(words).join(" ")) {
        ("POST", "nodes") => "nodes add",
        ("PATCH", "nodes") => "nodes set",
        ("DELETE", "nodes") => "nodes remove",
        ("DELETE", "users") => "users delete",
        ("DELETE", "users move") => "users cancel-move",
        (_, "leaderboards entries") => "leaderboards remove-entry",
        (_, "backups") => "backup",
        (_, words) => words,
    }
    .to_owned()
}

#[derive(Deserialize)]
pub(super) struct Page {
    before: Option<i64>,
    limit: Option<u16>,
    target: Option<String>,
}

pub(super) async fn audit_log(
    State(server): State<Arc<Server>>,
    query: Result<Query<Page>, QueryRejection>,
) -> Result<Json<Vec<AuditEntry>>, ApiError> {
    let Query(Page { before, limit, target }) = query?;
    Ok(Json(server.directory.store.audit_log(before, limit.unwrap_or(100).min(1000), target).await?))
}
