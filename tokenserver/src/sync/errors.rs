//! Mozilla's error bodies. Other programs compare them for equality, so the cause goes to the log.

use axum::Extension;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use eyrie_node_assignment::DirectoryError;
use eyrie_node_assignment::sync::Refusal;
use eyrie_shared::db::DbError;
use eyrie_shared::http::{ApiError, Location, UnadmittedAccount};

use crate::identity::IdentityError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SyncError {
    #[error("the Authorization header is missing or malformed")]
    NoAuthorization,
    #[error("the Authorization header's scheme is not Bearer")]
    Scheme,
    #[error(transparent)]
    Identity(#[from] IdentityError),
    #[error("Missing X-KeyID header")]
    KeyIdMissing,
    #[error("Invalid X-KeyID header")]
    KeyIdNotText,
    #[error("X-KeyID is not a number, a dash and unpadded URL-safe base64")]
    KeyIdMalformed,
    #[error("Invalid client state value")]
    ClientStateMalformed,
    #[error("X-Client-State differs from the fingerprint in X-KeyID")]
    ClientStateMismatch,
    #[error("Unsupported application")]
    Application,
    #[error("Unsupported application version")]
    Version(String),
    #[error("invalid query params")]
    Query,
    #[error("`allow_new_users` is off")]
    Unadmitted(String),
    #[error("the update outlasted `sync_update_timeout`")]
    Elapsed,
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
}

impl IntoResponse for SyncError {
    fn into_response(self) -> Response {
        use Location::{Body, Header, Url};
        let cause = self.to_string();
        let unauthorized =
            |status| ApiError::new(StatusCode::UNAUTHORIZED, status, "Unauthorized").because(&cause);
        let described = |http, status| ApiError::new(http, status, cause.clone());
        let error = match self {
            Self::Unadmitted(account) => {
                let error = ApiError::from(DirectoryError::NewUsersDisabled)
                    .because(format!("{cause}; admit this account (`eyrie users admit {account}`)"));
                return (Extension(UnadmittedAccount(account)), error).into_response();
            }
            Self::NoAuthorization => unauthorized("error"),
            Self::Scheme => ApiError::new(StatusCode::UNAUTHORIZED, "error", "Unsupported").because(&cause),
            Self::Identity(IdentityError::Refused(_)) | Self::KeyIdMalformed => {
                unauthorized("invalid-credentials")
            }
            Self::Identity(IdentityError::ProviderDown(_)) => {
                ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "error", "Resource is not available")
                    .at(Body, "")
                    .because(&cause)
            }
            Self::Identity(not_allowed) => not_allowed.into(),
            Self::KeyIdMissing | Self::KeyIdNotText => {
                described(StatusCode::UNAUTHORIZED, "invalid-key-id").at(Header, "")
            }
            Self::ClientStateMalformed => {
                described(StatusCode::BAD_REQUEST, "error").at(Header, "X-Client-State")
            }
            Self::ClientStateMismatch => unauthorized("invalid-client-state"),
            Self::Application => described(StatusCode::NOT_FOUND, "error").at(Url, "application"),
            Self::Version(version) => described(StatusCode::NOT_FOUND, "error").at(Url, version),
            Self::Query => described(StatusCode::BAD_REQUEST, "error").at(Url, ""),
            Self::Elapsed => {
                ApiError::new(StatusCode::GATEWAY_TIMEOUT, "elapsed", "Elapsed").at(Body, "").because(&cause)
            }
            Self::Directory(DirectoryError::Sync(Refusal::KeysChangedAt)) => {
                unauthorized("invalid-keysChangedAt")
            }
            Self::Directory(DirectoryError::Sync(Refusal::Generation)) => unauthorized("invalid-generation"),
            Self::Directory(DirectoryError::Sync(Refusal::ClientState(_))) => {
                described(StatusCode::UNAUTHORIZED, "invalid-client-state").at(Header, "X-Client-State")
            }
            Self::Directory(error @ (DirectoryError::NewUsersDisabled | DirectoryError::Blocked)) => {
                error.into()
            }
            Self::Directory(DirectoryError::Database(DbError::Unexpected(_))) => ApiError::internal(&cause),
            Self::Directory(
                DirectoryError::Database(_)
                | DirectoryError::NoRoom(_)
                | DirectoryError::AssignmentServer(_)
                | DirectoryError::Recovering(_),
            ) => ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "internal-error", "Server error")
                .because(&cause),
            Self::Directory(_) | Self::Json(_) => ApiError::internal(&cause),
        };
        if error.http_status() == StatusCode::UNAUTHORIZED { error.challenge("Bearer") } else { error }
            .into_response()
    }
}
