use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use eyrie_node_core::{Error, Location, User};
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

use super::App;
use super::store::{self, Index, Set};
use crate::conditions::{ConditionHeaders, Conditions};
use crate::merge_patch;

const MAX_NAME_BYTES: usize = 128;

pub(super) fn routes() -> [UtoipaMethodRouter<App>; 2] {
    [routes!(list_sets), routes!(read_set, put_set, patch_set, delete_set)]
}

/// A user's preference sets.
#[derive(Serialize, ToSchema)]
struct SetList {
    /// In the order of their names' bytes.
    sets: Vec<SetSummary>,
}

#[derive(Serialize, ToSchema)]
struct SetSummary {
    name: String,
    /// As in the `ETag` header, with its quotes.
    etag: String,
}

/// List the user's preference sets.
#[utoipa::path(get, path = "/preferences", responses((status = 200, description = "Names and ETags.", body = SetList)))]
async fn list_sets(State(App { node, .. }): State<App>, user: User) -> Result<Json<SetList>, Error> {
    let sets = store::list(&node, &user).await?.into_iter();
    Ok(Json(SetList { sets: sets.map(|(name, etag)| SetSummary { name, etag: quoted(&etag) }).collect() }))
}

/// Read a set.
#[utoipa::path(
    get,
    path = "/preferences/{name}",
    params(SetPath, ConditionHeaders),
    responses(
        (status = 200, description = "The set, with its `ETag`.", body = Object),
        (status = 304, description = "`If-None-Match` names the current ETag."),
        (status = 404, description = "There is no such set.", body = ErrorBody),
    )
)]
async fn read_set(
    State(App { node, .. }): State<App>,
    user: User,
    target: Target,
) -> Result<Response, Error> {
    let Target { name, conditions } = target;
    let set = store::read(&node, &user, name).await?.ok_or_else(no_such_set)?;
    if conditions.is_fresh(Some(&set.etag))? {
        return Ok((StatusCode::NOT_MODIFIED, [(header::ETAG, quoted(&set.etag))]).into_response());
    }
    Ok(reply(set.etag, set.value))
}

/// Create or replace a set.
#[utoipa::path(
    put,
    path = "/preferences/{name}",
    params(SetPath, ConditionHeaders),
    request_body(content = Object, description = "Any JSON object."),
    responses(
        (status = 200, description = "The set, with its `ETag`.", body = Object),
        (status = 400, description = "The body is no JSON object, or the name is too long.", body = ErrorBody),
        (status = 412, description = "A condition does not hold.", body = ErrorBody),
        (status = 413, description = "The body is too large, or the user is over quota.", body = ErrorBody),
    )
)]
async fn put_set(
    State(App { node, quotas }): State<App>,
    user: User,
    target: Target,
    body: Bytes,
) -> Result<Response, Error> {
    let (uid, Target { name, conditions }) = (user.id(), target);
    let set = Set::new(name, node.parse_json::<&RawValue>(&body)?.get().to_owned());
    let saved = reply(set.etag.clone(), set.value.clone());
    let put = move |conn: &mut _| {
        let index = Index::load(conn, uid)?;
        conditions.check_write(index.etag(&set.name))?;
        index.save(conn, uid, &set, &quotas)
    };
    node.write(&user, put).await?;
    Ok(saved)
}

/// Change a part of a set.
#[utoipa::path(
    patch,
    path = "/preferences/{name}",
    params(SetPath, ConditionHeaders),
    request_body(content = Object, content_type = "application/merge-patch+json", description = "A JSON merge patch (RFC 7396)."),
    responses(
        (status = 200, description = "The whole set afterwards, with its `ETag`.", body = Object),
        (status = 404, description = "There is no such set.", body = ErrorBody),
        (status = 412, description = "A condition does not hold.", body = ErrorBody),
        (status = 413, description = "The body is too large, or the user is over quota.", body = ErrorBody),
    )
)]
async fn patch_set(
    State(App { node, quotas }): State<App>,
    user: User,
    target: Target,
    body: Bytes,
) -> Result<Response, Error> {
    let (uid, Target { name, conditions }) = (user.id(), target);
    let patch = node.parse_json::<&RawValue>(&body)?.get().to_owned();
    let change = move |conn: &mut _| {
        let old = store::find(conn, uid, &name)?.ok_or_else(no_such_set)?;
        conditions.check_write(Some(&old.etag))?;
        let set = Set::new(old.name, merge_patch::apply(&old.value, &patch)?);
        Index::load(conn, uid)?.save(conn, uid, &set, &quotas)?;
        Ok(set)
    };
    let set = node.write(&user, change).await?;
    Ok(reply(set.etag, set.value))
}

/// Delete a set.
#[utoipa::path(
    delete,
    path = "/preferences/{name}",
    params(SetPath, ConditionHeaders),
    responses(
        (status = 204, description = "Deleted."),
        (status = 404, description = "There is no such set.", body = ErrorBody),
        (status = 412, description = "A condition does not hold.", body = ErrorBody),
    )
)]
async fn delete_set(
    State(App { node, .. }): State<App>,
    user: User,
    target: Target,
) -> Result<StatusCode, Error> {
    let (uid, Target { name, conditions }) = (user.id(), target);
    let delete = move |conn: &mut _| {
        conditions.check_write(Some(Index::load(conn, uid)?.etag(&name).ok_or_else(no_such_set)?))?;
        Ok(store::remove(conn, uid, &name)?)
    };
    node.write(&user, delete).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The set that a request is about, and on what conditions.
struct Target {
    name: String,
    conditions: Conditions,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct SetPath {
    /// Any text of up to 128 bytes, percent-encoded. Case matters.
    name: String,
}

impl<S: Send + Sync> FromRequestParts<S> for Target {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Error> {
        let Path(SetPath { name }) = Path::from_request_parts(parts, state).await?;
        if name.len() > MAX_NAME_BYTES {
            let error = Error::bad_request(format!("a set's name has at most {MAX_NAME_BYTES} bytes"));
            return Err(error.at(Location::Url, "name"));
        }
        Ok(Self { name, conditions: Conditions::of("set", &parts.headers)? })
    }
}

fn reply(etag: String, value: String) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], [(header::ETAG, quoted(&etag))], value).into_response()
}

fn quoted(etag: &str) -> String {
    format!("\"{etag}\"")
}

fn no_such_set() -> Error {
    Error::not_found("there is no preference set of that name")
}
