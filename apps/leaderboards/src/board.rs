//! The leaderboards' definitions. The operator writes them to the commons, and each shard keeps a copy,
//! so that it can take scores while the commons is down.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_node_core::{Background, Connection, Error};
use eyrie_shared::db::{Sql, SqlValue};
use eyrie_shared::on_backend;

use super::schedule::Schedule;

type Columns = (BigInt, Text, Text, Text, Text, BigInt, BigInt, BigInt);
const COLUMNS: &str = "id, name, sort_order, keeps, resets, is_server_only, created_at, is_removed";

/// One leaderboard. Only `is_removed` ever changes, and only to 1.
#[derive(Clone, Default, PartialEq, Queryable)]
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
fn news<'a>(known: &[Board], boards: &'a [Board]) -> Vec<&'a Board> {
    let known: std::collections::HashMap<i64, i64> =
        known.iter().map(|board| (board.id, board.is_removed)).collect();
    boards
        .iter()
        .filter(|board| known.get(&board.id).is_none_or(|is_removed| *is_removed < board.is_removed))
        .collect()
}

/// Gives the shard the commons' definitions, and the commons those that a restore has taken from it.
pub(super) async fn exchange(node: &Background) -> Result<(), Error> {
    let ours = node.read_shard(|conn| Ok(IN_SHARD.all(conn)?)).await?;
    let theirs = node.read_commons(|conn| Ok(IN_COMMONS.all(conn)?)).await?;
    let commons_lacks_some = !news(&theirs, &ours).is_empty();
    if !news(&ours, &theirs).is_empty() {
        node.write_shard(move |conn| Ok(IN_SHARD.merge(conn, &theirs)?)).await?;
    }
    if commons_lacks_some {
        node.write_commons(None, move |conn| Ok(IN_COMMONS.merge(conn, &ours)?)).await?;
    }
    Ok(())
}
