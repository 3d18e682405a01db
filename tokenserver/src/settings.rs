use std::num::{NonZeroU16, NonZeroU32};

use eyrie_shared::settings::{self, SettingsError};
use eyrie_shared::{BaseUrl, Secret, nonzero};
use serde::Deserialize;

/// The `[tokenserver]` settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TokenServerSettings {
    pub listen: String,
    pub public_url: Option<BaseUrl>,
    /// A token's default and longest life, in seconds.
    pub token_duration: NonZeroU32,
    pub allow_new_users: NewUsers,
    /// Signing in on one device ends the others' tokens.
    pub one_device: bool,
    /// The assignment server that places new users. Without it, this process does.
    pub assignment_url: Option<BaseUrl>,
    #[serde(deserialize_with = "settings::list")]
    pub cors_origins: Vec<String>,

    /// Seconds that a person has for each step of a login.
    pub login_duration: NonZeroU32,
    /// Seconds that a service token lasts after each verification.
    pub service_token_duration: NonZeroU32,
    /// Seconds that a session cookie lasts, at most.
    pub session_duration: NonZeroU32,
    /// Seconds that a remember-me cookie lasts, and the service tokens of `--may-use` applications.
    pub remember_duration: NonZeroU32,
    /// Session and remember-me cookies for each user; a browser has one of each. Beyond it, the one that ends soonest goes.
    pub sessions_per_user: NonZeroU16,
    /// Service tokens for each user. Beyond it, the oldest goes.
    pub service_tokens_per_user: NonZeroU16,

    /// Echoed in `sync-1.5` replies.
    pub sync_node_type: String,
    /// Keys the hashed ids of `sync-1.5`. Without it, a key is derived from `sync_secret`.
    pub sync_metrics_secret: Option<Secret>,
    /// Seconds that the update of a `sync-1.5` user may take before it gives 504.
    pub sync_update_timeout: Option<NonZeroU32>,
    /// A `sync-1.5` node to register at start-up if it is not yet.
    pub sync_node_url: Option<BaseUrl>,
    pub sync_node_capacity: i32,
}

impl Default for TokenServerSettings {
    fn default() -> Self {
        Self {
            listen: "127.0.0.1:8000".to_owned(),
            public_url: None,
            token_duration: nonzero!(3600),
            login_duration: nonzero!(300),
            service_token_duration: nonzero!(1800),
            session_duration: nonzero!(12 * 3600),
            remember_duration: nonzero!(30 * 86_400),
            sessions_per_user: nonzero!(100),
            service_tokens_per_user: nonzero!(200),
            allow_new_users: NewUsers::All,
            one_device: false,
            assignment_url: None,
            cors_origins: Vec::new(),
            sync_node_type: "mysql".to_owned(),
            sync_metrics_secret: None,
            sync_update_timeout: None,
            sync_node_url: None,
            sync_node_capacity: 100_000,
        }
    }
}

impl TokenServerSettings {
    pub fn url(&self) -> Result<BaseUrl, SettingsError> {
        settings::url_of("tokenserver", self.public_url.as_ref(), &self.listen)
    }
}

/// Who may sign up. In the settings it is `true`, `"first"` or `false`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewUsers {
    All,
    /// Only the service's first user.
    First,
    Nobody,
}

impl<'de> Deserialize<'de> for NewUsers {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer)?.trim().to_lowercase().as_str() {
            "true" | "1" | "on" | "yes" => Ok(Self::All),
            "first" => Ok(Self::First),
            "false" | "0" | "off" | "no" => Ok(Self::Nobody),
            _ => Err(serde::de::Error::custom("`allow_new_users` is true, false or \"first\"")),
        }
    }
}
