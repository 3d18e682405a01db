//! Tokens for `sync-1.5`, Firefox Sync. The order of the checks is part of the protocol.

mod errors;
mod key_id;
mod webhook;

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use eyrie_node_assignment::sync::{SyncRequest, SyncUser, fxa_kid};
use eyrie_node_assignment::{DirectoryError, Service, ShardClaims};
use eyrie_shared::keys::{self, HmacSha256};
use eyrie_shared::token::{self, TokenKey};
use eyrie_shared::{Secret, Uid};
use hmac::Mac;
use serde::Serialize;
use utoipa::ToSchema;

use errors::SyncError;
pub(crate) use key_id::KeyId;
pub(crate) use webhook::webhook_routes;

use crate::identity::{IdentityError, Mozilla};
use crate::node_keys::NodeKeys;
use crate::request::{NEWEST_VERSION, TokenRequest, authorization};
use crate::{NewUsers, TokenServer, TokenServerSettings};

pub(crate) struct SyncKeys {
    token: TokenKey,
    own_nodes: NodeKeys,
    metrics: HmacSha256,
}

/// The credentials for one user on one of Mozilla's storage servers.
#[derive(Serialize, ToSchema)]
pub(crate) struct SyncToken {
    id: String,
    key: String,
    #[schema(value_type = i64)]
    uid: Uid,
    api_endpoint: String,
    duration: u32,
    hashed_fxa_uid: String,
    hashalg: &'static str,
    node_type: String,
}

#[derive(Serialize)]
struct SyncClaims<'a> {
    node: &'a str,
    fxa_kid: String,
    fxa_uid: &'a str,
    hashed_device_id: String,
    hashed_fxa_uid: &'a str,
    expires: i64,
    uid: Uid,
    /// Storage servers refuse any value but `rust` and `python`.
    tokenserver_origin: &'static str,
    salt: &'a str,
    #[serde(flatten)]
    for_own_node: Option<GateClaims>,
}

/// What one of Eyrie's own nodes checks besides.
#[derive(Serialize)]
struct GateClaims {
    epoch: i64,
    issued_at: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    shard: Option<String>,
    mark: i64,
    account: i64,
    arrival: i64,
}

pub(crate) async fn issue(
    server: &TokenServer,
    keys: &SyncKeys,
    request: &TokenRequest<'_>,
) -> Result<Json<SyncToken>, SyncError> {
    let provider = request.parameter("provider").ok().flatten();
    let (identity, mozilla) = server
        .providers
        .verify_mozilla(bearer(request.headers)?, provider.as_deref(), request.caller)
        .await?;
    let email = email(identity.subject(), mozilla)?;
    let KeyId { keys_changed_at, client_state } = KeyId::of(request.headers)?;
    if request.application != "sync" {
        return Err(SyncError::Application);
    }
    if !matches!(request.version, "1.5" | NEWEST_VERSION) {
        return Err(SyncError::Version(request.version.to_owned()));
    }
    let wanted = Arc::new(SyncRequest {
        email,
        generation: identity.asserted.generation.filter(|&generation| generation != 0),
        keys_changed_at: Some(keys_changed_at).filter(|&keys| keys != 0),
        client_state,
        allow_new_user: server.settings.allow_new_users == NewUsers::All,
        allow_first_user: server.settings.allow_new_users == NewUsers::First,
        issued_at: identity.asserted.issued_at,
    });
    let user = server.directory.sync.find_or_place(&wanted).await.map_err(|error| match error {
        DirectoryError::NewUsersDisabled => SyncError::Unadmitted(wanted.email.clone()),
        other => other.into(),
    })?;
    let duration = request.duration(server.settings.token_duration.get()).map_err(|_| SyncError::Query)?;
    let update = server.directory.sync.accept(&wanted, user);
    let user = match server.settings.sync_update_timeout {
        Some(seconds) => tokio::time::timeout(Duration::from_secs(seconds.get().into()), update)
            .await
            .map_err(|_| SyncError::Elapsed)?,
        None => update.await,
    };
    keys.mint(server, identity.subject(), &user?, duration).await.map(Json)
}

impl SyncKeys {
    pub fn new(sync_secret: &Secret, settings: &TokenServerSettings) -> Self {
        let metrics = match &settings.sync_metrics_secret {
            Some(secret) => keys::hmac(secret.expose().as_bytes()),
            None => keys::hmac(&keys::derive(sync_secret, None, &[b"eyrie/v1/sync-metrics"])),
        };
        Self { token: TokenKey::new(sync_secret.clone()), own_nodes: NodeKeys::new(Service::Sync), metrics }
    }

    async fn mint(
        &self,
        server: &TokenServer,
        fxa_uid: &str,
        user: &SyncUser,
        duration: u32,
    ) -> Result<SyncToken, SyncError> {
        let (hashed_fxa_uid, salt) = (self.metrics_id(fxa_uid), token::fresh_salt());
        let own_key =
            user.on_own_node.then(|| self.own_nodes.of(&server.directory, &user.node).ok()?).flatten();
        let mut for_own_node = None;
        if let Some(key) = &own_key {
            let ShardClaims { id: shard, mark } =
                server.directory.nodes.shard_for_token(key.url.as_str()).await?;
            for_own_node = Some(GateClaims {
                epoch: user.epoch,
                issued_at: server.clock.millis(),
                shard,
                mark,
                account: user.account,
                arrival: user.arrival,
            });
        }
        let claims = SyncClaims {
            for_own_node,
            node: &user.node,
            fxa_kid: fxa_kid(user.keys_changed_at.unwrap_or(user.generation), &user.client_state),
            fxa_uid,
            hashed_device_id: self.metrics_id(&format!("{hashed_fxa_uid}none")),
            hashed_fxa_uid: &hashed_fxa_uid,
            expires: server.clock.seconds() + i64::from(duration),
            uid: user.uid,
            tokenserver_origin: "rust",
            salt: &salt,
        };
        let credentials = own_key.as_ref().map_or(&self.token, |key| &key.signer).issue(&claims, &salt)?;
        Ok(SyncToken {
            id: credentials.id,
            key: credentials.key.expose().to_owned(),
            uid: user.uid,
            api_endpoint: Service::Sync.api_endpoint(&user.node, user.uid),
            duration,
            hashed_fxa_uid,
            hashalg: "sha256",
            node_type: server.settings.sync_node_type.clone(),
        })
    }

    fn metrics_id(&self, text: &str) -> String {
        hex::encode(&self.metrics.clone().chain_update(text).finalize().into_bytes()[..16])
    }
}

fn bearer(headers: &axum::http::HeaderMap) -> Result<&str, SyncError> {
    let (scheme, token) = authorization(headers).ok_or(SyncError::NoAuthorization)?;
    if scheme.eq_ignore_ascii_case("bearer") { Ok(token) } else { Err(SyncError::Scheme) }
}

/// The account's `users.email`. Real ids are hex; this refuses what the column could not hold.
fn email(fxa_uid: &str, mozilla: &Mozilla) -> Result<String, IdentityError> {
    let email = format!("{fxa_uid}@{}", mozilla.email_domain);
    if !eyrie_migrations::directory::fits_email_column(&email) {
        return Err(IdentityError::refused("the account's id is too long, or not ASCII"));
    }
    Ok(email)
}
