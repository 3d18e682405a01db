//! An inventory: each user has a count of each kind of item.

use std::collections::BTreeMap;

use diesel::prelude::*;
use eyrie_node::axum::Json;
use eyrie_node::axum::body::Bytes;
use eyrie_node::axum::extract::rejection::PathRejection;
use eyrie_node::axum::extract::{Path, State};
use eyrie_node::axum::http::{HeaderMap, StatusCode};
use eyrie_node::axum::routing::{get, post};
use eyrie_node::{Connection, Context, Error, Extension, Location, Migration, Setup, Uid, User, UserTable};
use serde::{Deserialize, Serialize};
use utoipa::{OpenApi, ToSchema};

const MAX_NAME_BYTES: usize = 64;
const MAX_KINDS: i64 = 100;

pub struct Inventory;

impl Extension for Inventory {
    fn name(&self) -> &'static str {
        "inventory"
    }

    fn migrations(&self) -> Vec<Migration> {
        // On a server the name is bytes: MySQL's text ignores case, and PostgreSQL's cannot hold a NUL.
        let create = Migration::shard()
            .sqlite(
                "CREATE TABLE inventory_items
                 (uid BIGINT NOT NULL, item TEXT NOT NULL, amount BIGINT NOT NULL, PRIMARY KEY (uid, item))",
            )
            .mysql(
                "CREATE TABLE IF NOT EXISTS inventory_items
                 (uid BIGINT NOT NULL, item VARBINARY(64) NOT NULL, amount BIGINT NOT NULL, PRIMARY KEY (uid, item))",
            )
            .postgres(
                "CREATE TABLE inventory_items
                 (uid BIGINT NOT NULL, item BYTEA NOT NULL, amount BIGINT NOT NULL, PRIMARY KEY (uid, item))",
            );
        vec![create]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("inventory_items")]
    }

    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        setup.route("/inventory", get(list_items));
        setup.route("/inventory/{item}", post(change_count));
        setup.describe(Api::openapi());
        Ok(())
    }
}

diesel::table! {
    #[sql_name = "inventory_items"]
    items (uid, item) {
        uid -> BigInt,
        item -> Text,
        amount -> BigInt,
    }
}

#[derive(OpenApi)]
#[openapi(paths(list_items, change_count))]
struct Api;

/// List the user's items.
#[utoipa::path(get, path = "/inventory", responses((status = 200, description = "Each item's count.", body = BTreeMap<String, i64>)))]
async fn list_items(State(node): State<Context>, user: User) -> Result<Json<BTreeMap<String, i64>>, Error> {
    let own = items::table.filter(items::uid.eq(user.id())).select((items::item, items::amount));
    Ok(Json(node.select(&user, own).await?.into_iter().collect()))
}

#[derive(Deserialize, ToSchema)]
struct ItemChange {
    /// Below zero, it takes items away.
    add: i32,
}

#[derive(Serialize, ToSchema)]
struct ItemCount {
    count: i64,
}

/// Add items of one kind, or take some away.
#[utoipa::path(
    post,
    path = "/inventory/{item}",
    params(("item" = String, Path, description = "Up to 64 bytes.")),
    request_body = ItemChange,
    responses((status = 200, description = "The count afterwards.", body = ItemCount), (status = 409, description = "The user has too few."))
)]
async fn change_count(
    State(node): State<Context>,
    user: User,
    path: Result<Path<(Uid, String)>, PathRejection>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<ItemCount>, Error> {
    let Path((uid, item)) = path?;
    if item.len() > MAX_NAME_BYTES {
        return Err(Error::bad_request(format!("an item's name has at most {MAX_NAME_BYTES} bytes"))
            .at(Location::Url, "item"));
    }
    let ItemChange { add } = node.parse_json(&body)?;
    let request = node.idempotency("inventory", &headers, &body)?.within(&item);
    let change =
        move |conn: &mut Connection| request.once(conn, uid, |conn| store_change(conn, uid, &item, add));
    let count = node.write(&user, change).await?;
    Ok(Json(ItemCount { count }))
}

/// It can read and then write, because no other write for this user runs meanwhile.
fn store_change(conn: &mut Connection, uid: Uid, item: &str, add: i32) -> Result<i64, Error> {
    let row = items::table.find((uid, item));
    let before: Option<i64> = row.select(items::amount).get_result(conn).optional()?;
    let count = before.unwrap_or(0).saturating_add(add.into());
    if count < 0 {
        return Err(Error::new(StatusCode::CONFLICT, "too-few-items", "the user has too few of this item"));
    }
    diesel::delete(row).execute(conn)?;
    if count > 0 {
        diesel::insert_into(items::table)
            .values((items::uid.eq(uid), items::item.eq(item), items::amount.eq(count)))
            .execute(conn)?;
    }
    if items::table.filter(items::uid.eq(uid)).count().get_result::<i64>(conn)? > MAX_KINDS {
        return Err(Error::over_quota(format!("a user may have at most {MAX_KINDS} kinds of item")));
    }
    Ok(count)
}
