//! What `eyrie leaderboards` and the dashboard do. They work on the commons alone.
#![allow(missing_docs)]

use std::sync::Arc;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{delete, get};
use axum::{Json, Router};
use eyrie_node_core::commons::Commons;
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_shared::db::Database;
use eyrie_shared::{Clock, random_id};
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde_json::value::RawValue;

use super::board::{Board, IN_COMMONS, invalid_reset};
use super::removals::Removal;
use super::scores::KeptScore;
use super::standings::{Standings, StandingsParameters, StandingsRequest, as_json};
use super::{counts, entries};

pub type IsBlocked = dyn Fn(Uid) -> BoxFuture<'static, Result<bool, Error>> + Send + Sync;

#[derive(Clone)]
pub struct BoardOperator {
    /// `None` if the settings name none.
    pub commons: Option<Arc<Commons>>,
    /// `None` if the settings have no directory.
    pub blocks: Option<Arc<IsBlocked>>,
    pub clock: Clock,
}

#[derive(Clone, Serialize)]
pub struct BoardDefinition {
    pub name: String,
    /// `desc` or `asc`.
    pub order: String,
    /// `best`, `latest` or `sum`.
    pub keep: String,
    pub reset: Option<String>,
    pub server_only: bool,
}

#[derive(Serialize)]
pub struct BoardInfo {
    #[serde(flatten)]
    pub definition: BoardDefinition,
    /// Unix seconds.
    pub resets_at: Option<i64>,
    /// In this period.
    pub entries: i64,
}

#[derive(Serialize)]
pub struct OperatorPage {
    pub entries: Vec<OperatorEntry>,
    pub next: Option<String>,
    pub resets_at: Option<i64>,
    pub period_start: Option<i64>,
}

#[derive(Serialize)]
pub struct OperatorEntry {
    pub rank: i64,
    pub uid: Uid,
    pub name: Option<String>,
    pub score: i64,
    pub metadata: Option<Box<RawValue>>,
}

impl BoardOperator {
    /// Adding a board that exists with the same definition changes nothing.
    pub async fn add(&self, definition: BoardDefinition) -> Result<BoardInfo, Error> {
        let now = self.clock.millis();
        let new = definition.into_board(now)?;
        let add = move |conn: &mut Connection| {
            entries::lock(conn)?;
            let board = IN_COMMONS.find(conn, &new.name)?.unwrap_or_else(|| new.clone());
            if board != (Board { id: board.id, created_at: board.created_at, ..new.clone() }) {
                let why = format!(
                    "the leaderboard {:?} exists with other options; remove it first, which deletes its scores",
                    new.name
                );
                return Err(Error::new(StatusCode::CONFLICT, "conflict", why));
            }
            IN_COMMONS.merge(conn, std::slice::from_ref(&board))?;
            describe(conn, board, now)
        };
        self.database().await?.write(0, add).await
    }

    pub async fn list(&self) -> Result<Vec<BoardInfo>, Error> {
        let now = self.clock.millis();
        let list = move |conn: &mut Connection| {
            let mut boards = IN_COMMONS.all(conn)?;
            boards.retain(|board| board.is_removed == 0);
            boards.into_iter().map(|board| describe(conn, board, now)).collect()
        };
        self.database().await?.snapshot(list).await
    }

    /// The nodes delete its scores in the background.
    pub async fn remove(&self, name: String) -> Result<(), Error> {
        let remove = move |conn: &mut Connection| {
            entries::lock(conn)?;
            IN_COMMONS.get(conn, &name)?;
            let named = IN_COMMONS.all(conn)?.into_iter().filter(|board| board.name == name);
            Ok(IN_COMMONS
                .merge(conn, &named.map(|board| Board { is_removed: 1, ..board }).collect::<Vec<_>>())?)
        };
        self.database().await?.write(0, remove).await
    }

    /// The first `limit` entries.
    pub async fn top(&self, name: String, is_previous: bool, limit: u16) -> Result<OperatorPage, Error> {
        let parameters = StandingsParameters { limit: Some(limit.to_string()), ..period(is_previous) };
        self.page(StandingsRequest::new(name, &parameters, None)?).await
    }

    /// Takes a user's entry off a board at once. Their node then deletes the score, so that they start afresh.
    pub async fn remove_entry(&self, name: String, is_previous: bool, uid: Uid) -> Result<(), Error> {
        self.remove_from(StandingsRequest::new(name, &period(is_previous), None)?, uid).await
    }

