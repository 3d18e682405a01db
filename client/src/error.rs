use std::time::Duration;

/// Why a request did not succeed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A server said no, or stayed unavailable for longer than the client's patience.
    #[error(transparent)]
    Refused(Refusal),
    /// The user signed in on another device, and the server allows only one.
    /// [`Client::sign_in`](crate::Client::sign_in) takes the sign-in back.
    #[error("this user has signed in on another device")]
    SignedInElsewhere,
    /// A server could not be reached. The request may or may not have been carried out.
    #[error("cannot reach {server}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The server's scheme, host and port.
        server: String,
        /// What went wrong.
        cause: String,
    },
    /// The reply's `Server-Authorization` is missing or wrong, so the reply may be forged.
    #[error("the reply is not signed by the user's node")]
    UnsignedReply,
    /// The reply is not what this request gives.
    #[error("unexpected reply: {0}")]
    UnexpectedReply(String),
    /// The request cannot be sent as it is.
    #[error("{0}")]
    InvalidRequest(String),
    /// The function given to [`Identity::from_fn`](crate::Identity::from_fn) failed.
    #[error("cannot get an assertion: {0}")]
    Assertion(#[source] Box<dyn std::error::Error + Send + Sync>),
}

/// A server's error reply.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{code} {status}: {description}")]
#[non_exhaustive]
pub struct Refusal {
    /// The HTTP status code.
    pub code: u16,
    /// The server's name for the cause, such as `invalid-generation`. Empty if a proxy answered.
    pub status: String,
    /// The cause, for people.
    pub description: String,
    /// How long the server asks you to wait.
    pub retry_after: Option<Duration>,
    /// With `history-gone`, if the server has lost writes: the last version that it kept, or 0 for none.
    pub lost_after: Option<u64>,
}

impl Error {
    /// The server's refusal, if that is what this is.
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            _ => None,
        }
    }

    pub(crate) fn invalid(why: impl ToString) -> Self {
        Self::InvalidRequest(why.to_string())
    }

    /// Whether waiting may help.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::Refused(Refusal { code: 429 | 502..=504, .. }))
    }
}
