//! Identity providers, and checking what they assert.

mod allow_list;
mod browser;
mod browserid;
mod budget;
mod facebook;
mod github;
mod jwt;
mod key;
mod key_set;
mod mozilla;
mod oauth;
mod oidc;
mod remote;
mod settings;
mod tenants;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::http::StatusCode;
use eyrie_node_assignment::{ProviderFacts, user_key};
use eyrie_shared::http::{self, ApiError, ClientAddress, Location};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{BaseUrl, Clock};

use allow_list::AllowList;
pub(crate) use allow_list::Profile;
pub(crate) use browserid::Backed;
use browserid::BrowserId;
use budget::{Asker, Budget};
use facebook::Facebook;
use github::GitHub;
pub(crate) use jwt::Jwt;
pub(crate) use key::Key;
pub(crate) use key_set::KeySet;
pub(crate) use mozilla::Mozilla;
pub(crate) use oauth::Attempt;
pub(crate) use oidc::Oidc;
pub use settings::IdentitySettings;

/// Every configured provider.
pub struct Providers {
    all: Vec<Provider>,
    pub(crate) http: reqwest::Client,
    clock: Clock,
}

pub(crate) struct Provider {
    pub name: String,
    /// On its sign-in button.
    pub label: String,
    /// Empty for GitHub and Facebook.
    issuer: String,
    kind: Kind,
    allowed: AllowList,
    budget: Budget,
    /// Whether it failed to answer about an assertion, and has vouched for none since.
    is_down: AtomicBool,
}

pub(crate) enum Kind {
    Oidc(Oidc),
    Mozilla(Mozilla),
    BrowserId(BrowserId),
    GitHub(Box<GitHub>),
    Facebook(Box<Facebook>),
}

/// A person whom a provider vouches for, and whom its allow-list admits.
pub(crate) struct Identity {
    pub provider: String,
    pub asserted: Asserted,
}

/// What an assertion says, before the allow-list.
#[derive(Default)]
pub(crate) struct Asserted {
    pub profile: Profile,
    pub generation: Option<i64>,
    /// Unix seconds. Only for an assertion that a reported change of password can outdate.
    pub issued_at: Option<i64>,
    /// For display only.
    pub name: Option<String>,
}

/// No message quotes the assertion, so each is safe to log.
#[derive(Debug, thiserror::Error)]
pub(crate) enum IdentityError {
    #[error("{0}")]
    Refused(String),
    /// The text is for the operator's log.
    #[error("this account is not on the server's allow-list")]
    NotAllowed(String),
    #[error("{0}")]
    ProviderDown(String),
    #[error("too many tokens from this address were refused; try again in a minute")]
    TooManyRefusals,
}

impl Providers {
    /// Checks the settings and reads key files. It calls no provider.
    pub fn new(settings: &[IdentitySettings], clock: &Clock) -> Result<Self, SettingsError> {
        let http = eyrie_shared::outbound::client().map_err(|error| SettingsError(error.to_string()))?;
        let mut all: Vec<Provider> = Vec::new();
        for settings in settings {
            let within = |SettingsError(problem)| {
                SettingsError(format!("[[identity]] {:?}: {problem}", settings.name))
            };
            let provider = settings.build(&http, clock).map_err(within)?;
            if let Some(twin) = all.iter().find(|other| {
                other.name == provider.name
                    || other.is_issuer(&provider.issuer)
                    || provider.is_issuer(&other.issuer)
            }) {
                return Err(within(SettingsError(format!(
                    "its name or issuer is that of {:?} too",
                    twin.name
                ))));
            }
            all.push(provider);
        }
        Ok(Self { all, http, clock: clock.clone() })
    }

    /// Fetches each provider's keys, and tells how many there are or why there are none.
    pub async fn check(&self) -> Vec<(&str, Result<String, String>)> {
        let mut results = Vec::new();
        for provider in &self.all {
            let outcome = match &provider.kind {
                Kind::Oidc(Oidc { keys, .. })
                | Kind::Mozilla(Mozilla { keys, .. })
                | Kind::BrowserId(BrowserId { keys, .. }) => {
                    keys.check().await.map(|count| format!("{count} signing key(s)"))
                }
                Kind::Facebook(facebook) => facebook
                    .app_token()
                    .await
                    .map(|_| "it gave an app token".into())
                    .map_err(|error| error.to_string()),
                Kind::GitHub(_) => Ok("its settings are valid; only a sign-in can test its secret".into()),
            };
            results.push((provider.name.as_str(), outcome));
        }
        results
    }

    /// Whether each answered when it was last needed. It calls none.
    pub(crate) fn states(&self) -> Vec<(String, bool)> {
        let is_up = |provider: &Provider| match &provider.kind {
            Kind::Oidc(Oidc { keys, .. })
            | Kind::Mozilla(Mozilla { keys, .. })
            | Kind::BrowserId(BrowserId { keys, .. })
                if keys.has_failed() =>
            {
                false
            }
            _ => !provider.is_down.load(Relaxed),
        };
        self.all.iter().map(|provider| (provider.name.clone(), is_up(provider))).collect()
    }

