//! Replies, and the preconditions that can replace them.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use eyrie_node_core::Error;

use super::time::Timestamp;

pub(super) const LAST_MODIFIED: HeaderName = HeaderName::from_static("x-last-modified");
pub(super) const SERVER_TIME: HeaderName = HeaderName::from_static("x-weave-timestamp");
pub(super) const RECORDS: HeaderName = HeaderName::from_static("x-weave-records");
pub(super) const NEXT_OFFSET: HeaderName = HeaderName::from_static("x-weave-next-offset");
pub(super) const JSON: HeaderValue = HeaderValue::from_static("application/json");

pub(super) type Answer = Result<Response, Error>;

/// JSON about a resource that last changed at `version`.
pub(super) fn found(version: i64, body: impl Into<Body>) -> Response {
    let mut response = ([(header::CONTENT_TYPE, JSON)], body.into()).into_response();
    set_time(&mut response, LAST_MODIFIED, Timestamp(version));
    response
}

/// JSON about a write that took `version`.
pub(super) fn written(version: i64, body: impl Into<Body>) -> Response {
    let mut response = found(version, body);
    set_time(&mut response, SERVER_TIME, Timestamp(version));
    response
}

pub(super) fn set_time(response: &mut Response, name: HeaderName, time: Timestamp) {
    if let Ok(time) = HeaderValue::try_from(time.to_string()) {
        response.headers_mut().insert(name, time);
    }
}

#[derive(Clone, Copy)]
pub(super) enum Precondition {
    None,
    ModifiedSince(Timestamp),
    UnmodifiedSince(Timestamp),
}

impl Precondition {
    pub fn of_read(headers: &HeaderMap) -> Result<Self, Error> {
        let time = |name: &str| {
            let parse = |value: &HeaderValue| value.to_str().ok()?.parse().ok();
            headers
                .get(name)
                .map(|value| parse(value).ok_or_else(|| Error::bad_request(format!("{name} is no time"))))
                .transpose()
        };
        match (time("x-if-modified-since")?, time("x-if-unmodified-since")?) {
            (None, None) => Ok(Self::None),
            (Some(time), None) => Ok(Self::ModifiedSince(time)),
            (None, Some(time)) => Ok(Self::UnmodifiedSince(time)),
            (Some(_), Some(_)) => Err(Error::bad_request("a request takes only one precondition")),
        }
    }

    /// `X-If-Modified-Since` is for caches, and stops no write.
    pub fn of_write(headers: &HeaderMap) -> Result<Self, Error> {
        Self::of_read(headers).map(|precondition| {
            if let Self::ModifiedSince(_) = precondition { Self::None } else { precondition }
        })
    }

    pub fn time(self) -> Option<Timestamp> {
        match self {
            Self::None => None,
            Self::ModifiedSince(time) | Self::UnmodifiedSince(time) => Some(time),
        }
    }

    /// The 304 or 412 for a resource that last changed at `version`, if the request must stop.
    pub fn stop(self, version: i64) -> Option<Response> {
        let mut response = match self {
            Self::ModifiedSince(time) if Timestamp(version) <= time => {
                StatusCode::NOT_MODIFIED.into_response()
            }
            Self::UnmodifiedSince(time) if Timestamp(version) > time => {
                StatusCode::PRECONDITION_FAILED.into_response()
            }
            _ => return None,
        };
        set_time(&mut response, LAST_MODIFIED, Timestamp(version));
        Some(response)
    }
}
