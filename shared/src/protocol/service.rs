use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Uid;

/// What a token is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Service {
    /// The apps on Eyrie's nodes.
    #[default]
    #[serde(rename = "app-1.0")]
    App,
    /// Firefox Sync.
    #[serde(rename = "sync-1.5")]
    Sync,
}

impl Service {
    pub fn name(self) -> &'static str {
        match self {
            Self::App => "app-1.0",
            Self::Sync => "sync-1.5",
        }
    }

    pub fn api_endpoint(self, node: &str, uid: Uid) -> String {
        format!("{node}{}{uid}", self.users_path())
    }

    /// What stands between the node's URL and the uid in an `api_endpoint`.
    pub const fn users_path(self) -> &'static str {
        match self {
            Self::App => "/app/1.0/users/",
            Self::Sync => "/1.5/",
        }
    }
}

impl FromStr for Service {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = [Self::App, Self::Sync].into_iter().find(|service| service.name() == name);
        known.ok_or_else(|| "the services are app-1.0 and sync-1.5".to_owned())
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
