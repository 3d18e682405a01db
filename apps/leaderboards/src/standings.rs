//! Reading a page of a ranking.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Nullable, Text};
use eyrie_app_common::parameters::{decode_cursor, encode_cursor, given, invalid, page_length};
use eyrie_node_core::commons::{Caller, Operation};
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::IntoParams;

use super::board::{Board, IN_COMMONS, Ranking};
use super::entries::SCORE;
use super::schema::entries;
use super::scores::KeptScore;
use super::{counts, place};

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct StandingsParameters {
    /// Entries in a page: 100 by default, and at most 1,000.
    #[param(value_type = Option<i64>, minimum = 1)]
    pub limit: Option<String>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// With `me`, the page has the caller in its middle. It is empty if they have no score.
    pub around: Option<String>,
    /// With `previous`, the standings at the last reset. It also takes the start of a period, in Unix seconds.
    pub period: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Period {
    Current,
    Previous,
    /// In Unix milliseconds.
    Starting(i64),
}

#[derive(Serialize, Deserialize)]
pub(super) struct StandingsRequest {
    name: String,
    period: Period,
    /// The start of a period, and a place in it.
    after: Option<(i64, String)>,
    around: Option<Uid>,
    limit: usize,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Standings {
    /// Each with its rank.
    pub entries: Vec<(i64, KeptScore)>,
    pub next: Option<String>,
    /// Unix seconds.
    pub resets_at: Option<i64>,
    /// The same. It is `None` for a period that the board does not have.
    pub period_start: Option<i64>,
}

impl StandingsRequest {
    pub fn new(name: String, parameters: &StandingsParameters, caller: Option<Uid>) -> Result<Self, Error> {
        let StandingsParameters { limit, cursor, around, period } = parameters;
        let period = match given(period).map(|text| (text, text.parse::<u32>())) {
            None | Some(("current", _)) => Period::Current,
            Some(("previous", _)) => Period::Previous,
            Some((_, Ok(seconds))) => Period::Starting(i64::from(seconds) * 1000),
            Some(_) => return Err(invalid("period", "`previous`, `current` or the start of a period")),
        };
        let around = given(around)
            .map(|who| caller.filter(|_| who == "me").ok_or_else(|| invalid("around", "`me`")))
            .transpose()?;
        Ok(Self {
            name,
            period,
            after: decode_cursor(cursor, parse_cursor)?,
            around,
            limit: page_length(limit)? as usize,
        })
    }

    /// `None` for a period that the board does not have.
    pub fn ranking(&self, conn: &mut Connection, now: i64) -> Result<(Board, Option<Ranking>), Error> {
        let board = IN_COMMONS.get(conn, &self.name)?;
        // Pages stay in one ranking, also if the board resets between two.
        let ranking = match self.after.as_ref().map_or(self.period, |(start, _)| Period::Starting(*start)) {
            Period::Starting(period_start) => (period_start >= board.oldest_period(now)?)
                .then_some(Ranking { board: board.id, period_start }),
            Period::Previous => board.previous(now)?,
            Period::Current => Some(board.current(now)?),
        };
        Ok((board, ranking))
    }

    /// Run it in a snapshot of the commons.
    pub fn read(&self, conn: &mut Connection, now: i64) -> Result<Standings, Error> {
        let (board, ranking) = self.ranking(conn, now)?;
        let resets_at = board.schedule()?.next_reset(now);
        let Some(ranking) = ranking else { return Ok(Standings { resets_at, ..Standings::default() }) };
        // One more than the limit, which tells whether a page follows.
        let mut scores = match (&self.after, self.around) {
            (None, Some(uid)) => around(conn, ranking, uid, self.limit)?,
            (after, _) => beside(
                conn,
                ranking,
                after.as_ref().map_or("", |(_, place)| place),
                Side::Behind,
                self.limit + 1,
            )?,
        };
        let has_more = scores.len() > self.limit;
        scores.truncate(self.limit);
        let next = scores
            .last()
            .filter(|_| has_more)
            .map(|last| encode_cursor(&[&last.period_start.to_be_bytes(), last.place.as_bytes()].concat()));
        let ahead = match scores.first().filter(|_| self.after.is_some() || self.around.is_some()) {
            Some(first) => counts::ahead_of(conn, ranking, &first.place)?,
            None => 0,
        };
        Ok(Standings {
            entries: (ahead + 1..).zip(scores).collect(),
            next,
            resets_at,
            period_start: Some(ranking.period_start / 1000),
        })
    }
}

/// A page as of the time on the node's clock, which its scores' periods follow too.
#[derive(Serialize, Deserialize)]
pub(super) struct ReadStandings(pub StandingsRequest, pub i64);

impl Operation for ReadStandings {
    const NAME: &'static str = "read-standings";
    type Reply = Standings;

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Standings, Error> {
        let Self(request, now) = self;
        if page_length(&Some(request.limit.to_string()))? as usize != request.limit {
            return Err(invalid("limit", "no more than a page"));
        }
        request.read(commons, *now)
    }
}

fn parse_cursor(bytes: &[u8]) -> Option<(i64, String)> {
    let (period_start, place) = bytes.split_first_chunk()?;
    Some((i64::from_be_bytes(*period_start), place::parse(place)?))
}

/// Near either end of the ranking, the page is filled from the other side.
fn around(conn: &mut Connection, ranking: Ranking, uid: Uid, limit: usize) -> QueryResult<Vec<KeptScore>> {
    let own = entries::table.find((uid, ranking.board, ranking.period_start)).select(SCORE);
    let Some(own) = on_backend!(conn, own.get_result::<KeptScore>(conn)).optional()? else {
        return Ok(Vec::new());
    };
    let behind = beside(conn, ranking, &own.place, Side::Behind, limit)?;
    let wanted_ahead = (limit / 2).max((limit - 1).saturating_sub(behind.len()));
    let ahead = beside(conn, ranking, &own.place, Side::Ahead, wanted_ahead)?;
    Ok(ahead.into_iter().rev().chain([own]).chain(behind).collect())
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Ahead,
    Behind,
}

/// The entries next to a place, the nearest first.
fn beside(
    conn: &mut Connection,
    ranking: Ranking,
    place: &str,
    side: Side,
    count: usize,
) -> QueryResult<Vec<KeptScore>> {
    let (beyond, direction) = if side == Side::Ahead { ("<", "DESC") } else { (">", "ASC") };
    let query = format!(
        "SELECT uid, board, period_start, place, score, name, metadata FROM eyrie_entries {} \
         WHERE board = ? AND period_start = ? AND place {beyond} ? ORDER BY place {direction} LIMIT ?",
        conn.dialect().index_hint("eyrie_entries_place")
    );
    let query = Sql::new(query).bind(ranking.board).bind(ranking.period_start).bind(place).bind(count as i64);
    on_backend!(
        conn,
        query.rows::<(BigInt, BigInt, BigInt, Text, BigInt, Nullable<Text>, Nullable<Text>)>().load(conn)
    )
}

/// Stored metadata, to be written out as it is.
pub(super) fn as_json(metadata: Option<String>) -> Option<Box<RawValue>> {
    RawValue::from_string(metadata?).ok()
}
