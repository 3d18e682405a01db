use std::borrow::Cow;
use std::fmt::Display;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use super::metrics::ErrorStatus;
use super::refusals::Cause;
use super::requester;
use crate::Uid;
use crate::db::DbError;
use crate::wire::{ErrorBody, ErrorDetail};

/// A refusal or a failure, on its way to becoming a reply. Serialised, it passes whole between processes.
#[derive(Debug, Serialize, Deserialize)]
pub struct ApiError(Box<Parts>);

#[derive(Debug, Serialize, Deserialize)]
struct Parts {
    code: u16,
    status: Cow<'static, str>,
    location: Location,
    name: Cow<'static, str>,
    description: Cow<'static, str>,
    challenge: Option<Cow<'static, str>>,
    cause: Option<String>,
    lost_after: Option<u64>,
}

/// The part of the request that is at fault.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Location {
    /// The path or the query.
    Url,
    /// A header.
    Header,
    /// The body.
    Body,
    /// None: the fault is the server's.
    Internal,
}

impl ApiError {
    pub fn new(http: StatusCode, status: &'static str, description: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Parts {
            code: http.as_u16(),
            status: status.into(),
            location: if http.is_server_error() { Location::Internal } else { Location::Body },
            name: Cow::Borrowed(""),
            description: description.into(),
            challenge: None,
            cause: None,
            lost_after: None,
        }))
    }

    pub fn bad_request(description: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid-request", description)
    }

    pub fn not_found(description: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not-found", description).at(Location::Url, "")
    }

    pub fn unavailable(description: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", description)
    }

    /// A fault of ours. The caller learns nothing of `cause`.
    pub fn internal(cause: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal-error", "Server error").because(cause)
    }

    pub fn at(mut self, location: Location, name: impl Into<Cow<'static, str>>) -> Self {
        self.0.location = location;
        self.0.name = name.into();
        self
    }

    /// Sets `WWW-Authenticate`.
    pub fn challenge(mut self, challenge: impl Into<Cow<'static, str>>) -> Self {
        self.0.challenge = Some(challenge.into());
        self
    }

    /// Adds what the operator should know and the caller should not. It must hold no secret.
    pub fn because(mut self, cause: impl Display) -> Self {
        self.0.cause = Some(cause.to_string());
        self
    }

    /// Sets the body's `lost_after`.
    pub fn lost_after(mut self, version: Option<u64>) -> Self {
        self.0.lost_after = version;
        self
    }

    pub fn http_status(&self) -> StatusCode {
        StatusCode::from_u16(self.0.code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub fn description(&self) -> &str {
        &self.0.description
    }

    pub fn cause(&self) -> Option<&str> {
        self.0.cause.as_deref()
    }

    /// This error's code and headers, around another body.
    pub fn with_body(self, body: Response) -> Response {
        let ((mut parts, _), (own, body)) = (self.into_response().into_parts(), body.into_parts());
        parts.headers.extend(own.headers);
        Response::from_parts(parts, body)
    }

    /// Fields are logged as quoted strings, so a caller's text cannot forge a line.
    fn log(&self) {
        let Parts { code, status, description, cause, .. } = &*self.0;
        let (status, reason, cause) = (&**status, &**description, cause.as_deref());
        let (address, uid) = requester::current();
        let (address, uid) = (address.map(tracing::field::display), uid.map(Uid::get));
        match code {
            500 => tracing::error!(code, status, uid, address, cause, "request failed"),
            501.. if cause.is_some() => {
                tracing::warn!(code, status, uid, address, reason, cause, "request failed")
            }
            401 | 403 => tracing::info!(code, status, uid, address, reason, cause, "request refused"),
            _ => tracing::debug!(code, status, uid, address, reason, cause, "request refused"),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        self.log();
        let http = self.http_status();
        let Parts { status, location, name, description, challenge, cause, lost_after, .. } = *self.0;
        let cause = Cause(cause.unwrap_or_else(|| description.to_string()));
        let location = match location {
            Location::Url => "url",
            Location::Header => "header",
            Location::Body => "body",
            Location::Internal => "internal",
        };
        let detail =
            ErrorDetail { location: location.into(), name: name.into(), description: description.into() };
        let mut response =
            (http, Json(ErrorBody { status: status.to_string(), errors: vec![detail], lost_after }))
                .into_response();
        response.extensions_mut().insert(ErrorStatus(status));
        response.extensions_mut().insert(cause);
        let headers = response.headers_mut();
        if let Some(Ok(challenge)) = challenge.map(|challenge| HeaderValue::from_str(&challenge)) {
            headers.insert(header::WWW_AUTHENTICATE, challenge);
        }
        if matches!(http, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

impl From<DbError> for ApiError {
    fn from(error: DbError) -> Self {
        match error {
            DbError::Unexpected(_) => Self::internal(error),
            _ => Self::unavailable("a database is down or too busy; try again").because(error),
        }
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text()).at(Location::Url, "")
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text()).at(Location::Url, "")
    }
}
