//! The game's rows in the shard.

use axum::http::StatusCode;
use diesel::prelude::*;
use eyrie_node_core::{Connection, Context, Error, Lookup, Notice, Uid, User};
use eyrie_shared::db::{ExecuteCached, Sql};
use serde::Serialize;
use utoipa::ToSchema;

use super::board::{LEADERS, Leader};
use super::schema::{games, idempotency_keys as answers};

/// The largest whole number that JavaScript holds exactly.
pub(super) const MAX_NUMBER: i64 = (1 << 53) - 1;
const ANSWER_LIFETIME_MS: i64 = 24 * 3600 * 1000;
/// Rows in one statement that deletes many.
const CHUNK: usize = 500;

/// A player's number, beside the highest.
#[derive(Clone, Copy, Serialize, ToSchema)]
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
    pub digest: Option<String>,
    pub highest: i64,
    pub now: i64,
    pub key_limit: KeyLimit,
}

/// The answer to an increment, kept under its `Idempotency-Key`.
#[derive(Queryable)]
struct KeptAnswer {
    number: i64,
    highest: i64,
    created_at: i64,
}

const ANSWER: (answers::number, answers::highest, answers::created_at) =
    (answers::number, answers::highest, answers::created_at);

/// The most answers that a player keeps.
///
/// Counting them at each increment would be slow. Instead, whenever the number reaches a multiple of a
/// quarter of the limit, or is set, the oldest are deleted to leave room for that many more.
#[derive(Clone, Copy)]
pub(super) struct KeyLimit(pub i64);

impl KeyLimit {
    fn step(self) -> i64 {
        (self.0 / 4).max(1)
    }

    pub fn is_due_at(self, number: i64) -> bool {
        number % self.step() == 0
    }

    fn make_room(self, conn: &mut Connection, uid: Uid) -> QueryResult<()> {
        let own = answers::table.filter(answers::uid.eq(uid));
        let newest_first = own.order((answers::created_at.desc(), answers::number.desc()));
        let first_to_go =
            newest_first.select((answers::created_at, answers::number)).offset(self.0 - self.step());
        if let Some((time, number)) = first_to_go.first::<(i64, i64)>(conn).optional()? {
            let older =
                answers::created_at.lt(time).or(answers::created_at.eq(time).and(answers::number.le(number)));
            diesel::delete(own.filter(older)).execute(conn)?;
        }
        Ok(())
    }
}

pub(super) async fn read_number(node: &Context, user: &User) -> Result<i64, Error> {
    let number = Lookup::new(games::table, games::uid.eq(user.id()), games::number);
    Ok(node.select(user, number).await?.pop().unwrap_or(0))
}

/// Adds one, unless `digest` names an increment that was made within the last day.
///
/// Its two writes are plain SQL, since Diesel would put their text together each time, while other writes wait.
pub(super) fn increment(
    conn: &mut Connection,
    uid: Uid,
    Increment { digest, highest, now, key_limit }: &Increment,
) -> Result<Game, Error> {
    let (digest, highest, now) = (digest.as_deref(), *highest, *now);
    let same_key = answers::uid.eq(games::uid).and(answers::digest.eq(digest.unwrap_or_default()));
    let row: Option<(i64, Option<KeptAnswer>)> = eyrie_shared::on_backend!(
        conn,
        games::table
            .left_join(answers::table.on(same_key))
            .filter(games::uid.eq(uid))
            .select((games::number, ANSWER.nullable()))
            .get_result(conn)
    )
    .optional()?;
    let number = match row {
        Some((_, Some(KeptAnswer { number, highest, created_at })))
            if now - created_at < ANSWER_LIFETIME_MS =>
        {
            return Ok(Game { number, highest });
        }
        Some((MAX_NUMBER.., _)) => {
            return Err(Error::new(
                StatusCode::CONFLICT,
                "number-at-limit",
                "the number is at its largest, 2^53 - 1",
            ));
        }
        Some((number, expired_answer)) => {
            if let Some(digest) = digest.filter(|_| expired_answer.is_some()) {
                diesel::delete(answers::table.find((uid, digest))).execute(conn)?;
            }
            Sql::new("UPDATE games SET number = ? WHERE uid = ?").bind(number + 1).bind(uid).execute(conn)?;
            number + 1
        }
        None => insert(conn, uid, 1, None).map(|()| 1)?,
    };
    if key_limit.is_due_at(number) {
        key_limit.make_room(conn, uid)?;
    }
    let game = Game::new(number, highest);
    if let Some(digest) = digest {
        let insert = Sql::new(
            "INSERT INTO idempotency_keys (uid, digest, number, highest, created_at) VALUES (?, ?, ?, ?, ?)",
        );
        insert.bind(uid).bind(digest).bind(game.number).bind(game.highest).bind(now).execute(conn)?;
    }
    Ok(game)
}

/// Sets the number. `name` is `None` to keep the name, and `Some(None)` to remove it.
pub(super) fn save(
    conn: &mut Connection,
    uid: Uid,
    number: i64,
    name: Option<Option<&str>>,
    key_limit: KeyLimit,
) -> QueryResult<()> {
    key_limit.make_room(conn, uid)?;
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

/// Deletes about a chunk of expired answers, and tells whether more may be left.
pub(super) fn expire_some_answers(conn: &mut Connection, now: i64) -> Result<bool, Error> {
    let expired = answers::table.filter(answers::created_at.le(now - ANSWER_LIFETIME_MS));
    let ages: Vec<i64> =
        expired.order(answers::created_at).limit(CHUNK as i64).select(answers::created_at).load(conn)?;
    if let Some(newest) = ages.last() {
        diesel::delete(answers::table.filter(answers::created_at.le(newest))).execute(conn)?;
    }
    Ok(ages.len() == CHUNK)
}

#[derive(Insertable)]
#[diesel(table_name = answers, treat_none_as_default_value = false)]
pub(super) struct AnswerRow<'a> {
    uid: Uid,
    digest: &'a str,
    number: i64,
    highest: i64,
    created_at: i64,
}

impl<'a> AnswerRow<'a> {
    pub fn new(uid: Uid, digest: &'a str, Game { number, highest }: Game, created_at: i64) -> Self {
        Self { uid, digest, number, highest, created_at }
    }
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
