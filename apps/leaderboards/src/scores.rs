//! A user's scores, in their shard.

use axum::http::StatusCode;
use diesel::prelude::*;
use eyrie_node_core::{Connection, Error, Location, Uid, User};
use eyrie_shared::db::ExecuteCached;
use eyrie_shared::on_backend;
use serde::{Deserialize, Serialize};

use super::board::{Board, IN_SHARD, Ranking};
use super::schema::scores;
use super::{place, players};

pub(super) const MAX_SCORE: i64 = (1 << 53) - 1;
const MAX_NAME_CHARACTERS: usize = 64;
const MAX_METADATA_BYTES: usize = 2048;

/// A score that an extension submits to a leaderboard for a user.
#[derive(Clone, Debug)]
pub struct Score {
    pub(super) points: i64,
    /// `None` keeps what is stored, and `Some(None)` removes it.
    pub(super) name: Option<Option<String>>,
    pub(super) metadata: Option<Option<String>>,
}

/// A row of `eyrie_scores`, or the same columns of `eyrie_entries`.
#[derive(Clone, PartialEq, Queryable, Insertable, AsChangeset, Serialize, Deserialize)]
#[diesel(table_name = scores, primary_key(uid, board, period_start), treat_none_as_default_value = false, treat_none_as_null = true)]
pub(super) struct KeptScore {
    pub uid: Uid,
    pub board: i64,
    pub period_start: i64,
    pub place: String,
    pub score: i64,
    pub name: Option<String>,
    pub metadata: Option<String>,
}

impl Score {
    /// `points` must lie within ±(2^53 − 1).
    pub fn new(points: i64) -> Self {
        Self { points, name: None, metadata: None }
    }

    /// Up to 64 characters, which everybody sees. Without it, the user's earlier name on that board stays.
    pub fn name(self, name: &str) -> Self {
        Self { name: Some(Some(name.to_owned())), ..self }
    }

    /// A JSON object of up to 2 KiB, which everybody sees. Without it, the earlier one stays.
    pub fn metadata(self, metadata: &impl Serialize) -> Result<Self, Error> {
        Ok(Self { metadata: Some(Some(serde_json::to_string(metadata).map_err(Error::internal)?)), ..self })
    }

    /// Submits it, also to a `--server-only` board, and gives the score that is now kept.
    ///
    /// Call it inside the user's [`Context::write`](eyrie_node_core::Context::write), with `now` from
    /// [`Context::now`](eyrie_node_core::Context::now). It fails with 404 if there is no such board.
    pub fn submit(
        &self,
        conn: &mut Connection,
        user: &User,
        leaderboard: &str,
        now: i64,
    ) -> Result<i64, Error> {
        self.check()?;
        let board = IN_SHARD.get(conn, leaderboard)?;
        self.keep(conn, user.id(), &board, now)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if !(-MAX_SCORE..=MAX_SCORE).contains(&self.points) {
            return Err(invalid_score());
        }
        if self.name.iter().flatten().any(|name| name.chars().count() > MAX_NAME_CHARACTERS) {
            return Err(invalid("name", format!("text of at most {MAX_NAME_CHARACTERS} characters")));
        }
        if self
            .metadata
            .iter()
            .flatten()
            .any(|json| json.len() > MAX_METADATA_BYTES || !is_plain_object(json))
        {
            return Err(invalid(
                "metadata",
                format!(
                    "a JSON object of at most {MAX_METADATA_BYTES} bytes, with valid Unicode and numbers that fit a double"
                ),
            ));
        }
        Ok(())
    }

    pub(super) fn keep(
        &self,
        conn: &mut Connection,
        uid: Uid,
        board: &Board,
        now: i64,
    ) -> Result<i64, Error> {
        let (period_start, is_ascending) = (board.current(now)?.period_start, board.order == "asc");
        let own = scores::table.find((uid, board.id, period_start));
        let old: Option<KeptScore> = on_backend!(conn, own.get_result(conn)).optional()?;
        let score = match (old.as_ref().map(|old| old.score), board.keep.as_str()) {
            (None, _) | (_, "latest") => self.points,
            (Some(old), "sum") => old + self.points,
            (Some(old), _) if is_ascending => old.min(self.points),
            (Some(old), _) => old.max(self.points),
        };
        if score.abs() > MAX_SCORE {
            return Err(Error::new(
                StatusCode::CONFLICT,
                "number-at-limit",
                "the sum would pass ±(2^53 - 1)",
            ));
        }
        let unchanged = old.as_ref().filter(|old| old.score == score);
        if unchanged.is_some() && board.keep != "latest" {
            return Ok(score);
        }
        let earlier_place = old.as_ref().map(|old| old.place.as_str());
        let new = KeptScore {
            uid,
            board: board.id,
            period_start,
            place: unchanged
                .map_or_else(|| place::new(score, is_ascending, now, earlier_place), |old| old.place.clone()),
            score,
            name: self
                .name
                .clone()
                .unwrap_or_else(|| old.as_ref()?.name.clone())
                .filter(|name| !name.is_empty()),
            metadata: self.metadata.clone().unwrap_or_else(|| old.as_ref()?.metadata.clone()),
        };
        match old {
            Some(_) => diesel::update(own).set(&new).execute_cached(conn)?,
            None => diesel::insert_into(scores::table).values(&new).execute_cached(conn)?,
        };
        players::note_change(conn, uid, now)?;
        Ok(score)
    }
}

impl KeptScore {
    pub fn of(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Self>> {
        on_backend!(conn, scores::table.filter(scores::uid.eq_any(uids)).load(conn))
    }

    /// Whether a node could have stored it. Every player's client is given it.
    pub fn is_valid(&self) -> bool {
        let submitted = Score {
            points: self.score,
            name: Some(self.name.clone()),
            metadata: Some(self.metadata.clone()),
        };
        submitted.check().is_ok() && place::parse(self.place.as_bytes()).is_some()
    }

    pub fn ranking(&self) -> Ranking {
        Ranking { board: self.board, period_start: self.period_start }
    }
}

/// The caller must have the user published.
pub(super) fn delete(conn: &mut Connection, uid: Uid, ranking: Ranking) -> QueryResult<()> {
    diesel::delete(scores::table.find((uid, ranking.board, ranking.period_start))).execute(conn).map(drop)
}

/// Every player's client parses it, so one player must not store what a parser may refuse.
fn is_plain_object(json: &str) -> bool {
    serde_json::from_str::<serde_json::Map<String, serde_json::Value>>(json).is_ok()
}

pub(super) fn invalid_score() -> Error {
    invalid("score", format!("a whole number from -{MAX_SCORE} to {MAX_SCORE}"))
}

pub(super) fn invalid(field: &'static str, rule: String) -> Error {
    Error::bad_request(format!("`{field}` must be {rule}")).at(Location::Body, field)
}
