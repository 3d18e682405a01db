use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::HeaderMap;
use eyrie_app_common::parameters::present;
use eyrie_node_core::{Error, Location, User};
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

use super::App;
use super::store::{self, Game, Increment, MAX_NUMBER, Saved};

const MAX_NAME_CHARACTERS: usize = 64;

pub(super) fn routes() -> [UtoipaMethodRouter<Arc<App>>; 4] {
    [routes!(read_game, save_game), routes!(increment), routes!(rename), routes!(leaderboard)]
}

/// Read the player's number, and the highest.
#[utoipa::path(get, path = "/game", responses((status = 200, description = "A new player has 0.", body = Game)))]
async fn read_game(State(app): State<Arc<App>>, user: User) -> Result<Json<Game>, Error> {
    let number = match app.reads.submit(&user, ()).await? {
        Some(number) => number,
        None => store::read_number(&app.node, &user).await?,
    };
    Ok(Json(Game::new(number, app.board.highest())))
}

/// Add one to the player's number.
#[utoipa::path(
    post,
    path = "/game/increment",
    params(("Idempotency-Key" = Option<String>, Header, description = "Repeating it within a day gives the first answer, and adds nothing.")),
    responses(
        (status = 200, description = "The game afterwards.", body = Game),
        (status = 409, description = "The number is at its largest.", body = ErrorBody),
    )
)]
async fn increment(State(app): State<Arc<App>>, user: User, headers: HeaderMap) -> Result<Json<Game>, Error> {
    let increment =
        Increment { request: app.node.idempotency("game", &headers, b"")?, highest: app.board.highest() };
    app.increments.write(&user, increment).await.map(Json)
}

/// A number to save.
#[derive(Deserialize, ToSchema)]
struct Save {
    /// A whole number from 0 to 2^53 - 1.
    #[serde(default)]
    #[schema(value_type = i64, minimum = 0, required = true)]
    number: Value,
    /// Up to 64 characters, for the leaderboard. Left out, the name stays; null or empty removes it.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<String>)]
    name: Option<Value>,
}

/// Save a number, and perhaps a name.
#[utoipa::path(
    put,
    path = "/game",
    request_body = Save,
    responses(
        (status = 200, description = "The game afterwards.", body = Game),
        (status = 400, description = "The number or the name is not valid.", body = ErrorBody),
    )
)]
async fn save_game(State(app): State<Arc<App>>, user: User, body: Bytes) -> Result<Json<Game>, Error> {
    let Save { number, name } = app.node.parse_json(&body)?;
    // Every whole number in range is exact as a float, and every larger one rounds to a larger.
    let number = (number.as_f64())
        .filter(|number| number.fract() == 0.0 && (0.0..=MAX_NUMBER as f64).contains(number))
        .ok_or_else(|| invalid("number", format!("a whole number from 0 to {MAX_NUMBER}")))?
        as i64;
    let name = name.map(player_name).transpose()?;
    let uid = user.id();
    let save = move |conn: &mut _| Ok(store::save(conn, uid, number, name.as_ref().map(Option::as_deref))?);
    app.node.write(&user, save).await?;
    Ok(Json(Game::new(number, app.board.highest())))
}

/// A name for the leaderboard.
#[derive(Deserialize, ToSchema)]
struct Rename {
    /// Up to 64 characters; null or empty removes the name.
    #[schema(value_type = Option<String>)]
    name: Value,
}

/// Change the player's name, and leave the number.
#[utoipa::path(
    put,
    path = "/game/name",
    request_body = Rename,
    responses((status = 200, description = "The game.", body = Game), (status = 400, description = "The name is not valid.", body = ErrorBody))
)]
async fn rename(State(app): State<Arc<App>>, user: User, body: Bytes) -> Result<Json<Game>, Error> {
    let (uid, name) = (user.id(), player_name(app.node.parse_json::<Rename>(&body)?.name)?);

    let save = move |conn: &mut _| {
        let number = Saved::of(conn, uid)?.number;
        store::save(conn, uid, number, Some(name.as_deref()))?;
        Ok(number)
    };
    Ok(Json(Game::new(app.node.write(&user, save).await?, app.board.highest())))
}

fn player_name(name: Value) -> Result<Option<String>, Error> {
    match name {
        Value::Null => Ok(None),
        Value::String(name) if name.chars().count() <= MAX_NAME_CHARACTERS => {
            Ok(Some(name).filter(|name| !name.is_empty()))
        }
        _ => Err(invalid("name", format!("text of at most {MAX_NAME_CHARACTERS} characters"))),
    }
}

fn invalid(field: &'static str, rule: String) -> Error {
    Error::bad_request(format!("`{field}` must be {rule}")).at(Location::Body, field)
}

/// The top ten across shards.
#[derive(Serialize, ToSchema)]
struct Leaderboard {
    /// The highest first.
    leaderboard: Vec<Place>,
}

/// One player on the leaderboard.
#[derive(Serialize, ToSchema)]
struct Place {
    /// The name that the player chose, if any.
    name: Option<String>,
    number: i64,
    /// Whether this is the caller.
    you: bool,
}

/// Read the top ten across shards.
#[utoipa::path(get, path = "/game/leaderboard", responses((status = 200, description = "The leaders.", body = Leaderboard)))]
async fn leaderboard(State(app): State<Arc<App>>, user: User) -> Result<Json<Leaderboard>, Error> {
    app.node.admit(&user).await?;
    let board = Arc::clone(&app.board);
    let places = app.node.read_shard(move |conn| board.top_ten(conn)).await?.into_iter();
    let places =
        places.map(|leader| Place { name: leader.name, number: leader.score, you: leader.uid == user.id() });
    Ok(Json(Leaderboard { leaderboard: places.collect() }))
}
