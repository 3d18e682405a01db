//! Sign-in from a browser, for each kind of provider that has it.

use eyrie_shared::Clock;
use eyrie_shared::http::ClientAddress;
use url::Url;

use super::oauth::Attempt;
use super::{Identity, IdentityError, Kind, Oidc, Provider, Providers};

impl Providers {
    /// The providers that get a sign-in button.
    pub(crate) fn in_browser(&self) -> impl Iterator<Item = &Provider> {
        let has_flow = |provider: &&Provider| {
            matches!(
                provider.kind,
                Kind::Oidc(Oidc { browser: Some(_), .. }) | Kind::GitHub(_) | Kind::Facebook(_)
            )
        };
        self.all.iter().filter(has_flow)
    }
}

impl Provider {
    /// Where to send the browser.
    pub(crate) async fn authorization(&self, attempt: &Attempt, now: i64) -> Result<Url, IdentityError> {
        match &self.kind {
            Kind::Oidc(Oidc { browser: Some(browser), .. }) => browser.authorization(attempt, now).await,
            Kind::GitHub(github) => Ok(github.client.authorization(github.authorize_url.clone(), attempt)),
            Kind::Facebook(facebook) => {
                Ok(facebook.client.authorization(facebook.authorize_url.clone(), attempt))
            }
            _ => Err(no_browser_flow()),
        }
    }

    /// Who came back with `code`. Each provider has its own callback, so no code goes to another.
    pub(crate) async fn redeem(
        &self,
        code: &str,
        attempt: &Attempt,
        caller: ClientAddress,
        clock: &Clock,
    ) -> Result<Identity, IdentityError> {
        let now = clock.seconds();
        let redeem = async {
            match &self.kind {
                Kind::Oidc(oidc @ Oidc { browser: Some(browser), .. }) => {
                    oidc.redeem(browser, code, attempt, |jwt| self.issued(jwt), now).await
                }
                Kind::GitHub(github) => github.redeem(code, attempt).await,
                Kind::Facebook(facebook) => facebook.redeem(code, attempt, now).await,
                _ => Err(no_browser_flow()),
            }
        };
        // A code is good for one attempt only, so that is what the verdict is remembered for.
        self.admit(self.asker(caller, clock).ask(&format!("{} {code}", attempt.state), redeem).await)
    }
}

fn no_browser_flow() -> IdentityError {
    IdentityError::refused("this provider has no sign-in from a browser")
}
