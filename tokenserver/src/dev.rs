//! The identity provider of `eyrie dev`. It signs in anyone, with real JWTs that are then
//! verified like any other provider's. No setting turns it on.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use eyrie_shared::http::{ApiError, Location, parse_json};
use eyrie_shared::wire::ErrorBody;
use eyrie_shared::{BaseUrl, Clock, Secret, keys};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::TokenServer;
use crate::identity::{Key, KeySet, Kind, Oidc, Provider};
use crate::routes::Api;

const NAME: &str = "dev";
const ISSUER: &str = "urn:eyrie:dev";
/// What PKCS #8 puts before an Ed25519 seed (RFC 8410).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub struct DevProvider {
    signing_key: EncodingKey,
    public_key: Key,
    clock: Clock,
}

impl DevProvider {
    /// The key is derived from `secret`, so assertions outlive a restart.
    pub fn new(secret: &Secret, clock: Clock) -> Result<Self, jsonwebtoken::errors::Error> {
        let seed = keys::derive(secret, None, &[b"eyrie/v1/dev-provider"]);
        let signing_key = EncodingKey::from_ed_der(&[PKCS8_PREFIX, &seed].concat());
        let jwk = serde_json::to_value(Jwk::from_encoding_key(&signing_key, Algorithm::EdDSA)?)?;
        let public_key = Key::from_jwk(&jwk).ok_or(jsonwebtoken::errors::ErrorKind::InvalidKeyFormat)?;
        Ok(Self { signing_key, public_key, clock })
    }

    pub(crate) fn provider(&self) -> Provider {
        let keys = KeySet::fixed(vec![self.public_key.clone()], self.clock.clone());
        let oidc = Oidc {
            audiences: vec![NAME.to_owned()],
            generation_claim: Some("generation".to_owned()),
            keys,
            subject_claim: "sub".to_owned(),
            issuer_template: None,
            trust_emails: false,
            browser: None,
        };
        Provider::open_to_all(NAME, ISSUER, Kind::Oidc(oidc))
    }

    pub(crate) fn assertion(&self, subject: &str, generation: Option<i64>) -> Result<String, ApiError> {
        if subject.is_empty() {
            return Err(ApiError::bad_request("`subject` is empty").at(Location::Body, "subject"));
        }
        if generation.is_some_and(i64::is_negative) {
            return Err(ApiError::bad_request("`generation` is negative").at(Location::Body, "generation"));
        }
        let now = self.clock.seconds();
        let email = if subject.contains('@') { subject.to_owned() } else { format!("{subject}@example.com") };
        let claims = json!({
            "iss": ISSUER, "aud": NAME, "sub": subject, "iat": now, "exp": now + 86_400,
            "generation": generation, "name": subject, "email": email, "email_verified": true,
        });
        jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), &claims, &self.signing_key)
            .map_err(ApiError::internal)
    }
}

pub(crate) fn routes() -> Api {
    Api::new().routes(routes!(dev_assertion))
}

/// A proxy, or a foreign name that points at this machine, would let strangers sign in as anyone.
pub(crate) async fn refuse_strangers(request: Request, next: Next) -> Result<Response, ApiError> {
    let headers = request.headers();
    let host = headers
        .get(header::HOST)
        .and_then(|host| format!("http://{}", host.to_str().ok()?).parse::<BaseUrl>().ok());
    let is_proxied = ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip", "via"]
        .iter()
        .any(|name| headers.contains_key(*name));
    if is_proxied || !host.is_some_and(|host| host.is_confidential()) {
        let why = "`eyrie dev` signs in anyone, so it answers only at 127.0.0.1 or localhost, and through no proxy; use `eyrie serve`";
        return Err(ApiError::new(StatusCode::FORBIDDEN, "not-allowed", why).at(Location::Header, "Host"));
    }
    Ok(next.run(request).await)
}

/// Whom to sign in.
#[derive(Deserialize, ToSchema)]
struct DevUser {
    subject: String,
    generation: Option<i64>,
}

#[derive(Serialize, ToSchema)]
struct DevAssertion {
    /// A JWT that is good for a day.
    assertion: String,
}

/// Get an assertion for any name.
///
/// Only `eyrie dev` has this route.
#[utoipa::path(
    post,
    path = "/dev/assertion",
    request_body = DevUser,
    responses(
        (status = 200, description = "Send it as `Authorization: Bearer`.", body = DevAssertion),
        (status = 400, description = "The subject is missing.", body = ErrorBody),
    )
)]
async fn dev_assertion(
    State(server): State<Arc<TokenServer>>,
    body: Body,
) -> Result<Json<DevAssertion>, ApiError> {
    let body = server.limits.read_body(body).await?;
    let DevUser { subject, generation } = parse_json(&body, &server.limits)?;
    let dev = server.dev.as_ref().ok_or_else(|| ApiError::not_found("there is no such route"))?;
    Ok(Json(DevAssertion { assertion: dev.assertion(&subject, generation)? }))
}
