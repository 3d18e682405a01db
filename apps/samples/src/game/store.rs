//! The game's rows in the shard.

use std::collections::HashMap;

use axum::http::StatusCode;
use diesel::prelude::*;
use diesel::sql_types::BigInt;
use eyrie_leaderboards::Leader;
use eyrie_node_core::{Connection, Context, Error, Idempotency, Lookup, Notice, Uid, User};
use eyrie_shared::db::{ExecuteCached, Sql};
use eyrie_shared::on_backend;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

diesel::table! {
    games (uid) {
        uid -> BigInt,
        number -> BigInt,
        name -> Nullable<Text>,
        /// False once the user has left this data behind, and while they are blocked.
        listed -> Bool,
    }
}

pub(super) const LEADERS: usize = 10;
/// The largest whole number that JavaScript holds exactly.
pub(super) const MAX_NUMBER: i64 = (1 << 53) - 1;

/// A player's number, beside the highest.
#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
pub(super) struct Game {
    number: i64,
    /// The largest current number on any shard: at most 2 s old, and never below `number`.
    highest: i64,
}

impl Game {
    pub fn new(number: i64, highest_known: i64) -> Self {
        Self { number, highest: highest_known.max(number) }
    }
}

/// What a player has saved.
#[derive(Default, Queryable, Serialize, ToSchema)]
pub(super) struct Saved {
    pub number: i64,
    name: Option<String>,
}

#[derive(Clone)]
pub(super) struct Increment {
    pub request: Idempotency,
    pub highest: i64,
}

pub(super) async fn read_number(node: &Context, user: &User) -> Result<i64, Error> {
    let number = Lookup::new(games::table, games::uid.eq(user.id()), games::number);
    Ok(node.select(user, number).await?.pop().unwrap_or(0))
}

pub(super) fn read_each(conn: &mut Connection, batch: &[(Uid, &())]) -> Result<Vec<Option<i64>>, Error> {
    let numbers = numbers(conn, &batch.iter().map(|(uid, ())| *uid).collect::<Vec<_>>())?;
    Ok(batch.iter().map(|(uid, ())| Some(numbers.get(uid).copied().unwrap_or(0))).collect())
}

pub(super) fn increment_each(
    conn: &mut Connection,
    batch: &[(Uid, &Increment)],
) -> Result<Vec<Option<Game>>, Error> {
    let requests: Vec<_> = batch.iter().map(|(uid, increment)| (*uid, &increment.request)).collect();
    let highest = batch.iter().map(|(_, increment)| increment.highest).max().unwrap_or(0);
    let games = Idempotency::once_each(conn, &requests, |conn, uids| {
        let numbers = numbers(conn, uids)?;
        if numbers.values().any(|number| *number >= MAX_NUMBER) {
            return Err(Error::new(
                StatusCode::CONFLICT,
                "number-at-limit",
                "the number is at its largest, 2^53 - 1",
            ));
        }
        uids.iter()
            .filter(|uid| !numbers.contains_key(uid))
            .try_for_each(|uid| insert(conn, *uid, 0, None))?;
        Sql::new("UPDATE games SET number = number + 1 WHERE uid IN ")
            .push_list(uids.iter().copied())
            .execute(conn)?;
        Ok(uids.iter().map(|uid| Game::new(numbers.get(uid).unwrap_or(&0) + 1, highest)).collect())
    })?;
    Ok(games.into_iter().map(Some).collect())
}

fn numbers(conn: &mut Connection, uids: &[Uid]) -> QueryResult<HashMap<Uid, i64>> {
    let query = Sql::new("SELECT uid, number FROM games WHERE uid IN ").push_list(uids.iter().copied());
    Ok(on_backend!(conn, query.rows::<(BigInt, BigInt)>().load::<(Uid, i64)>(conn))?.into_iter().collect())
}

/// Sets the number. `name` is `None` to keep the name, and `Some(None)` to remove it.
pub(super) fn save(
    conn: &mut Connection,
    uid: Uid,
    number: i64,
    name: Option<Option<&str>>,
) -> QueryResult<()> {
    let changes = (games::number.eq(number), name.map(|name| games::name.eq(name)));
    if diesel::update(games::table.find(uid)).set(changes).execute_cached(conn)? == 0 {
        insert(conn, uid, number, name.flatten())?;
    }
    Ok(())
}

/// Keeps blocked players off the board.
pub(super) fn take_notice(conn: &mut Connection, notice: Notice, uids: &[Uid]) -> QueryResult<()> {
    let listed = match notice {
        Notice::Blocked => false,
        Notice::NotBlocked => true,
        _ => return Ok(()),
    };
    let wrong = games::table.filter(games::uid.eq_any(uids)).filter(games::listed.ne(listed));
    diesel::update(wrong).set(games::listed.eq(listed)).execute(conn).map(drop)
}

/// This shard's top ten.
pub(super) fn leaders(conn: &mut Connection) -> QueryResult<Vec<Leader>> {
    games::table
        .filter(games::listed.eq(true))
        .order((games::number.desc(), games::uid))
        .limit(LEADERS as i64)
        .select((games::uid, games::number, games::name))
        .load(conn)
}

impl Saved {
    pub fn of(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        Ok(games::table
            .find(uid)
            .select((games::number, games::name))
            .get_result(conn)
            .optional()?
            .unwrap_or_default())
    }
}

fn insert(conn: &mut Connection, uid: Uid, number: i64, name: Option<&str>) -> QueryResult<()> {
    let row = (games::uid.eq(uid), games::number.eq(number), games::name.eq(name), games::listed.eq(true));
    diesel::insert_into(games::table).values(row).execute(conn).map(drop)
}
