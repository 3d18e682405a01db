//! `kind = "mozilla"`: OAuth access tokens of Mozilla accounts, and that service's account events.

use serde_json::{Map, Value, json};
use url::Url;

use super::budget::Asker;
use super::jwt::{self, LEEWAY_SECONDS};
use super::key_set::Unverified;
use super::remote::Remote;
use super::{Asserted, IdentityError, Jwt, KeySet, Profile};

pub(super) const SYNC_SCOPE: &str = "https://identity.mozilla.com/apps/oldsync";

pub(crate) struct Mozilla {
    pub email_domain: String,
    pub webhook: Option<Webhook>,
    pub(super) scope: String,
    pub(super) keys: KeySet,
    pub(super) remote: Remote,
    pub(super) verify_url: Url,
}

pub(crate) struct Webhook {
    pub(super) client_id: Option<String>,
    pub(super) issuer: Option<String>,
    /// Events are verified and logged, and change nothing.
    pub dry_run: bool,
}

impl Mozilla {
    /// Checks a JWT here if there is a key for it, and asks the provider about anything else.
    /// `jwt` is the parsed `token`, if that is one.
    pub(super) async fn verify(
        &self,
        token: &str,
        jwt: Option<Jwt<'_>>,
        asker: Asker<'_>,
    ) -> Result<Asserted, IdentityError> {
        let Some(jwt) = jwt else { return asker.ask(token, self.verify_remotely(token)).await };
        if jwt.header.alg != "RS256" {
            return Err(IdentityError::refused("the token's `alg` is not RS256"));
        }
        match self.keys.verify(jwt.header.kid.as_deref(), |key| key.verifies(&jwt)).await {
            Ok(()) => {}
            Err(Unverified::NoUsableKey | Unverified::Unreachable(_)) => {
                return asker.ask(token, self.verify_remotely(token)).await;
            }
            Err(forged) => return Err(forged.into()),
        }
        let kind = jwt.header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
        if !matches!(&*kind, "at+jwt" | "application/at+jwt") {
            return Err(IdentityError::refused("the token's `typ` is not at+jwt"));
        }
        jwt.check_times(asker.clock.seconds(), LEEWAY_SECONDS)?;
        self.check_scopes(jwt.text("scope")?.split([' ', ',']))?;
        Ok(Asserted {
            profile: Profile::of(jwt.text("sub")?),
            generation: jwt.generation("fxa-generation")?,
            issued_at: Some(jwt.claims.get("iat").and_then(Value::as_f64).unwrap_or(0.0) as i64),
            ..Asserted::default()
        })
    }

    /// Checks a Security Event Token, and gives its subject and its events.
    pub async fn verify_event(
        &self,
        token: &str,
        now: i64,
    ) -> Result<(String, Map<String, Value>), IdentityError> {
        let expected =
            self.webhook.as_ref().and_then(|webhook| webhook.client_id.as_ref().zip(webhook.issuer.as_ref()));
        let Some((client_id, issuer)) = expected.filter(|_| self.keys.is_pinned()) else {
            return Err(IdentityError::refused(
                "the webhook needs pinned keys, `webhook_client_id` and `webhook_issuer`",
            ));
        };
        let mut jwt = Jwt::parse(token)
            .filter(|jwt| jwt.header.alg == "RS256")
            .ok_or_else(|| IdentityError::refused("the event is no RS256 JWT"))?;
        self.keys.verify(jwt.header.kid.as_deref(), |key| key.verifies(&jwt)).await?;
        if jwt.text("iss")? != issuer {
            return Err(IdentityError::refused("the event's `iss` is not `webhook_issuer`"));
        }
        jwt.check_audience(std::slice::from_ref(client_id))?;
        // An event need not expire.
        if jwt.claims.contains_key("exp") {
            jwt.check_times(now, LEEWAY_SECONDS)?;
        }
        let subject = jwt.text("sub")?.to_owned();
        match jwt.claims.remove("events") {
            Some(Value::Object(events)) => Ok((subject, events)),
            Some(_) => Ok((subject, Map::new())),
            None => Err(IdentityError::refused("the event lacks `events`")),
        }
    }

    async fn verify_remotely(&self, token: &str) -> Result<Asserted, IdentityError> {
        let request = self.remote.http.post(self.verify_url.clone()).json(&json!({"token": token}));
        let reply = self.remote.send(request).await.map_err(IdentityError::ProviderDown)?;
        let user = reply.body["user"].as_str().filter(|user| !user.is_empty() && reply.status.is_success());
        let user = user.ok_or_else(|| {
            IdentityError::refused(format!("the provider does not vouch for the token ({})", reply.status))
        })?;
        self.check_scopes(reply.body["scope"].as_array().into_iter().flatten().filter_map(Value::as_str))?;
        Ok(Asserted {
            profile: Profile::of(user),
            generation: jwt::generation(&reply.body["generation"], "generation")?,
            ..Asserted::default()
        })
    }

    /// A scope that is a URL grants those below it too.
    fn check_scopes<'a>(&self, mut granted: impl Iterator<Item = &'a str>) -> Result<(), IdentityError> {
        let grants = |scope: &str| match self.scope.strip_prefix(scope) {
            Some(rest) => rest.is_empty() || (scope.starts_with("https://") && rest.starts_with('/')),
            None => false,
        };
        if granted.any(grants) {
            Ok(())
        } else {
            Err(IdentityError::refused(format!("the token lacks the scope {}", self.scope)))
        }
    }
}
