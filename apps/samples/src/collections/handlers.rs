use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use eyrie_node_core::{Error, Location, User};
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

use super::App;
use super::content::{Collection, Content, Update};
use super::operations::{Action, Change, MAX_OFFSET, Publish, Read, Wanted};
use super::store::{Counter, Order};

type Answer<T> = Result<Json<T>, Error>;

pub(super) fn routes() -> [UtoipaMethodRouter<App>; 6] {
    [
        routes!(publish, own_collections),
        routes!(read_collection, update_collection, delete_collection),
        routes!(count_view),
        routes!(count_installation),
        routes!(latest),
        routes!(top),
    ]
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Receipt {
    public_identifier: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    packages_stats: Option<PackagesStats>,
}

#[derive(Serialize, ToSchema)]
struct PackagesStats {
    added: usize,
    /// Only after an update.
    #[serde(skip_serializing_if = "Option::is_none")]
    removed: Option<usize>,
}

#[derive(Serialize, ToSchema)]
struct Collections {
    collections: Vec<Collection>,
}

/// Publish a collection.
#[utoipa::path(
    post,
    path = "/collections",
    params(("Idempotency-Key" = Option<String>, Header, description = "Repeating it publishes nothing more.")),
    request_body = Content,
    responses(
        (status = 200, description = "Published.", body = Receipt),
        (status = 400, description = "A field is missing, or too long.", body = ErrorBody),
        (status = 413, description = "The user is over quota.", body = ErrorBody),
    )
)]
async fn publish(State(app): State<App>, user: User, headers: HeaderMap, body: Bytes) -> Answer<Receipt> {
    let content: Content = app.node.parse_json(&body)?;
    let stats = PackagesStats { added: content.packages.len(), removed: None };
    let request = app.node.idempotency("collections", &headers, b"")?;
    let public_identifier =
        app.add(&user, Publish { uid: user.id(), content, request, quotas: app.quotas }).await?;
    Ok(Json(Receipt { public_identifier, packages_stats: Some(stats) }))
}

/// List the user's own collections.
#[utoipa::path(get, path = "/collections", responses((status = 200, description = "The newest first.", body = Collections)))]
async fn own_collections(State(app): State<App>, user: User) -> Answer<Collections> {
    Ok(Json(Collections { collections: app.ask(&user, Read { uid: user.id(), wanted: Wanted::Own }).await? }))
}

/// Read a collection.
#[utoipa::path(
    get,
    path = "/collections/{id}",
    params(Id),
    responses((status = 200, description = "The collection.", body = Collection), (status = 404, description = "There is none.", body = ErrorBody))
)]
async fn read_collection(State(app): State<App>, user: User, Id { id }: Id) -> Answer<Collection> {
    let mut found = app.ask(&user, Read { uid: user.id(), wanted: Wanted::One(id) }).await?;
    found.pop().map(Json).ok_or_else(|| Error::internal("the commons gave no collection"))
}

/// Change one of the user's collections.
///
/// Added packages are reported to its subscribers' devices.
#[utoipa::path(
    put,
    path = "/collections/{id}",
    params(Id),
    request_body = Update,
    responses(
        (status = 200, description = "Changed.", body = Receipt),
        (status = 403, description = "The user is not its author.", body = ErrorBody),
        (status = 404, description = "There is none.", body = ErrorBody),
    )
)]
async fn update_collection(
    State(app): State<App>,
    user: User,
    Id { id }: Id,
    body: Bytes,
) -> Answer<Receipt> {
    let update: Update = app.node.parse_json(&body)?;
    let change = Change { uid: user.id(), id: id.clone(), action: Action::Update(update, app.quotas) };
    let (added, removed) = app.ask(&user, change).await?;
    Ok(Json(Receipt {
        public_identifier: id,
        packages_stats: Some(PackagesStats { added, removed: Some(removed) }),
    }))
}