    /// Fetches what a provider gives once, so that the first user need not wait for it.
    pub(crate) async fn warm_up(&self) {
        for provider in &self.all {
            if let Kind::Facebook(facebook) = &provider.kind
                && let Err(error) = facebook.app_token().await
            {
                tracing::warn!(provider = provider.name, %error, "it is asked for again at the first sign-in");
            }
        }
    }

    pub(crate) fn add(&mut self, provider: Provider) {
        self.all.push(provider);
    }

    /// A JWT's `iss` picks its provider. Any other token goes only to the one that the caller named.
    pub(crate) async fn verify_bearer(
        &self,
        token: &str,
        named: Option<&str>,
        caller: ClientAddress,
    ) -> Result<Identity, IdentityError> {
        let jwt = Jwt::parse(token);
        let provider = match (named, &jwt) {
            (Some(name), _) => {
                self.named(name).ok_or_else(|| IdentityError::refused("no provider has that name"))?
            }
            (None, Some(jwt)) => self.issuer_of(jwt)?,
            (None, None) => {
                return Err(IdentityError::refused(
                    "the assertion is no JWT; name an opaque token's provider with ?provider=NAME",
                ));
            }
        };
        let asker = provider.asker(caller, &self.clock);
        let asserted = match (&provider.kind, jwt) {
            (Kind::Oidc(oidc), Some(jwt)) if provider.issued(&jwt) => {
                oidc.verify(&jwt, &oidc.audiences, self.clock.seconds()).await
            }
            (Kind::Mozilla(mozilla), jwt) => mozilla.verify(token, jwt, asker).await,
            (Kind::Facebook(facebook), Some(jwt)) => {
                facebook.verify_limited_login(&jwt, self.clock.seconds()).await
            }
            (Kind::Facebook(facebook), None) => {
                asker.ask(token, facebook.verify(token, self.clock.seconds())).await
            }
            (Kind::GitHub(github), _) => asker.ask(token, github.verify(token)).await,
            _ => Err(IdentityError::refused("the assertion is not one of that provider's")),
        };
        provider.admit(asserted)
    }

    pub(crate) async fn verify_browserid(&self, assertion: &str) -> Result<Identity, IdentityError> {
        let backed = Backed::parse(assertion)?;
        let provider = self.issuer_of(&backed.certificate)?;
        let Kind::BrowserId(browserid) = &provider.kind else {
            return Err(IdentityError::refused("the certificate's issuer is no BrowserID provider"));
        };
        provider.admit(browserid.verify(&backed, self.clock.millis()).await)
    }

    /// Verifies a token for `sync-1.5`, where `iss` is not checked: it only picks among several providers.
    pub(crate) async fn verify_mozilla(
        &self,
        token: &str,
        named: Option<&str>,
        caller: ClientAddress,
    ) -> Result<(Identity, &Mozilla), IdentityError> {
        let jwt = Jwt::parse(token);
        let issuer = jwt.as_ref().and_then(|jwt| self.issuer_of(jwt).ok());
        let name =
            named.filter(|name| self.named(name).is_some()).or(issuer.map(|provider| provider.name.as_str()));
        let (provider, mozilla) = (self.mozilla())
            .find(|(provider, _)| name.is_none_or(|name| name == provider.name))
            .ok_or_else(|| IdentityError::refused("the token is from no provider of kind `mozilla`"))?;
        Ok((provider.admit(mozilla.verify(token, jwt, provider.asker(caller, &self.clock)).await)?, mozilla))
    }

    /// What the directory records of each.
    pub fn facts(&self) -> Vec<ProviderFacts> {
        let facts = |provider: &Provider| {
            let issuer = provider.issuer.trim_start_matches("https://").trim_end_matches('/');
            let origin = match &provider.kind {
                Kind::Oidc(oidc) => format!("the claim `{}` of {issuer}", oidc.subject_claim),
                Kind::Mozilla(_) | Kind::BrowserId(_) => issuer.to_owned(),
                Kind::GitHub(github) => {
                    format!("GitHub at {}", github.api_url.host_str().unwrap_or_default())
                }
                // Facebook gives a person another id in each app.
                Kind::Facebook(facebook) => format!("the Facebook app {}", facebook.client.id),
            };
            let sync_domain = match &provider.kind {
                Kind::Mozilla(mozilla) => mozilla.email_domain.clone(),
                _ => String::new(),
            };
            ProviderFacts {
                name: provider.name.clone(),
                origin,
                sync_domain,
                allow_list: provider.allowed.digest(),
            }
        };
        self.all.iter().map(facts).collect()
    }

    pub(crate) fn have_allow_lists(&self) -> bool {
        self.all.iter().any(|provider| !provider.allowed.is_empty())
    }

