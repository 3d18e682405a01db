//! Why a request, or other work on a node's stores, did not succeed.

use std::borrow::Cow;
use std::fmt;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use eyrie_shared::db::{DbError, StoreError};
use eyrie_shared::http::{ApiError, Location};

const MOVING: &str = "this user is being moved to another node; try again";
const BUSY: &str = "a large change to this user's data is being finished; try again";

/// A refusal or a failure. As a reply, it has the shape of all of Eyrie's errors.
///
/// `?` turns Diesel's errors into it: a database that is down or busy gives 503.
#[derive(Debug)]
pub struct Error(Kind);

#[derive(Debug)]
enum Kind {
    Database(DbError),
    Reply(ApiError),
    /// The user's gate is fenced.
    Moving,
    /// The user has an unfinished write.
    Busy,
}

impl Error {
    /// A reply with this HTTP code. Clients match on `status`, such as `over-quota`.
    pub fn new(code: StatusCode, status: &'static str, description: impl Into<Cow<'static, str>>) -> Self {
        ApiError::new(code, status, description).into()
    }

    /// 400 `invalid-request`.
    pub fn bad_request(description: impl Into<Cow<'static, str>>) -> Self {
        ApiError::bad_request(description).into()
    }

    /// 404 `not-found`.
    pub fn not_found(description: impl Into<Cow<'static, str>>) -> Self {
        ApiError::not_found(description).into()
    }

    /// 413 `over-quota`.
    pub fn over_quota(description: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "over-quota", description)
    }

    /// 500 `internal-error`. The `cause` is logged, and the caller learns nothing of it.
    pub fn internal(cause: impl fmt::Display) -> Self {
        ApiError::internal(cause).into()
    }

    pub(crate) fn moving() -> Self {
        Self(Kind::Moving)
    }

    pub(crate) fn busy() -> Self {
        Self(Kind::Busy)
    }

    /// Whether the gate is closed for a moment.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self.0, Kind::Moving | Kind::Busy)
    }

    /// Names the field, header or parameter that is at fault.
    pub fn at(self, location: Location, name: impl Into<Cow<'static, str>>) -> Self {
        ApiError::from(self).at(location, name).into()
    }
}

/// A 401 with its challenge.
pub(crate) fn refusal(status: &'static str, description: impl Into<Cow<'static, str>>) -> ApiError {
    ApiError::new(StatusCode::UNAUTHORIZED, status, description)
        .at(Location::Header, "Authorization")
        .challenge(format!(r#"Hawk error="{status}""#))
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Database(error) => error.fmt(f),
            Kind::Reply(error) => f.write_str(error.cause().unwrap_or(error.description())),
            Kind::Moving => f.write_str(MOVING),
            Kind::Busy => f.write_str(BUSY),
        }
    }
}

impl std::error::Error for Error {}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        ApiError::from(self).into_response()
    }
}

impl From<diesel::result::Error> for Error {
    fn from(error: diesel::result::Error) -> Self {
        DbError::from(error).into()
    }
}

impl From<PathRejection> for Error {
    fn from(rejection: PathRejection) -> Self {
        ApiError::from(rejection).into()
    }
}

impl From<QueryRejection> for Error {
    fn from(rejection: QueryRejection) -> Self {
        ApiError::from(rejection).into()
    }
}

#[doc(hidden)]
impl StoreError for Error {
    fn as_db(&self) -> Option<&DbError> {
        match &self.0 {
            Kind::Database(error) => Some(error),
            Kind::Reply(_) | Kind::Moving | Kind::Busy => None,
        }
    }
}

#[doc(hidden)]
impl From<DbError> for Error {
    fn from(error: DbError) -> Self {
        Self(Kind::Database(error))
    }
}

#[doc(hidden)]
impl From<ApiError> for Error {
    fn from(error: ApiError) -> Self {
        Self(Kind::Reply(error))
    }
}

#[doc(hidden)]
impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        match error.0 {
            Kind::Database(error) => error.into(),
            Kind::Reply(error) => error,
            Kind::Moving => Self::new(StatusCode::SERVICE_UNAVAILABLE, "moving", MOVING),
            Kind::Busy => Self::unavailable(BUSY),
        }
    }
}
