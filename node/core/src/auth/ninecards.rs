//! NineCards' own signature: an HMAC of the request's URL.
//!
//! It covers neither the method, the body nor the time, so whoever sees one request can repeat it,
//! or send another to the same URL, for as long as the token lasts. That is why it is off by
//! default, and opens only the routes that NineCards has.

use axum::http::{HeaderMap, Uri};
use eyrie_shared::http::ApiError;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha512;

use super::tokens::Token;
use super::verifier::{invalid, spellings};
use super::{User, Verifier};

pub(super) const SESSION_HEADER: &str = "x-session-token";

impl Verifier {
    /// The session token is one of our tokens, and the API key is its secret, so nothing is stored.
    pub(super) async fn check_ninecards(&self, headers: &HeaderMap, uri: &Uri) -> Result<User, ApiError> {
        let header = |name: &str| {
            headers
                .get(name)
                .and_then(|value| value.to_str().ok())
                .ok_or_else(|| invalid(format!("the {name} header is missing")))
        };
        let Token { claims, hawk_key: key } = &*self.open_token(header(SESSION_HEADER)?)?;
        let shown = hex::decode(header("x-auth-token")?).map_err(|_| invalid("X-Auth-Token is not hex"))?;
        let (origin, signer) = (
            self.url.origin(),
            Hmac::<Sha512>::new_from_slice(key.expose().as_bytes()).map_err(ApiError::internal)?,
        );
        let signs = |resource: &str| {
            signer.clone().chain_update(&origin).chain_update(resource).verify_slice(&shown).is_ok()
        };
        let wrong = || {
            invalid(format!("X-Auth-Token is not the HMAC-SHA512 of this request's URL under {}", self.url))
        };
        let (_, resource) =
            spellings(&self.url, uri).find(|(_, resource)| signs(resource)).ok_or_else(wrong)?;
        if claims.device.as_deref() != Some(header("x-android-id")?) {
            return Err(invalid("the session token is for another device"));
        }
        self.check_claims(claims, &resource)?;
        let user = User::new(claims, self.check_shard(claims).await?, None, None);
        self.rate.check(&user.id()).map(|()| user)
    }
}