/// Delete one of the user's collections, and the subscriptions to it.
#[utoipa::path(
    delete,
    path = "/collections/{id}",
    params(Id),
    responses(
        (status = 200, description = "Deleted."),
        (status = 403, description = "The user is not its author.", body = ErrorBody),
        (status = 404, description = "There is none.", body = ErrorBody),
    )
)]
async fn delete_collection(State(app): State<App>, user: User, Id { id }: Id) -> Answer<Value> {
    app.ask(&user, Change { uid: user.id(), id, action: Action::Delete }).await.map(|_| Json(json!({})))
}

/// Count a view.
#[utoipa::path(
    post,
    path = "/collections/{id}/views",
    params(Id, ("Idempotency-Key" = Option<String>, Header, description = "Repeating it within a day counts nothing.")),
    responses((status = 200, description = "Counted.", body = Receipt), (status = 404, description = "There is none.", body = ErrorBody))
)]
async fn count_view(State(app): State<App>, user: User, id: Id, headers: HeaderMap) -> Answer<Receipt> {
    count(&app, &user, id, Counter::Views, &headers).await
}

/// Count an installation.
#[utoipa::path(
    post,
    path = "/collections/{id}/installations",
    params(Id, ("Idempotency-Key" = Option<String>, Header, description = "Repeating it within a day counts nothing.")),
    responses((status = 200, description = "Counted.", body = Receipt), (status = 404, description = "There is none.", body = ErrorBody))
)]
async fn count_installation(
    State(app): State<App>,
    user: User,
    id: Id,
    headers: HeaderMap,
) -> Answer<Receipt> {
    count(&app, &user, id, Counter::Installations, &headers).await
}

async fn count(
    app: &App,
    user: &User,
    Id { id }: Id,
    counter: Counter,
    headers: &HeaderMap,
) -> Answer<Receipt> {
    let scope = format!(" {} {id}", counter as u8);
    let request = app.node.idempotency("collections", headers, b"")?.within(&scope).in_commons();
    app.ask(user, Change { uid: user.id(), id: id.clone(), action: Action::Count(counter, request) }).await?;
    Ok(Json(Receipt { public_identifier: id, packages_stats: None }))
}

/// List a category's newest collections.
#[utoipa::path(
    get,
    path = "/collections/latest/{category}/{pageNumber}/{pageSize}",
    params(Page),
    responses((status = 200, description = "The newest first.", body = Collections))
)]
async fn latest(State(app): State<App>, user: User, page: Page) -> Answer<Collections> {
    list(&app, &user, page, Order::Latest).await
}

/// List a category's most viewed collections.
#[utoipa::path(
    get,
    path = "/collections/top/{category}/{pageNumber}/{pageSize}",
    params(Page),
    responses((status = 200, description = "The most views first, and among equals the newest.", body = Collections))
)]
async fn top(State(app): State<App>, user: User, page: Page) -> Answer<Collections> {
    list(&app, &user, page, Order::Top).await
}

async fn list(
    app: &App,
    user: &User,
    Page { category, page_number, page_size }: Page,
    order: Order,
) -> Answer<Collections> {
    let wanted = Wanted::Page { order, category, offset: page_number, size: page_size };
    Ok(Json(Collections { collections: app.ask(user, Read { uid: user.id(), wanted }).await? }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Id {
    /// The collection's `publicIdentifier`.
    pub id: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Path)]
struct Page {
    category: String,
    /// How many collections to skip, up to 10,000. It is no page index.
    page_number: u64,
    /// How many to give; more than 100 counts as 100.
    page_size: u64,
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Error> {
        Ok(Path::from_request_parts(parts, state).await?.0)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Page {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Error> {
        let Path(page) = Path::<Self>::from_request_parts(parts, state).await?;
        if page.page_number > MAX_OFFSET {
            return Err(Error::bad_request(format!("`pageNumber` is at most {MAX_OFFSET}"))
                .at(Location::Url, "pageNumber"));
        }
        Ok(page)
    }
}