    async fn remove_from(&self, request: StandingsRequest, uid: Uid) -> Result<(), Error> {
        let now = self.clock.millis();
        let is_blocked = match &self.blocks {
            Some(is_blocked) => is_blocked(uid).await?,
            None => false,
        };
        let remove = move |conn: &mut Connection| {
            entries::lock(conn)?;
            let (board, ranking) = request.ranking(conn, now)?;
            let entry =
                entries::of(conn, &[uid])?.into_iter().find(|entry| Some(entry.score.ranking()) == ranking);
            let removal = match (&entry, ranking) {
                (Some(entry), _) => Removal::of(&entry.score),
                (None, Some(ranking)) if is_blocked => Removal::of_hidden(uid, ranking),
                _ => {
                    return Err(Error::not_found(format!(
                        "uid {uid} has no entry on the leaderboard {:?}",
                        board.name
                    )));
                }
            };
            removal.save(conn)?;
            Ok(entries::replace(conn, entry.as_slice(), &[])?)
        };
        self.database().await?.write(0, remove).await
    }

    /// The operator's API. Put it behind their token.
    pub fn routes(self) -> Router {
        Router::new()
            .route(
                "/api/leaderboards",
                get(async |State(operator): State<Self>| operator.list().await.map(Json)),
            )
            .route("/api/leaderboards/{name}", get(serve_page))
            .route("/api/leaderboards/{name}/entries/{uid}", delete(serve_removal))
            .with_state(self)
    }

    async fn database(&self) -> Result<&Database, Error> {
        let why = "leaderboards live in the commons; give these settings its `url` under [commons]";
        let commons =
            self.commons.as_ref().ok_or_else(|| Error::new(StatusCode::CONFLICT, "no-commons", why))?;
        Ok(commons.database().await?)
    }

    async fn page(&self, request: StandingsRequest) -> Result<OperatorPage, Error> {
        let now = self.clock.millis();
        let Standings { entries, next, resets_at, period_start } =
            self.database().await?.snapshot(move |conn| request.read(conn, now)).await?;
        let entry = |(rank, KeptScore { uid, score, name, metadata, .. })| OperatorEntry {
            rank,
            uid,
            name,
            score,
            metadata: as_json(metadata),
        };
        Ok(OperatorPage { entries: entries.into_iter().map(entry).collect(), next, resets_at, period_start })
    }
}

impl BoardDefinition {
    fn into_board(self, now: i64) -> Result<Board, Error> {
        let Self { name, order, keep, reset, server_only } = self;
        let reset = reset.map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "));
        if reset.as_deref() == Some("") {
            return Err(invalid_reset("", "it is empty"));
        }
        let board = Board {
            id: random_id(),
            name,
            order,
            keep,
            reset: reset.unwrap_or_default(),
            is_server_only: server_only.into(),
            created_at: now,
            is_removed: 0,
        };
        board.check(now).map(|()| board)
    }
}

fn describe(conn: &mut Connection, board: Board, now: i64) -> Result<BoardInfo, Error> {
    let (entries, resets_at) = (counts::total(conn, board.current(now)?)?, board.schedule()?.next_reset(now));
    let Board { name, order, keep, reset, is_server_only, .. } = board;
    let reset = Some(reset).filter(|reset| !reset.is_empty());
    Ok(BoardInfo {
        definition: BoardDefinition { name, order, keep, reset, server_only: is_server_only == 1 },
        resets_at,
        entries,
    })
}

fn period(is_previous: bool) -> StandingsParameters {
    StandingsParameters {
        period: is_previous.then(|| "previous".to_owned()),
        ..StandingsParameters::default()
    }
}

async fn serve_page(
    State(operator): State<BoardOperator>,
    name: Result<Path<String>, PathRejection>,
    parameters: Result<Query<StandingsParameters>, QueryRejection>,
) -> Result<Json<OperatorPage>, Error> {
    operator.page(StandingsRequest::new(name?.0, &parameters?.0, None)?).await.map(Json)
}

async fn serve_removal(
    State(operator): State<BoardOperator>,
    path: Result<Path<(String, Uid)>, PathRejection>,
    parameters: Result<Query<StandingsParameters>, QueryRejection>,
) -> Result<StatusCode, Error> {
    let Path((name, uid)) = path?;
    operator
        .remove_from(StandingsRequest::new(name, &parameters?.0, None)?, uid)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}
