//! Who follows which collection.

use axum::Json;
use axum::extract::State;
use diesel::prelude::*;
use eyrie_node_core::{Connection, Error, Uid, User};
use eyrie_shared::wire::ErrorBody;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

use super::handlers::Id;
use super::operations::{Action, Change, ListSubscriptions};
use super::schema::{collections, subscriptions};
use super::{App, store};

pub(super) fn routes() -> [UtoipaMethodRouter<App>; 2] {
    [routes!(list_subscriptions), routes!(subscribe, unsubscribe)]
}

#[derive(Serialize, ToSchema)]
struct Subscriptions {
    /// Public identifiers, in the order of their publication.
    subscriptions: Vec<String>,
}

/// List the collections that the user follows.
#[utoipa::path(get, path = "/collections/subscriptions", responses((status = 200, description = "Their identifiers.", body = Subscriptions)))]
async fn list_subscriptions(State(app): State<App>, user: User) -> Result<Json<Subscriptions>, Error> {
    Ok(Json(Subscriptions { subscriptions: app.ask(&user, ListSubscriptions(user.id())).await? }))
}

/// Follow a collection.
#[utoipa::path(
    put,
    path = "/collections/subscriptions/{id}",
    params(Id),
    responses((status = 200, description = "Subscribed, or was already."), (status = 404, description = "There is none.", body = ErrorBody))
)]
async fn subscribe(State(app): State<App>, user: User, Id { id }: Id) -> Result<Json<Value>, Error> {
    let action = Action::Subscribe { limit: app.quotas.subscriptions };
    app.add(&user, Change { uid: user.id(), id, action }).await?;
    Ok(Json(json!({})))
}

/// Stop following a collection.
#[utoipa::path(
    delete,
    path = "/collections/subscriptions/{id}",
    params(Id),
    responses((status = 200, description = "Unsubscribed, or was not subscribed."), (status = 404, description = "There is none.", body = ErrorBody))
)]
async fn unsubscribe(State(app): State<App>, user: User, Id { id }: Id) -> Result<Json<Value>, Error> {
    app.ask(&user, Change { uid: user.id(), id, action: Action::Unsubscribe }).await?;
    Ok(Json(json!({})))
}

pub(super) fn of_user(conn: &mut Connection, uid: Uid) -> QueryResult<Vec<String>> {
    subscriptions::table
        .inner_join(collections::table.on(collections::seq.eq(subscriptions::collection)))
        .filter(subscriptions::uid.eq(uid))
        .order(subscriptions::collection)
        .select(collections::id)
        .load(conn)
}

pub(super) fn add(conn: &mut Connection, uid: Uid, id: &str, limit: usize) -> Result<(), Error> {
    store::lock_member(conn, uid)?;
    let seq = store::lock(conn, id)?;
    let followed: Vec<i64> = subscriptions::table
        .filter(subscriptions::uid.eq(uid))
        .select(subscriptions::collection)
        .load(conn)?;
    if followed.contains(&seq) {
        return Ok(());
    }
    if followed.len() >= limit {
        return Err(Error::over_quota(format!("a user may have at most {limit} subscriptions")));
    }
    let row = (subscriptions::collection.eq(seq), subscriptions::uid.eq(uid));
    Ok(diesel::insert_into(subscriptions::table).values(row).execute(conn).map(drop)?)
}

pub(super) fn remove(conn: &mut Connection, uid: Uid, id: &str) -> Result<(), Error> {
    let seq = store::lock(conn, id)?;
    Ok(diesel::delete(subscriptions::table.find((seq, uid))).execute(conn).map(drop)?)
}
