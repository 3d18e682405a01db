//! A provider's keys, kept fresh without letting callers decide how often we fetch them.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use eyrie_shared::settings::{SettingsError, read_text};
use eyrie_shared::{Clock, lock};
use url::Url;

use super::key::NO_USABLE_KEY;
use super::remote::{self, Remote};
use super::{IdentityError, Key};

/// The least time between two fetches.
const COOL_DOWN_MS: i64 = 3_000;
/// How long keys are kept without asking again, whatever the provider says.
const LIFETIME_SECONDS: std::ops::RangeInclusive<i64> = 60..=86_400;
const DEFAULT_LIFETIME_SECONDS: i64 = 600;

#[derive(Clone)]
pub(crate) struct KeySet(Arc<Inner>);

pub(super) enum Source {
    Fixed,
    File(PathBuf),
    Url(Remote, Url),
    /// The issuer's URL.
    Discovery(Remote, Url),
}

struct Inner {
    source: Source,
    clock: Clock,
    cache: Mutex<Cache>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Clone, Default)]
struct Cache {
    /// `None` until the first fetch succeeds.
    keys: Option<Arc<[Key]>>,
    stale_at: i64,
    fetched_at: Option<i64>,
    failure: Option<String>,
}

/// Why no key vouches for a token.
pub(super) enum Unverified {
    /// The keys are current, and none of them signed it.
    Forged,
    NoUsableKey,
    Unreachable(String),
}

impl KeySet {
    pub fn fixed(keys: Vec<Key>, clock: Clock) -> Self {
        Self::new(
            Source::Fixed,
            Cache { keys: Some(keys.into()), stale_at: i64::MAX, ..Cache::default() },
            clock,
        )
    }

    /// Reads a file now, so that a bad one stops the start. A provider is asked only when needed.
    pub(super) fn open(source: Source, clock: Clock) -> Result<Self, SettingsError> {
        let mut cache = Cache::default();
        if let Source::File(path) = &source {
            cache.keys = Some(read_file(path).map_err(SettingsError)?.into());
            cache.stale_at = clock.millis() + LIFETIME_SECONDS.start() * 1000;
        }
        Ok(Self::new(source, cache, clock))
    }

    fn new(source: Source, cache: Cache, clock: Clock) -> Self {
        Self(Arc::new(Inner {
            source,
            clock,
            cache: Mutex::new(cache),
            fetching: tokio::sync::Mutex::default(),
        }))
    }

    /// Whether the operator chose these keys, rather than the provider's server.
    pub(super) fn is_pinned(&self) -> bool {
        matches!(self.0.source, Source::Fixed | Source::File(_))
    }

    /// Looks for a key that `vouches` for a token whose header names `id`. If none does, the
    /// provider may have rotated its keys, so they are fetched again.
    pub(super) async fn verify(
        &self,
        id: Option<&str>,
        vouches: impl Fn(&Key) -> bool,
    ) -> Result<(), Unverified> {
        let named = |key: &&Key| id.is_some() && key.id.as_deref() == id;
        let cache = self.cache();
        let tried = cache.keys.clone().unwrap_or_default();
        if tried.iter().filter(named).chain(tried.iter().filter(|key| !named(key))).any(&vouches) {
            if self.is_stale(&cache) {
                // Known keys go on working meanwhile, and for as long as the provider is down.
                tokio::spawn(self.clone().refresh());
            }
            return Ok(());
        }
        // A caller who hangs up must not cancel a fetch that others wait for.
        let _ = tokio::spawn(self.clone().refresh()).await;
        let Cache { keys, failure, .. } = self.cache();
        let keys = keys.unwrap_or_default();
        match failure {
            _ if !Arc::ptr_eq(&keys, &tried) && keys.iter().any(&vouches) => Ok(()),
            Some(failure) if !self.is_pinned() && !keys.iter().any(|key| named(&key)) => {
                Err(Unverified::Unreachable(failure))
            }
            _ if keys.is_empty() => Err(Unverified::NoUsableKey),
            _ => Err(Unverified::Forged),
        }
    }