    /// Judges the user with this key in the directory again. Without their `profile`, which a stored
    /// session may lack, only a listed subject can admit them.
    pub(crate) fn still_admit(&self, key: &str, profile: Option<Profile>) -> Result<(), String> {
        // A Sync user's key ends in their provider's domain.
        let (_, name) = key.rsplit_once('@').unwrap_or_default();
        let of_domain =
            || self.mozilla().find(|(_, mozilla)| mozilla.email_domain == name).map(|(provider, _)| provider);
        let Some(Provider { allowed, .. }) = self.named(name).or_else(of_domain) else { return Ok(()) };
        if profile.is_none() && !allowed.tenants.is_empty() {
            return Err(format!("the tenant of {key} is not on record"));
        }
        let listed = || {
            allowed.subjects.iter().find(|subject| user_key(name, subject) == key).map_or(key, String::as_str)
        };
        allowed.check(&profile.unwrap_or_else(|| Profile::of(listed())))
    }

    pub(crate) fn is_foreign_to_mozilla(&self, token: &str) -> bool {
        let issuer = Jwt::parse(token).and_then(|jwt| self.issuer_of(&jwt).ok());
        issuer.is_some_and(|provider| !matches!(provider.kind, Kind::Mozilla(_)))
    }

    pub(crate) fn mozilla(&self) -> impl Iterator<Item = (&Provider, &Mozilla)> {
        self.all.iter().filter_map(|provider| match &provider.kind {
            Kind::Mozilla(mozilla) => Some((provider, mozilla)),
            _ => None,
        })
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Provider> {
        self.all.iter().find(|provider| provider.name == name)
    }

    fn issuer_of(&self, jwt: &Jwt) -> Result<&Provider, IdentityError> {
        let issuer = jwt.text("iss")?;
        let exact = self.all.iter().find(|provider| provider.issuer == issuer);
        let is_theirs = |provider: &&Provider| match &provider.kind {
            Kind::Facebook(facebook) => facebook.is_addressee(jwt),
            _ => provider.is_issuer(issuer),
        };
        exact.or_else(|| self.all.iter().find(is_theirs)).ok_or_else(|| {
            IdentityError::refused("the assertion's `iss` is no configured provider's `issuer`")
        })
    }
}

impl Provider {
    pub fn open_to_all(name: &str, issuer: &str, kind: Kind) -> Self {
        Self {
            name: name.to_owned(),
            label: name.to_owned(),
            issuer: issuer.to_owned(),
            kind,
            allowed: AllowList::default(),
            budget: Budget::default(),
            is_down: AtomicBool::default(),
        }
    }

    fn asker<'a>(&'a self, address: ClientAddress, clock: &'a Clock) -> Asker<'a> {
        Asker { budget: &self.budget, address, clock }
    }

    fn issued(&self, jwt: &Jwt) -> bool {
        jwt.text("iss").is_ok_and(|issuer| self.is_issuer(issuer))
    }

    /// Spellings of one URL are one issuer; the signature, not the name, is what proves it.
    fn is_issuer(&self, issuer: &str) -> bool {
        let url = |text: &str| match text {
            // Google writes its name both ways.
            "accounts.google.com" => "https://accounts.google.com".parse::<BaseUrl>().ok(),
            _ => text.parse().ok(),
        };
        (!issuer.is_empty() && issuer == self.issuer)
            || tenants::in_issuer(&self.issuer, issuer).is_some()
            || url(issuer).is_some_and(|issuer| Some(issuer) == url(&self.issuer))
    }

    fn admit(&self, outcome: Result<Asserted, IdentityError>) -> Result<Identity, IdentityError> {
        if matches!(outcome, Ok(_) | Err(IdentityError::ProviderDown(_))) {
            self.is_down.store(outcome.is_err(), Relaxed);
        }
        let asserted = outcome?;
        let refuse = |why| IdentityError::NotAllowed(format!("provider {}: {why}", self.name));
        self.allowed.check(&asserted.profile).map_err(refuse)?;
        Ok(Identity { provider: self.name.clone(), asserted })
    }
}

impl Identity {
    pub fn subject(&self) -> &str {
        &self.asserted.profile.subject
    }

    pub fn display_name(&self) -> &str {
        let Asserted { name, profile, .. } = &self.asserted;
        name.as_ref().or(profile.emails.first()).filter(|name| !name.is_empty()).unwrap_or(&profile.subject)
    }

    /// The user's key in the directory, for `app-1.0`.
    pub fn key(&self) -> String {
        match &self.asserted.profile.tenant {
            // One subject in two tenants is two people.
            Some(tenant) => {
                user_key(&self.provider, &format!("{}.{}", tenant.to_ascii_lowercase(), self.subject()))
            }
            None => user_key(&self.provider, self.subject()),
        }
    }
}

impl IdentityError {
    pub fn refused(why: impl Into<String>) -> Self {
        Self::Refused(why.into())
    }
}

impl From<IdentityError> for ApiError {
    fn from(error: IdentityError) -> Self {
        match error {
            IdentityError::Refused(why) => http::bearer_refusal(why),
            IdentityError::NotAllowed(ref why) => {
                Self::new(StatusCode::FORBIDDEN, "not-allowed", error.to_string()).because(why)
            }
            IdentityError::TooManyRefusals => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, "rate-limited", error.to_string())
                    .at(Location::Header, "Authorization")
            }
            IdentityError::ProviderDown(cause) => {
                Self::unavailable("the identity provider does not answer; try again").because(cause)
            }
        }
    }
}
