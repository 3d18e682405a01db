use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How long a node's waiting request is held. Proxies commonly give up after 30 or 60 s.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(25);

/// What a process last saw of the commons.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct News {
    /// Its random id, once it has been reached.
    pub id: Option<String>,
    /// The values of the extensions' [signals](super::Duties::signal).
    pub signals: Vec<i64>,
    /// Why it cannot be reached or written.
    pub problem: Option<String>,
}
