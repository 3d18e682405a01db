//! Installations: a user's devices, and their push tokens. They never leave the user's shard.

mod store;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use store::Installation;
pub(super) use store::push_tokens;

use eyrie_app_common::{Quotas, Started, describe_export, mount};
use eyrie_node_core::{Context, Error, Extension, Location, Setup, User, UserTable};

const MAX_PUSH_TOKEN_BYTES: usize = 4096;

pub struct Devices {
    pub quotas: Quotas,
}

#[derive(Clone)]
struct App {
    node: Context,
    quotas: Quotas,
}

impl Extension for Devices {
    fn name(&self) -> &'static str {
        "devices"
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("installations")]
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let app = App { node: setup.context(), quotas: self.quotas };
        mount(setup, &app, [routes!(register_device, list_devices), routes!(remove_device)]);
        setup.export(|conn, uid| Ok(Installations { installations: store::all(conn, uid)? }));
        describe_export::<Installations>(setup);
        Ok(())
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Registration {
    /// The device's push token. Left out, the device gets no pushes.
    device_token: Option<String>,
}

/// Register the token's device, or change its push token.
#[utoipa::path(
    put,
    path = "/installations",
    request_body = Registration,
    responses(
        (status = 200, description = "The device.", body = Installation),
        (status = 400, description = "The token names no device.", body = ErrorBody),
    )
)]
async fn register_device(
    State(App { node, quotas }): State<App>,
    user: User,
    body: Bytes,
) -> Result<Json<Installation>, Error> {
    let nameless = || {
        Error::bad_request("the token names no device; ask for it with `X-Device-ID`")
            .at(Location::Header, "Authorization")
    };
    let android_id =
        user.device().filter(|device| (1..=128).contains(&device.len())).ok_or_else(nameless)?.to_owned();
    let Registration { device_token } = node.parse_json(if body.is_empty() { b"{}" } else { &body })?;
    if device_token.as_ref().is_some_and(|token| token.len() > MAX_PUSH_TOKEN_BYTES) {
        let error = Error::bad_request(format!("`deviceToken` has at most {MAX_PUSH_TOKEN_BYTES} bytes"));
        return Err(error.at(Location::Body, "deviceToken"));
    }
    let installation =
        Installation { android_id, device_token: device_token.filter(|token| !token.is_empty()) };
    let (uid, limit, stored) = (user.id(), quotas.devices, installation.clone());
    node.write(&user, move |conn| stored.register(conn, uid, limit)).await?;
    Ok(Json(installation))
}

#[derive(Serialize, ToSchema)]
struct Installations {
    installations: Vec<Installation>,
}

/// List the user's devices.
#[utoipa::path(get, path = "/installations", responses((status = 200, description = "The devices.", body = Installations)))]
async fn list_devices(State(App { node, .. }): State<App>, user: User) -> Result<Json<Installations>, Error> {
    let uid = user.id();
    let installations = node.read(&user, move |conn| Ok(store::all(conn, uid)?)).await?;
    Ok(Json(Installations { installations }))
}

/// Remove a device, and end the tokens that it has.
#[utoipa::path(
    delete,
    path = "/installations/{device}",
    params(("device" = String, Path, description = "Its `androidId`, percent-encoded.")),
    responses((status = 200, description = "Removed."), (status = 404, description = "It was not registered. Its tokens are ended all the same.", body = ErrorBody))
)]
async fn remove_device(
    State(App { node, .. }): State<App>,
    user: User,
    path: Result<Path<(String, String)>, PathRejection>,
) -> Result<Json<Value>, Error> {
    let (Path((_, device)), uid) = (path?, user.id());
    // Its tokens end even if it is not registered: a lost phone may never have been.
    let name = device.clone();
    let was_registered =
        node.sign_out_device(&user, &device, move |conn| Ok(store::remove(conn, uid, &name)?)).await?;
    if was_registered { Ok(Json(json!({}))) } else { Err(Error::not_found("there is no such device")) }
}
