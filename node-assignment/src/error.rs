use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use eyrie_migrations::MigrationError;
use eyrie_shared::Uid;
use eyrie_shared::db::DbError;
use eyrie_shared::http::{ApiError, Location};

use crate::service::Service;

#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error(transparent)]
    Database(#[from] DbError),
    #[error(transparent)]
    Migration(#[from] MigrationError),
    #[error("{url} {cause}")]
    Node { url: String, cause: CallError },
    #[error("the assignment server {0}")]
    AssignmentServer(CallError),
    #[error("cannot make an HTTP client: {0}")]
    HttpClient(#[from] reqwest::Error),

    #[error("no {0} node takes new users; they are full, failing or flagged (`eyrie nodes list`)")]
    NoRoom(Service),
    /// The text is for users too, so it names no node but their own.
    #[error("{0}")]
    Recovering(String),
    #[error("New users are not allowed")]
    NewUsersDisabled,
    #[error("this user is blocked")]
    Blocked,
    #[error(
        "the assertion is from before a change of password, or its generation is missing or too old; sign in with the provider again"
    )]
    InvalidGeneration,
    #[error("this user has signed in on another device")]
    SignedInElsewhere,
    #[error("the `services` table has no row for {0}")]
    NoService(Service),
    #[error(transparent)]
    Sync(#[from] Refusal),

    #[error("there is no user with uid {0}")]
    NoSuchUser(Uid),
    #[error("{0} is not a registered {1} node (`eyrie nodes list`)")]
    NoSuchNode(String, Service),
    #[error("this code is unknown, used or over an hour old; invite the node again (`eyrie nodes invite`)")]
    NoSuchInvitation,
    #[error("there is no job {0}")]
    NoSuchJob(i64),
    #[error("the job was stopped")]
    JobStopped,
    /// The request makes no sense, whatever the directory holds.
    #[error("{0}")]
    Invalid(String),
    /// The request does not fit what the directory holds now.
    #[error("{0}")]
    Conflict(String),
    /// A backup cannot give this one user's data.
    #[error("{0}")]
    NotSaved(String),
    /// A node that the work needs is down; the text says what to do about it.
    #[error("{0}")]
    Stuck(String),
}

eyrie_shared::store_error!(DirectoryError);

/// Why a call failed. Each message follows the node's URL.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    #[error("does not answer: {0}")]
    Unreachable(String),
    #[error(
        "refuses the directory's signature; its `public_url` must be this URL, and its `secrets` \
         what `eyrie nodes secret` prints for it"
    )]
    WrongSecret,
    #[error("answered {0}")]
    Refused(String),
    /// The node works, and cannot hand out or take in this one user's data.
    #[error("answered {0}")]
    CannotMove(String),
    /// The call named a mark that the shard does not have, perhaps only because it has just advanced.
    #[error("answered {0}")]
    OtherMark(String),
    /// The directory or the shard has gone back, so no call was made.
    #[error("{0}")]
    OutOfStep(&'static str),
    /// The node is deleting the user's old rows first. The same call again gets further.
    #[error("answered {0}")]
    StillDropping(String),
    /// This machine cannot take the snapshot that the node offers.
    #[error("sent its store, but {0}")]
    NoRoom(String),
}

/// Why a `sync-1.5` request is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("keys_changed_at is missing, older than the stored one, or newer than the generation")]
    KeysChangedAt,
    #[error("the generation is older than the stored one")]
    Generation,
    /// The text is part of Mozilla's protocol.
    #[error("Unacceptable client-state value {0}")]
    ClientState(&'static str),
    #[error("the user is retired, and their node no longer exists")]
    RetiredWithoutNode,
}

impl DirectoryError {
    /// Whether the node takes no call at all now, whichever user it is about.
    pub(crate) fn is_outage(&self) -> bool {
        use CallError::{OutOfStep, Unreachable, WrongSecret};
        matches!(self, Self::Node { cause: Unreachable(_) | WrongSecret | OutOfStep(_), .. })
    }
}

impl From<DirectoryError> for ApiError {
    fn from(error: DirectoryError) -> Self {
        use DirectoryError as E;
        let text = error.to_string();
        match error {
            E::Database(error) => error.into(),
            E::Migration(_) | E::HttpClient(_) | E::NoService(_) => Self::internal(text),
            E::Node { .. } | E::Stuck(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "node-unavailable", text)
            }
            E::AssignmentServer(_) => {
                Self::unavailable("new users cannot be placed now; try again").because(text)
            }
            E::NoRoom(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "no-capacity", "no node has room for a new user")
                    .because(text)
            }
            E::Recovering(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, "recovering", text),
            E::NewUsersDisabled => Self::new(StatusCode::FORBIDDEN, "new-users-disabled", text),
            E::SignedInElsewhere => Self::new(StatusCode::UNAUTHORIZED, "signed-in-elsewhere", text)
                .at(Location::Header, "X-Device-ID")
                .challenge("Bearer"),
            E::Blocked => Self::new(StatusCode::FORBIDDEN, "blocked", text),
            E::InvalidGeneration => Self::new(StatusCode::UNAUTHORIZED, "invalid-generation", text)
                .at(Location::Header, "Authorization")
                .challenge("Bearer"),
            E::NoSuchUser(_) | E::NoSuchNode(..) | E::NoSuchJob(_) => Self::not_found(text),
            E::NoSuchInvitation => Self::new(StatusCode::FORBIDDEN, "invalid-code", text),
            E::Invalid(_) => Self::bad_request(text),
            E::Conflict(_) | E::JobStopped | E::NotSaved(_) | E::Sync(_) => {
                Self::new(StatusCode::CONFLICT, "conflict", text)
            }
        }
    }
}

impl IntoResponse for DirectoryError {
    fn into_response(self) -> Response {
        ApiError::from(self).into_response()
    }
}
