//! Many players' reads in one statement, and their increments in three.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind::UniqueViolation, Error::DatabaseError};
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_shared::db::Cached;
use eyrie_shared::{insert_rows, on_backend};

use super::schema::{games, idempotency_keys};
use super::store::{AnswerRow, Game, Increment, MAX_NUMBER};

pub(super) fn read_all(conn: &mut Connection, batch: &[(Uid, &())]) -> Result<Vec<Option<i64>>, Error> {
    let numbers = numbers(conn, batch)?;
    Ok(batch.iter().map(|(uid, ())| Some(numbers.get(uid).copied().unwrap_or(0))).collect())
}

/// This takes only the usual case: a number that exists, and a key that is new. For any other it
/// changes nothing, and [`store::increment`](super::store::increment) decides.
pub(super) fn increment_all(
    conn: &mut Connection,
    batch: &[(Uid, &Increment)],
) -> Result<Vec<Option<Game>>, Error> {
    let numbers = numbers(conn, batch)?;

    let (mut raised, mut answers, mut games) = (Vec::new(), Vec::new(), Vec::new());
    for &(uid, Increment { digest, highest, now, key_limit }) in batch {
        let game = numbers
            .get(&uid)
            .filter(|number| **number < MAX_NUMBER && !key_limit.is_due_at(**number + 1))
            .map(|number| Game::new(number + 1, *highest));
        raised.extend(game.map(|_| uid));
        answers.extend(
            game.zip(digest.as_deref()).map(|(game, digest)| AnswerRow::new(uid, digest, game, *now)),
        );
        games.push(game);
    }
    if !answers.is_empty() {
        match insert_rows!(conn, idempotency_keys::table, answers) {
            // Not a database error, which would be retried as a conflict.
            Err(DatabaseError(UniqueViolation, _)) => {
                return Err(Error::bad_request("a key was used before"));
            }
            inserted => inserted?,
        };
    }
    if !raised.is_empty() {
        let raise = diesel::update(games::table.filter(games::uid.eq_any(&raised)))
            .set(games::number.eq(games::number + 1));
        on_backend!(conn, Cached::for_list(raised.len(), raise).execute(conn))?;
    }
    Ok(games)
}

fn numbers<In>(conn: &mut Connection, batch: &[(Uid, In)]) -> QueryResult<HashMap<Uid, i64>> {
    let players = games::table.filter(games::uid.eq_any(batch.iter().map(|(uid, _)| *uid)));
    let players = Cached::for_list(batch.len(), players.select((games::uid, games::number)));
    Ok(on_backend!(conn, players.load(conn))?.into_iter().collect())
}
