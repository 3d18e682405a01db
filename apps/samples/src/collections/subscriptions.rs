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
    let uid = user.id();
    Ok(Json(Subscriptions { subscriptions: app.read(&user, move |conn| Ok(of_user(conn, uid)?)).await? }))
}

/// Follow a collection.
#[utoipa::path(
    put,
    path = "/collections/subscriptions/{id}",
    params(Id),
    responses((status = 200, description = "Subscribed, or was already."), (status = 404, description = "There is none.", body = ErrorBody))
)]
async fn subscribe(State(app): State<App>, user: User, Id { id }: Id) -> Result<Json<Value>, Error> {
    let (uid, limit) = (user.id(), app.quotas.subscriptions);
    // Gives the collection, if the subscription is new.
    let add = move |conn: &mut Connection| {
        let seq = store::lock(conn, &id)?;
        let followed: Vec<i64> = subscriptions::table
            .filter(subscriptions::uid.eq(uid))
            .select(subscriptions::collection)
            .load(conn)?;
        if followed.contains(&seq) {
            return Ok(None);
        }
        if followed.len() >= limit {
            return Err(Error::over_quota(format!("a user may have at most {limit} subscriptions")));
        }
        diesel::insert_into(subscriptions::table)
            .values((subscriptions::collection.eq(seq), subscriptions::uid.eq(uid)))
            .execute(conn)?;
        Ok(Some(seq))
    };
    app.add(&user, add, |conn, uid, added| added.map_or(Ok(()), |seq| remove(conn, seq, uid))).await?;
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
    let uid = user.id();
    app.write(&user, move |conn| store::lock(conn, &id).and_then(|seq| Ok(remove(conn, seq, uid)?))).await?;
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

fn remove(conn: &mut Connection, seq: i64, uid: Uid) -> QueryResult<()> {
    diesel::delete(subscriptions::table.find((seq, uid))).execute(conn).map(drop)
}
