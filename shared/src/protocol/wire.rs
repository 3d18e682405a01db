//! The JSON bodies that servers write and clients read.

use serde::{Deserialize, Serialize};

/// The one shape of every error.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub struct ErrorBody {
    /// A stable name for the cause, such as `invalid-generation`.
    pub status: String,
    pub errors: Vec<ErrorDetail>,
    /// With `history-gone`, if the server has lost writes: the last version that it kept, or 0 for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(nullable = false))]
    pub lost_after: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub struct ErrorDetail {
    /// `url`, `header`, `body` or `internal`.
    pub location: String,
    /// The header, parameter or field at fault; may be empty.
    pub name: String,
    pub description: String,
}

impl ErrorBody {
    /// The descriptions, as one sentence.
    pub fn description(&self) -> String {
        let descriptions: Vec<&str> = self.errors.iter().map(|error| &*error.description).collect();
        descriptions.join("; ")
    }
}
