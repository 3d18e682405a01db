use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use eyrie_app_common::parameters::present;
use eyrie_node_core::{Connection, Error, User};
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

use super::board::{Board, IN_SHARD};
use super::scores::{self, KeptScore, MAX_SCORE, Score, invalid, invalid_score};
use super::standings::{ReadStandings, Standings, StandingsParameters, StandingsRequest, as_json};
use super::{App, definitions, players};

pub(super) fn routes() -> [UtoipaMethodRouter<Arc<App>>; 1] {
    [routes!(read_standings, submit_score, withdraw_score)]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct BoardPath {
    /// As given to `eyrie leaderboards add`.
    name: String,
}

/// A score for a leaderboard. One that leaves a `best` or a `sum` as it is changes nothing else either.
#[derive(Deserialize, ToSchema)]
struct Submission {
    /// A whole number within ±(2^53 - 1).
    #[serde(default)]
    #[schema(value_type = i64, required = true)]
    score: Value,
    /// Up to 64 characters, which everybody sees. Left out, the earlier name stays; null removes it.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<String>)]
    name: Option<Value>,
    /// Up to 2 KiB, which everybody sees. Left out, the earlier metadata stays; null removes it.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<Object>)]
    metadata: Option<Box<RawValue>>,
}

#[derive(Serialize, ToSchema)]
struct Submitted {
    /// The score that is now kept.
    score: i64,
}

/// A page of a leaderboard. It is at most 2 s old.
#[derive(Serialize, ToSchema)]
struct StandingsPage {
    entries: Vec<RankedEntry>,
    /// The `cursor` of the following page, or null on the last.
    #[schema(required)]
    next: Option<String>,
    /// The next reset in Unix seconds, or null for never.
    #[schema(required)]
    resets_at: Option<i64>,
}

#[derive(Serialize, ToSchema)]
struct RankedEntry {
    /// From 1 on. The earlier of two equal scores is ahead.
    rank: i64,
    #[schema(required)]
    name: Option<String>,
    score: i64,
    #[schema(value_type = Option<Object>, required)]
    metadata: Option<Box<RawValue>>,
    /// Whether this is the caller.
    you: bool,
}

/// Read a leaderboard.
#[utoipa::path(
    get,
    path = "/leaderboards/{name}",
    params(BoardPath, StandingsParameters),
    responses((status = 200, description = "A page.", body = StandingsPage), (status = 404, description = "There is no such leaderboard.", body = ErrorBody))
)]
async fn read_standings(
    State(app): State<Arc<App>>,
    user: User,
    path: Result<Path<BoardPath>, PathRejection>,
    parameters: Result<Query<StandingsParameters>, QueryRejection>,
) -> Result<Json<StandingsPage>, Error> {
    let (request, now) =
        (StandingsRequest::new(path?.0.name, &parameters?.0, Some(user.id()))?, app.node.now());
    app.node.admit(&user).await?;
    let Standings { entries, next, resets_at, .. } =
        app.node.ask_commons(ReadStandings(request, now)).await?;
    let entry = |(rank, KeptScore { uid, score, name, metadata, .. })| RankedEntry {
        rank,
        name,
        score,
        metadata: as_json(metadata),
        you: uid == user.id(),
    };
    Ok(Json(StandingsPage { entries: entries.into_iter().map(entry).collect(), next, resets_at }))
}

/// Submit a score.
#[utoipa::path(
    post,
    path = "/leaderboards/{name}",
    params(BoardPath, ("Idempotency-Key" = Option<String>, Header, description = "Repeating it within a day gives the first answer, and adds nothing.")),
    request_body = Submission,
    responses(
        (status = 200, description = "Stored. The board shows it within 2 s.", body = Submitted),
        (status = 400, description = "A field is not valid.", body = ErrorBody),
        (status = 403, description = "The board is `--server-only`.", body = ErrorBody),
        (status = 404, description = "There is no such leaderboard.", body = ErrorBody),
        (status = 409, description = "The sum would be too large.", body = ErrorBody),
        (status = 422, description = "The `Idempotency-Key` was used with another body.", body = ErrorBody),
    )
)]
async fn submit_score(
    State(app): State<Arc<App>>,
    user: User,
    path: Result<Path<BoardPath>, PathRejection>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<Submitted>, Error> {
    let board = app.board(path?.0.name).await?;
    if board.is_server_only == 1 {
        return Err(Error::new(
            StatusCode::FORBIDDEN,
            "server-only",
            "only the server's own code submits to this leaderboard",
        ));
    }
    let score = app.node.parse_json::<Submission>(&body)?.into_score()?;
    let (uid, now) = (user.id(), app.node.now());
    let request = app.node.idempotency("leaderboards", &headers, &body)?.within(&board.id.to_string());
    let submit =
        move |conn: &mut Connection| request.once(conn, uid, |conn| score.keep(conn, uid, &board, now));
    Ok(Json(Submitted { score: app.node.write(&user, submit).await? }))
}

/// Withdraw the caller's score of this period.
#[utoipa::path(
    delete,
    path = "/leaderboards/{name}",
    params(BoardPath),
    responses((status = 204, description = "They have no score now."), (status = 404, description = "There is no such leaderboard.", body = ErrorBody))
)]
async fn withdraw_score(
    State(app): State<Arc<App>>,
    user: User,
    path: Result<Path<BoardPath>, PathRejection>,
) -> Result<StatusCode, Error> {
    let (uid, now) = (user.id(), app.node.now());
    let ranking = app.board(path?.0.name).await?.current(now)?;
    let withdraw = move |conn: &mut Connection| {
        scores::delete(conn, uid, ranking)?;
        // Also without a score here, since their entry may be from a shard that is lost.
        Ok(players::note_change(conn, uid, now)?)
    };
    app.node.write(&user, withdraw).await?;
    Ok(StatusCode::NO_CONTENT)
}

impl Submission {
    fn into_score(self) -> Result<Score, Error> {
        // Every whole number in range is exact as a float, and every larger one rounds to a larger.
        let points = self
            .score
            .as_f64()
            .filter(|score| score.fract() == 0.0 && score.abs() <= MAX_SCORE as f64)
            .ok_or_else(invalid_score)?;
        let name =
            self.name.map(serde_json::from_value).transpose().map_err(|_| invalid("name", "text".into()))?;
        let metadata = self.metadata.map(|json| Some(json.get().to_owned()).filter(|json| json != "null"));
        let score = Score { points: points as i64, name, metadata };
        score.check().map(|()| score)
    }
}

impl App {
    /// Only a name that the shard does not know is looked up in the commons. It may be a moment old.
    async fn board(&self, name: String) -> Result<Board, Error> {
        let known = name.clone();
        match self.node.read_shard(move |conn| Ok(IN_SHARD.find(conn, &known)?)).await? {
            Some(board) => Ok(board),
            None => {
                definitions::exchange(&self.node).await?;
                self.node.read_shard(move |conn| IN_SHARD.get(conn, &name)).await
            }
        }
    }
}