    pub(super) async fn check(&self) -> Result<usize, String> {
        let (keys, _) = self.fetch().await?;
        if keys.is_empty() { Err(format!("it has {NO_USABLE_KEY}")) } else { Ok(keys.len()) }
    }

    /// Whether the last fetch did.
    pub(super) fn has_failed(&self) -> bool {
        lock(&self.0.cache).failure.is_some()
    }

    fn cache(&self) -> Cache {
        lock(&self.0.cache).clone()
    }

    fn is_stale(&self, cache: &Cache) -> bool {
        self.0.clock.millis() >= cache.stale_at
            && !self.is_cooling_down(cache)
            && self.0.fetching.try_lock().is_ok()
    }

    fn is_cooling_down(&self, cache: &Cache) -> bool {
        cache.fetched_at.is_some_and(|then| (self.0.clock.millis() - then).abs() < COOL_DOWN_MS)
    }

    async fn refresh(self) {
        let Ok(_turn) = self.0.fetching.try_lock() else {
            // Share the fetch that is under way.
            return drop(self.0.fetching.lock().await);
        };
        if matches!(self.0.source, Source::Fixed) || self.is_cooling_down(&self.cache()) {
            return;
        }
        let fetched = self.fetch().await;
        let (now, mut cache) = (self.0.clock.millis(), lock(&self.0.cache));
        // The first success starts no cool-down, so a rotation just after it is seen at once.
        cache.fetched_at = (cache.keys.is_some() || fetched.is_err()).then_some(now);
        match fetched {
            Ok((keys, lifetime)) => {
                let lifetime =
                    lifetime.map_or(DEFAULT_LIFETIME_SECONDS, |lifetime| lifetime.as_secs() as i64);
                cache.stale_at =
                    now + lifetime.clamp(*LIFETIME_SECONDS.start(), *LIFETIME_SECONDS.end()) * 1000;
                (cache.keys, cache.failure) = (Some(keys.into()), None);
            }
            Err(error) => {
                tracing::warn!(error, "cannot refresh a provider's keys");
                cache.failure = Some(error);
            }
        }
    }

    async fn fetch(&self) -> Result<(Vec<Key>, Option<Duration>), String> {
        let (remote, url) = match &self.0.source {
            Source::Fixed => return Ok((self.cache().keys.unwrap_or_default().to_vec(), None)),
            Source::File(path) => return Ok((read_file(path)?, Some(Duration::ZERO))),
            Source::Url(remote, url) => (remote, url.clone()),
            Source::Discovery(remote, issuer) => {
                (remote, remote::endpoint(&remote.discover(issuer).await?, "jwks_uri")?)
            }
        };
        let reply = remote.get(&url).await?;
        let keys = Key::all_in(&reply.body);
        // An empty answer is more likely the provider's slip than the end of all its keys.
        if keys.is_empty() && self.cache().keys.is_some_and(|known| !known.is_empty()) {
            return Err(format!("{url} has {NO_USABLE_KEY}"));
        }
        Ok((keys, reply.lifetime))
    }
}

fn read_file(path: &std::path::Path) -> Result<Vec<Key>, String> {
    let text = read_text(path).map_err(|error| error.0)?;
    if text.contains("-----BEGIN") {
        return Err(format!(
            r#"{} is PEM; it must be a JSON Web Key Set, as in {{"keys": […]}}"#,
            path.display()
        ));
    }
    let document = serde_json::from_str(&text)
        .map_err(|error| format!("{} is not a JSON key set: {error}", path.display()))?;
    let keys = Key::all_in(&document);
    if keys.is_empty() { Err(format!("{} has {NO_USABLE_KEY}", path.display())) } else { Ok(keys) }
}

impl From<Unverified> for IdentityError {
    fn from(unverified: Unverified) -> Self {
        match unverified {
            Unverified::Forged => Self::refused("the assertion is not signed by any of its provider's keys"),
            Unverified::NoUsableKey => Self::ProviderDown(format!("the provider has {NO_USABLE_KEY}")),
            Unverified::Unreachable(why) => Self::ProviderDown(why),
        }
    }
}
