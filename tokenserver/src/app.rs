//! Tokens for `app-1.0`, Eyrie's own nodes.

use axum::Json;
use axum::http::StatusCode;
use eyrie_node_assignment::{Admission, DevicePolicy, Fate, Service, ShardClaims, SignIn};
use eyrie_shared::Uid;
use eyrie_shared::http::{ApiError, Location};
use eyrie_shared::token::{self, Claims};
use serde::Serialize;
use utoipa::ToSchema;

use crate::identity::{Identity, IdentityError};
use crate::request::{NEWEST_VERSION, Repeated, TokenRequest, authorization};
use crate::{NewUsers, TokenServer};

const MAX_DEVICE_BYTES: usize = 128;

/// The credentials for one user on one node.
#[derive(Serialize, ToSchema)]
pub(crate) struct Token {
    /// The Hawk id.
    pub id: String,
    /// The Hawk key. Use its text as it is; do not decode it.
    pub key: String,
    /// The same as `key`.
    pub secret: String,
    #[schema(value_type = i64)]
    pub uid: Uid,
    /// The token's life, in seconds.
    pub duration: u32,
    /// Always `sha256`.
    pub hashalg: &'static str,
    /// Where the user's routes start.
    pub api_endpoint: String,
    /// Opaque. It is the same for each account that one person has had.
    pub identity: String,
    /// With `previous_uid`, if that account no longer exists: `deleted`, or `lost` if the server has gone back to before it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub previous_account: Option<&'static str>,
}

pub(crate) async fn issue(server: &TokenServer, request: &TokenRequest<'_>) -> Result<Json<Token>, ApiError> {
    let identity = identify(server, request).await?;
    let unsupported = |name, description| {
        ApiError::new(StatusCode::NOT_FOUND, "not-found", description).at(Location::Url, name)
    };
    if request.application != "app" {
        return Err(unsupported("application", "Unsupported application"));
    }
    if !matches!(request.version, "1.0" | NEWEST_VERSION) {
        return Err(unsupported("version", "Unsupported application version"));
    }
    let duration = request.duration(server.settings.token_duration.get())?;
    let device = request
        .headers
        .get("x-device-id")
        .map(|device| device_id(device.as_bytes(), Location::Header, "X-Device-ID"));
    let device = device.transpose()?;
    let previous_uid = request.parameter("previous_uid")?.map(|uid| uid.parse::<Uid>()).transpose();
    let previous_uid = previous_uid.map_err(|_| {
        ApiError::bad_request("`previous_uid` must be a uid").at(Location::Url, "previous_uid")
    })?;
    let admission = server
        .admit(
            &identity,
            device.clone(),
            server.device_policy(
                request.parameter("renew")?.is_some_and(|flag| matches!(&*flag, "1" | "true")),
            ),
        )
        .await?;
    let mut token = server.mint(admission, device, duration).await?;
    if let Some(uid) = previous_uid {
        token.previous_account = server.directory.users.fate(uid).await?.map(|fate| match fate {
            Fate::Deleted => "deleted",
            Fate::Lost => "lost",
        });
    }
    Ok(Json(token))
}

async fn identify(server: &TokenServer, request: &TokenRequest<'_>) -> Result<Identity, ApiError> {
    let missing =
        || IdentityError::refused("send the provider's assertion as `Authorization: Bearer <assertion>`");
    let (scheme, assertion) = authorization(request.headers).ok_or_else(missing)?;
    let identity = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => {
            server
                .providers
                .verify_bearer(assertion.trim(), request.parameter("provider")?.as_deref(), request.caller)
                .await
        }
        "browser-id" | "browserid" => server.providers.verify_browserid(assertion.trim()).await,
        _ => Err(missing()),
    };
    Ok(identity?)
}

/// Checks a device's name, which goes into tokens and the directory.
pub(crate) fn device_id(name: &[u8], location: Location, field: &'static str) -> Result<String, ApiError> {
    let printable = name.iter().all(|byte| matches!(byte, b' '..=b'~'));
    if !printable || !(1..=MAX_DEVICE_BYTES).contains(&name.len()) {
        let description = format!("{field} must be 1 to {MAX_DEVICE_BYTES} printable ASCII characters");
        return Err(ApiError::bad_request(description).at(location, field));
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

impl TokenServer {
    pub(crate) fn device_policy(&self, renewal: bool) -> DevicePolicy {
        match (self.settings.one_device, renewal) {
            (false, _) => DevicePolicy::Shared,
            (true, false) => DevicePolicy::EvictOthers,
            (true, true) => DevicePolicy::KeepIfHeld,
        }
    }

    /// Finds or places the user.
    pub(crate) async fn admit(
        &self,
        identity: &Identity,
        device: Option<String>,
        device_policy: DevicePolicy,
    ) -> Result<Admission, ApiError> {
        let sign_in = SignIn {
            key: identity.key(),
            generation: identity.asserted.generation,
            generation_is_optional: self
                .providers
                .mozilla()
                .any(|(provider, _)| provider.name == identity.provider),
            issued_at: identity.asserted.issued_at,
            device,
            allow_new_user: self.settings.allow_new_users == NewUsers::All,
            allow_first_user: self.settings.allow_new_users == NewUsers::First,
            device_policy,
        };
        Ok(self.directory.login.sign_in(sign_in).await?)
    }

    pub(crate) async fn mint(
        &self,
        admission: Admission,
        device: Option<String>,
        duration: u32,
    ) -> Result<Token, ApiError> {
        let Admission { uid, node, epoch, account, arrival, identity } = admission;
        let unusable = |error| {
            ApiError::unavailable("the user's node has no usable address")
                .because(format!("uid {uid}: {error}"))
        };
        let key = self.app_keys.of(&self.directory, &node).map_err(unusable)?;
        let key = key.ok_or_else(|| ApiError::not_found("app-1.0 is off"))?;
        let url = &key.url;
        let ShardClaims { id: shard, mark } = self.directory.nodes.shard_for_token(url.as_str()).await?;
        let issued_at = self.clock.millis();
        let expires = issued_at / 1000 + i64::from(duration);
        let claims = Claims {
            uid,
            node,
            expires,
            salt: token::fresh_salt(),
            epoch,
            issued_at,
            device,
            shard,
            mark,
            account,
            arrival,
        };
        let credentials = key.signer.issue(&claims, &claims.salt).map_err(ApiError::internal)?;
        Ok(Token {
            id: credentials.id,
            key: credentials.key.expose().to_owned(),
            secret: credentials.key.expose().to_owned(),
            uid,
            duration,
            hashalg: "sha256",
            api_endpoint: Service::App.api_endpoint(url.as_str(), uid),
            identity,
            previous_account: None,
        })
    }
}

impl From<Repeated> for ApiError {
    fn from(Repeated(name): Repeated) -> Self {
        Self::bad_request(format!("`{name}` is given twice")).at(Location::Url, name)
    }
}
