//! The nonces that the replicas of one node share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Secret, Tasks, lock};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, FromRedisValue, Pipeline};
use reqwest::Url;

use super::nonce::{Nonce, NonceError};

/// Holds the second from which this Redis has seen every nonce. If it is missing when a request
/// comes, Redis has restarted empty, and older timestamps can no longer be checked.
const SINCE_KEY: &str = "eyrie:nonces-since";
const PATIENCE: Duration = Duration::from_secs(1);
const SENTINEL: &str =
    "this is a Sentinel, which stores nothing; name the primary, or a proxy that follows the primary";
const CLUSTER: &str =
    "a Redis cluster with several servers cannot be used; name one server that holds all keys, or a proxy";

#[derive(Clone)]
pub(super) struct RedisNonces {
    client: redis::Client,
    /// Empty while Redis is down, so that requests fail at once. Only the background loop connects.
    connection: Arc<Mutex<Option<MultiplexedConnection>>>,
}

/// Whether a node could keep its nonces at `url` now.
pub async fn check_redis(url: &Secret) -> Result<(), String> {
    let nonces = RedisNonces::new(url).map_err(|error| error.to_string())?;
    nonces.keep_connected().await.map_err(|error| error.to_string())
}

impl RedisNonces {
    fn new(url: &Secret) -> Result<Self, SettingsError> {
        let text = url.expose().trim();
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let hosts = rest.rsplit('@').next().unwrap_or_default().split('/').next().unwrap_or_default();
        let refuse = |why: &str| SettingsError(format!("`node.redis_url`: {why}"));
        if scheme.contains("sentinel") {
            return Err(refuse(SENTINEL));
        }
        if scheme.contains("cluster") || hosts.contains(',') {
            return Err(refuse(CLUSTER));
        }
        let client = redis::Client::open(with_tls_by_default(text))
            .map_err(|_| refuse("expected a URL such as redis://127.0.0.1:6379, or rediss:// for TLS"))?;
        Ok(Self { client, connection: Arc::default() })
    }

    pub async fn connect(url: &Secret, tasks: &Tasks) -> Result<Self, SettingsError> {
        let nonces = Self::new(url)?;
        match nonces.keep_connected().await {
            Ok(()) => drop(nonces.run::<()>(redis::pipe().set_nx(SINCE_KEY, 0).ignore()).await),
            Err(NonceError::Redis(why)) if [SENTINEL, CLUSTER].contains(&why.as_str()) => {
                return Err(SettingsError(format!("`node.redis_url`: {why}")));
            }
            // The loop reports it, and tries again.
            Err(_) => {}
        }
        tasks.repeat("Redis", Duration::from_millis(200), &nonces, |nonces| async move {
            nonces.keep_connected().await
        });
        Ok(nonces)
    }

    /// Gives the second from which this Redis has seen every nonce.
    pub async fn claim(&self, Nonce { expires, fingerprint }: Nonce, now: i64) -> Result<i64, NonceError> {
        // Another replica's clock may be behind ours.
        let lifetime = expires.saturating_sub(now).min(i32::MAX.into()) + 30;
        let mut commands = redis::pipe();
        commands
            .cmd("SET")
            .arg(format!("eyrie:n:{expires}:{fingerprint:x}"))
            .arg(1)
            .arg("NX")
            .arg("EX")
            .arg(lifetime);
        commands.set_nx(SINCE_KEY, now).ignore().get(SINCE_KEY);
        let (is_new, since): (bool, i64) = self.run(&commands).await?;
        if is_new { Ok(since) } else { Err(NonceError::Replayed) }
    }

    /// A write, since a Redis that is full or has become a replica still answers `PING`.
    pub async fn ping(&self) -> Result<(), NonceError> {
        self.run(redis::pipe().set_ex("eyrie:ping", 1, 5).ignore()).await
    }

    async fn keep_connected(&self) -> Result<(), NonceError> {
        if self.ping().await.is_ok() {
            return Ok(());
        }
        *lock(&self.connection) = None;
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let mut connection = self.client.get_multiplexed_async_connection_with_config(&config).await?;
        check_mode(&mut connection).await?;
        *lock(&self.connection) = Some(connection);
        self.ping().await
    }

    async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, NonceError> {
        let connection = lock(&self.connection).clone();
        let mut connection = connection.ok_or_else(|| NonceError::Redis("not connected".into()))?;
        Ok(commands.query_async(&mut connection).await?)
    }
}

/// A server on a public address gets verified TLS, unless the URL has `?tls=false`.
fn with_tls_by_default(text: &str) -> String {
    let is_exposed = |url: &Url| {
        url.scheme() == "redis"
            && !url.query_pairs().any(|(name, value)| name == "tls" && value == "false")
            && url.host_str().is_some_and(eyrie_shared::is_public_host)
    };
    match Url::parse(text).ok().filter(is_exposed) {
        Some(url) => url.as_str().replacen("redis", "rediss", 1),
        None => text.to_owned(),
    }
}

/// A Sentinel and a cluster's member both answer `PING`. A server that will not tell its mode passes.
async fn check_mode(connection: &mut MultiplexedConnection) -> Result<(), NonceError> {
    let server: String = redis::cmd("INFO").arg("server").query_async(connection).await.unwrap_or_default();
    // Redis writes `redis_mode`, and Valkey `server_mode`.
    if server.contains("_mode:sentinel") {
        return Err(NonceError::Redis(SENTINEL.into()));
    }
    if server.contains("_mode:cluster") {
        let cluster: String =
            redis::cmd("CLUSTER").arg("INFO").query_async(connection).await.unwrap_or_default();
        // A cluster of one server that holds every slot behaves as a plain server does.
        let field = |name: &str| cluster.lines().find_map(|line| line.strip_prefix(name));
        if field("cluster_size:").is_some_and(|size| size != "1")
            || field("cluster_slots_assigned:") == Some("0")
        {
            return Err(NonceError::Redis(CLUSTER.into()));
        }
    }
    Ok(())
}

impl From<redis::RedisError> for NonceError {
    fn from(error: redis::RedisError) -> Self {
        Self::Redis(error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_address_gets_tls_unless_the_url_says_otherwise() {
        assert_eq!(with_tls_by_default("redis://:pw@192.0.2.1:6379/2"), "rediss://:pw@192.0.2.1:6379/2");
        for kept in ["redis://192.0.2.1?tls=false", "redis://10.0.0.1"] {
            assert_eq!(with_tls_by_default(kept), kept);
            assert!(RedisNonces::new(&Secret::new(kept)).is_ok());
        }
    }
}
