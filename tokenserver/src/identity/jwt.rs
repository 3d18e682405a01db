//! A JWT's parts, and the checks on its claims.
//!
//! The claim checks of `jsonwebtoken` are not used: they read the machine's clock, and pass most claims
//! that are absent.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::IdentityError;

/// How far a provider's clock may be from ours.
pub(super) const LEEWAY_SECONDS: i64 = 60;

/// Registered values of `typ` for JWTs that sign nobody in.
const OTHER_PURPOSES: [&str; 6] = [
    "logout+jwt",
    "secevent+jwt",
    "dpop+jwt",
    "oauth-authz-req+jwt",
    "token-introspection+jwt",
    "client-authentication+jwt",
];

/// A JWT whose signature is not yet checked.
pub(crate) struct Jwt<'a> {
    pub header: Header,
    pub claims: Map<String, Value>,
    pub signed_text: &'a str,
    pub signature: &'a str,
}

#[derive(Deserialize)]
pub(crate) struct Header {
    pub alg: String,
    pub kid: Option<String>,
    pub typ: Option<String>,
    /// Extensions that a verifier must understand. We understand none.
    pub crit: Option<Value>,
}

impl<'a> Jwt<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (signed_text, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed_text.split_once('.')?;
        Some(Self { header: decode(header)?, claims: decode(claims)?, signed_text, signature })
    }

    /// A claim that must be there, as text that is not empty.
    pub fn text(&self, name: &str) -> Result<&str, IdentityError> {
        let text = self.claims.get(name).and_then(Value::as_str).filter(|text| !text.is_empty());
        text.ok_or_else(|| lacks(name))
    }

    pub fn generation(&self, name: &str) -> Result<Option<i64>, IdentityError> {
        generation(self.claims.get(name).unwrap_or(&Value::Null), name)
    }

    pub fn check_audience(&self, accepted: &[String]) -> Result<(), IdentityError> {
        // Cognito's access tokens name their client, and no audience.
        let client = self
            .claims
            .get("client_id")
            .filter(|_| self.text("token_use").is_ok_and(|kind| kind == "access"));
        let audience = self.claims.get("aud").or(client).ok_or_else(|| lacks("aud"))?;
        let listed = audience.as_array().map_or(std::slice::from_ref(audience), Vec::as_slice);
        if listed.iter().any(|audience| accepted.iter().any(|ours| audience == ours)) {
            Ok(())
        } else {
            Err(IdentityError::refused("the assertion's `aud` is none of the provider's `audiences`"))
        }
    }

    /// A provider signs more than sign-ins with one key, such as the notice that someone has signed out.
    pub fn check_purpose(&self) -> Result<(), IdentityError> {
        let kind = self.header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
        let kind = kind.trim_start_matches("application/");
        // A logout token need not have a `typ`, but it has `events`. Keycloak tells its kinds apart by a claim.
        let is_other = OTHER_PURPOSES.contains(&kind)
            || self.claims.contains_key("events")
            || self.text("typ").is_ok_and(|kind| matches!(kind, "Logout" | "Refresh" | "Offline"));
        if is_other {
            return Err(IdentityError::refused(
                "the JWT's `typ` or `events` shows that it is no ID token and no access token",
            ));
        }
        Ok(())
    }

    /// Requires `exp`, and checks `nbf` and `iat` if they are there. All are in the unit of `now`.
    pub fn check_times(&self, now: i64, leeway: i64) -> Result<(), IdentityError> {
        let time =
            |name| self.claims.get(name).map(|time| time.as_f64().ok_or_else(|| lacks(name))).transpose();
        if time("exp")?.ok_or_else(|| lacks("exp"))? < (now - leeway) as f64 {
            return Err(IdentityError::refused("the assertion has expired"));
        }
        if [time("nbf")?, time("iat")?].into_iter().flatten().any(|start| start > (now + leeway) as f64) {
            return Err(IdentityError::refused("the assertion is not valid yet; check the clocks"));
        }
        Ok(())
    }
}

/// A generation is absent, null or a whole number that the directory can hold.
pub(super) fn generation(value: &Value, name: &str) -> Result<Option<i64>, IdentityError> {
    if value.is_null() {
        return Ok(None);
    }
    let number = value.as_i64().filter(|number| *number >= 0);
    number
        .map(Some)
        .ok_or_else(|| IdentityError::refused(format!("`{name}` is not a whole number from 0 to 2^63 - 1")))
}

fn decode<T: DeserializeOwned>(segment: &str) -> Option<T> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(segment).ok()?).ok()
}

fn lacks(claim: &str) -> IdentityError {
    IdentityError::refused(format!("the assertion lacks a valid `{claim}`"))
}
