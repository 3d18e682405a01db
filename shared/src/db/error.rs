use diesel::result::{DatabaseErrorKind, Error};

/// The SQLSTATEs of a deadlock on PostgreSQL and on MySQL. Diesel knows the second only from a prepared statement.
const DEADLOCKS: [&str; 2] = ["40P01", "40001"];
const NO_RIGHT: &str = "42501";
/// The class of SQLSTATEs for a value that its column cannot hold.
const UNFIT_DATA: &str = "22";

#[derive(Clone, Debug, thiserror::Error)]
pub enum DbError {
    /// Down, full or refusing. If this came from a commit, the outcome is unknown.
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    #[error("the database is too busy, or does not answer")]
    Busy,
    /// Another transaction got there first, and ours was undone.
    #[error("the database is too busy: {0}")]
    Conflict(String),
    /// A copy of a store could not be written.
    #[error("{0}")]
    Disk(String),
    /// A fault of ours, or stored data that we cannot read.
    #[error("unexpected database result: {0}")]
    Unexpected(String),
}

impl DbError {
    pub fn unexpected(error: impl ToString) -> Self {
        Self::Unexpected(error.to_string())
    }
}

impl From<std::io::Error> for DbError {
    fn from(error: std::io::Error) -> Self {
        Self::Disk(error.to_string())
    }
}

impl From<Error> for DbError {
    fn from(error: Error) -> Self {
        match error {
            // When two transactions both "update, else insert" one row, the slower one gets a duplicate
            // key. So that counts as a conflict, and is retried.
            Error::DatabaseError(
                DatabaseErrorKind::SerializationFailure | DatabaseErrorKind::UniqueViolation,
                info,
            ) => Self::Conflict(info.message().to_owned()),
            // Trying these again would not help, so they must not look like an outage.
            Error::DatabaseError(
                DatabaseErrorKind::CheckViolation
                | DatabaseErrorKind::ForeignKeyViolation
                | DatabaseErrorKind::NotNullViolation,
                info,
            ) => Self::Unexpected(info.message().to_owned()),
            Error::DatabaseError(_, info) => {
                let (message, code) = (info.message().to_owned(), info.sqlstate());
                match code.as_ref().map_or("", |code| code.as_str()) {
                    code if DEADLOCKS.contains(&code) => Self::Conflict(message),
                    NO_RIGHT => Self::Unavailable(format!(
                        "{message}; make Eyrie's role the owner of the database, or grant it that right"
                    )),
                    code if code.starts_with(UNFIT_DATA) => Self::Unexpected(message),
                    _ => Self::Unavailable(message),
                }
            }
            other => Self::Unexpected(other.to_string()),
        }
    }
}

/// The error of code that runs on a connection: a database failure, or a refusal of its own.
pub trait StoreError: From<DbError> + Send + 'static {
    fn as_db(&self) -> Option<&DbError>;
}

impl StoreError for DbError {
    fn as_db(&self) -> Option<&DbError> {
        Some(self)
    }
}

/// Makes an error enum with a `Database(#[from] DbError)` variant a [`StoreError`].
#[macro_export]
macro_rules! store_error {
    ($error:ty) => {
        impl From<diesel::result::Error> for $error {
            fn from(error: diesel::result::Error) -> Self {
                Self::Database(error.into())
            }
        }

        impl $crate::db::StoreError for $error {
            fn as_db(&self) -> Option<&$crate::db::DbError> {
                match self {
                    Self::Database(error) => Some(error),
                    _ => None,
                }
            }
        }
    };
}
