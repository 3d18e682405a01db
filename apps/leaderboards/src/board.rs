//! The leaderboards' definitions. The operator writes them to the commons, and each shard keeps a copy,
//! so that it can take scores while the commons is down.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_node_core::{Connection, Error};
use eyrie_shared::db::{Sql, SqlValue};
use eyrie_shared::on_backend;
use serde::{Deserialize, Serialize};

use super::schedule::Schedule;

const MAX_NAME_BYTES: usize = 128;
const MAX_RESET_BYTES: usize = 255;

type Columns = (BigInt, Text, Text, Text, Text, BigInt, BigInt, BigInt);
const COLUMNS: &str = "id, name, sort_order, keeps, resets, is_server_only, created_at, is_removed";

/// One leaderboard. Only `is_removed` ever changes, and only to 1.
#[derive(Clone, Default, PartialEq, Queryable, Serialize, Deserialize)]
pub(super) struct Board {
    /// Random, so that a new board of an old name starts empty.
    pub id: i64,
    pub name: String,
    /// `desc` or `asc`.
    pub order: String,
    /// `best`, `latest` or `sum`.
    pub keep: String,
    /// Empty for never.
    pub reset: String,
    pub is_server_only: i64,
    pub created_at: i64,
    /// The row stays, so that a board which a restore has lost can be told from one that was removed.
    pub is_removed: i64,
}

/// One period of one board: the scores that are ranked against each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Queryable)]
pub(super) struct Ranking {
    pub board: i64,
    pub period_start: i64,
}

/// A table of definitions.
#[derive(Clone, Copy)]
pub(super) struct Boards(&'static str);

pub(super) const IN_COMMONS: Boards = Boards("eyrie_leaderboards");
pub(super) const IN_SHARD: Boards = Boards("eyrie_known_leaderboards");

impl Board {
    pub fn check(&self, now: i64) -> Result<(), Error> {
        let Self { name, reset, .. } = self;
        if matches!(&**name, "" | "." | "..")
            || name.len() > MAX_NAME_BYTES
            || name.contains(char::is_control)
        {
            return Err(Error::bad_request(format!(
                "a leaderboard's name has 1 to {MAX_NAME_BYTES} bytes and no control characters, and is not `.` or `..`"
            )));
        }
        if !["desc", "asc"].contains(&&*self.order) || !["best", "latest", "sum"].contains(&&*self.keep) {
            return Err(Error::bad_request(
                "a leaderboard's order is desc or asc, and it keeps best, latest or sum",
            ));
        }
        match Schedule::parse(reset) {
            Ok(_) if reset.len() > MAX_RESET_BYTES => {
                Err(invalid_reset(reset, &format!("it is longer than {MAX_RESET_BYTES} bytes")))
            }
            Ok(schedule) if !reset.is_empty() && schedule.next_reset(now).is_none() => {
                Err(invalid_reset(reset, "that time never comes"))
            }
            Ok(_) => Ok(()),
            Err(why) => Err(invalid_reset(reset, &why)),
        }
    }

    pub fn schedule(&self) -> Result<Schedule, Error> {
        Schedule::parse(&self.reset)
            .map_err(|why| Error::internal(format!("the reset of the leaderboard {:?}: {why}", self.name)))
    }

    pub fn current(&self, now: i64) -> Result<Ranking, Error> {
        Ok(Ranking { board: self.id, period_start: self.schedule()?.period_start(now) })
    }

    pub fn previous(&self, now: i64) -> Result<Option<Ranking>, Error> {
        Ok(self.schedule()?.previous_start(now).map(|period_start| Ranking { board: self.id, period_start }))
    }

    /// Nobody can read the periods that start before this.
    pub fn oldest_period(&self, now: i64) -> Result<i64, Error> {
        Ok(if self.is_removed == 1 {
            i64::MAX
        } else {
            self.previous(now)?.map_or(0, |previous| previous.period_start)
        })
    }
}

impl Boards {
    /// The removed ones too.
    pub fn all(self, conn: &mut Connection) -> QueryResult<Vec<Board>> {
        let query = Sql::new(format!("SELECT {COLUMNS} FROM {} ORDER BY name, created_at", self.0));
        on_backend!(conn, query.rows::<Columns>().load(conn))
    }

    /// Should two have one name, which a restore can cause, the newer counts.
    pub fn find(self, conn: &mut Connection, name: &str) -> QueryResult<Option<Board>> {
        let query = format!(
            "SELECT {COLUMNS} FROM {} WHERE name = ? AND is_removed = 0 ORDER BY created_at DESC, id LIMIT 1",
            self.0
        );
        let query = Sql::new(query).bind(name);
        on_backend!(conn, query.rows::<Columns>().get_result(conn)).optional()
    }

    pub fn get(self, conn: &mut Connection, name: &str) -> Result<Board, Error> {
        self.find(conn, name)?.ok_or_else(|| {
            Error::not_found(format!(
                "there is no leaderboard {name:?}; `eyrie leaderboards add` defines one"
            ))
        })
    }

    pub fn forget(self, conn: &mut Connection, id: i64) -> QueryResult<()> {
        Sql::new(format!("DELETE FROM {} WHERE id = ?", self.0)).bind(id).execute(conn).map(drop)
    }

    /// Adds those of `boards` that the table lacks, and removes those that are removed.
    pub fn merge(self, conn: &mut Connection, boards: &[Board]) -> QueryResult<()> {
        for board in news(&self.all(conn)?, boards) {
            let Board { id, name, order, keep, reset, is_server_only, created_at, is_removed } = board;
            let update = Sql::new(format!("UPDATE {} SET is_removed = 1 WHERE id = ?", self.0)).bind(*id);
            if *is_removed == 0 || update.execute(conn)? == 0 {
                let texts = [name, order, keep, reset].map(|text| SqlValue::from(text.as_str()));
                let row = [(*id).into()]
                    .into_iter()
                    .chain(texts)
                    .chain([*is_server_only, *created_at, *is_removed].map(SqlValue::from));
                Sql::new(format!("INSERT INTO {} ({COLUMNS}) VALUES ", self.0))
                    .push_list(row)
                    .execute(conn)?;
            }
        }
        Ok(())
    }
}

/// Those of `boards` that say something which `known` does not.
pub(super) fn news<'a>(known: &[Board], boards: &'a [Board]) -> Vec<&'a Board> {
    let known: std::collections::HashMap<i64, i64> =
        known.iter().map(|board| (board.id, board.is_removed)).collect();
    boards
        .iter()
        .filter(|board| known.get(&board.id).is_none_or(|is_removed| *is_removed < board.is_removed))
        .collect()
}

pub(super) fn invalid_reset(text: &str, why: &str) -> Error {
    Error::bad_request(format!(
        "the reset {text:?} must be five cron fields in UTC, such as '0 0 * * 1' for each Monday: {why}"
    ))
}
