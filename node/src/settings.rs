use eyrie_shared::db::DatabaseUrl;
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{BaseUrl, Secret, Service, settings};
use serde::Deserialize;

const APPS: [&str; 6] = ["game", "preferences", "devices", "collections", "records", "leaderboards"];

/// The `[node]` settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct NodeSettings {
    #[serde(default = "default_listen")]
    pub listen: String,
    #[serde(default)]
    pub service: Service,
    pub public_url: BaseUrl,
    #[serde(default, deserialize_with = "settings::list")]
    pub secrets: Vec<Secret>,
    /// For `sync-1.5`: accept tokens that are signed with this secret itself, as Mozilla's storage server does.
    pub sync_secret: Option<Secret>,
    pub database_url: DatabaseUrl,
    /// Without `[commons]`, the token server that reaches the commons for this node.
    pub tokenserver_url: Option<BaseUrl>,
    /// With `[directory]` in the same file, registers the node at start-up if it is not yet.
    pub capacity: Option<i32>,
    /// On the token server's port: leave the shard alone until a user's request arrives.
    #[serde(default)]
    pub open_on_demand: bool,
    /// The built-in apps whose routes are served. Without it, all are.
    #[serde(default, deserialize_with = "some_list")]
    pub apps: Option<Vec<String>>,
    pub redis_url: Option<Secret>,
    /// While Redis is down, check nonces in this process alone instead of answering 503.
    #[serde(default)]
    pub serve_without_redis: bool,
    #[serde(default)]
    pub allow_unhashed_bodies: bool,
    /// Accept NineCards' own signature on installations and collections.
    #[serde(default)]
    pub ninecards_auth: bool,
    /// Told of added packages, with the subscribers' push tokens. Such a URL often holds a key.
    pub push_webhook_url: Option<Secret>,
    /// Sent to it as a bearer token.
    pub push_webhook_secret: Option<Secret>,
    #[serde(default, deserialize_with = "settings::list")]
    pub cors_origins: Vec<String>,
}

impl NodeSettings {
    /// Whether the routes of the extension of this name are served.
    pub(crate) fn serves(&self, extension: &str) -> bool {
        let app = extension.trim_end_matches("-api");
        !APPS.contains(&app) || self.apps.as_ref().is_none_or(|apps| apps.iter().any(|name| name == app))
    }

    /// A key that is silently ignored would look like something that is done.
    pub fn check(&self) -> Result<(), SettingsError> {
        let keys = [
            ("sync_secret", self.sync_secret.is_some(), Service::Sync),
            ("tokenserver_url", self.tokenserver_url.is_some(), Service::App),
            ("apps", self.apps.is_some(), Service::App),
            ("allow_unhashed_bodies", self.allow_unhashed_bodies, Service::App),
            ("ninecards_auth", self.ninecards_auth, Service::App),
            ("push_webhook_url", self.push_webhook_url.is_some(), Service::App),
        ];
        if let Some((key, _, service)) =
            keys.into_iter().find(|(_, given, service)| *given && *service != self.service)
        {
            return Err(SettingsError(format!(
                "`node.{key}` applies only to a node with `service = \"{service}\"`"
            )));
        }
        if self.tokenserver_url.as_ref().is_some_and(|url| !url.is_confidential()) {
            return Err(SettingsError(
                "`node.tokenserver_url` must use https; plain http is for loopback addresses only".into(),
            ));
        }
        if let Some(name) = self.apps.iter().flatten().find(|name| !APPS.contains(&name.as_str())) {
            return Err(SettingsError(format!(
                "`node.apps`: there is no app {name:?}; they are {}",
                APPS.join(", ")
            )));
        }
        self.sync_secret
            .iter()
            .try_for_each(|secret| settings::refuse_placeholder("node.sync_secret", secret))
    }
}

fn default_listen() -> String {
    "127.0.0.1:8010".to_owned()
}

fn some_list<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<String>>, D::Error> {
    settings::list(deserializer).map(Some)
}
