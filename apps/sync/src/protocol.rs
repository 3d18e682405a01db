//! What the protocol asks of every reply, whichever layer has made it.

use axum::Router;
use axum::body::Body;
use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{RawPathParams, Request, State};
use axum::http::{HeaderName, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use eyrie_node_core::Error;
use eyrie_shared::http::{self, ErrorStatus};
use eyrie_shared::{BaseUrl, Clock, Service};

use super::bso::is_id;
use super::limits::Limits;
use super::reply::{JSON, LAST_MODIFIED, NEXT_OFFSET, RECORDS, SERVER_TIME, found, set_time};
use super::time::Timestamp;

/// Mozilla's server takes 10, but a directory may hold uids of 13.
const MAX_UID_DIGITS: usize = 16;
const MAX_COLLECTION_CHARACTERS: usize = 32;

/// What a Sync node serves.
pub struct Site<'a> {
    /// The users' routes, behind their authentication.
    pub storage: Router,
    /// The node's own routes, which keep their own form.
    pub own: Router,
    pub url: &'a BaseUrl,
    pub cors_origins: &'a [String],
    pub limits: &'a Limits,
    pub clock: Clock,
}

impl Site<'_> {
    pub fn into_router(self) -> Router {
        let configuration = serde_json::json!(self.limits).to_string();
        let storage = self.storage.route(
            &format!("{}{{uid}}/info/configuration", Service::Sync.users_path()),
            get(move || async move { found(0, configuration) }),
        );
        let storage =
            http::mount(storage, Some(self.url)).layer(middleware::from_fn_with_state(self.clock, conform));
        let exposed: [HeaderName; 5] =
            [LAST_MODIFIED, SERVER_TIME, RECORDS, NEXT_OFFSET, header::RETRY_AFTER];
        (http::mount(self.own, Some(self.url)).reset_fallback().merge(storage))
            .layer(http::cors_repeating_origin(self.cors_origins, exposed))
    }
}

async fn conform(
    State(clock): State<Clock>,
    parameters: Result<RawPathParams, RawPathParamsRejection>,
    request: Request,
    next: Next,
) -> Response {
    let fits =
        parameters.is_ok_and(|parameters| parameters.iter().all(|(name, value)| is_valid(name, value)));
    let mut response = match *request.method() {
        _ if !fits => Error::not_found("there is no such route").into_response(),
        Method::HEAD => StatusCode::METHOD_NOT_ALLOWED.into_response(),
        _ => next.run(request).await,
    };
    if let Some(ErrorStatus(status)) = response.extensions().get().cloned() {
        // The body is one number. The cause goes to the log.
        *response.body_mut() = match &*status {
            "method-not-allowed" => Body::empty(),
            "invalid-record" => "8".into(),
            "over-quota" => "14".into(),
            "size-limit-exceeded" | "body-too-large" => "17".into(),
            _ => "0".into(),
        };
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, JSON);
        headers.remove(header::CONTENT_LENGTH);
        headers.remove(header::WWW_AUTHENTICATE);
    }
    if !response.headers().contains_key(SERVER_TIME) {
        let modified =
            response.headers().get(LAST_MODIFIED).and_then(|time| time.to_str().ok()?.parse().ok());
        set_time(
            &mut response,
            SERVER_TIME,
            Timestamp::from_millis(clock.millis()).max(modified.unwrap_or_default()),
        );
    }
    response
}

fn is_valid(parameter: &str, value: &str) -> bool {
    let is_of = |longest: usize, allowed: fn(u8) -> bool| {
        (1..=longest).contains(&value.len()) && value.bytes().all(allowed)
    };
    match parameter {
        "uid" => is_of(MAX_UID_DIGITS, |byte| byte.is_ascii_digit()),
        "collection" => is_of(MAX_COLLECTION_CHARACTERS, |byte| {
            byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-')
        }),
        _ => is_id(value),
    }
}
