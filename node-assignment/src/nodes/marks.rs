//! The directory's side of the mark that it shares with each shard, and how the two stand.

use diesel::prelude::*;
use eyrie_migrations::directory::{marks, shards};
use eyrie_shared::db::{Connection, Sql, SqlValue};
use eyrie_shared::greeting::Mark;
use eyrie_shared::{on_backend, random_id, stored_enum};

use crate::store::{is_recovery_pending, set_recovery_pending};

stored_enum! {
    /// From the best to the worst.
    #[derive(Default)]
    Standing {
        #[default]
        Good = 0,
        /// The calls that put the shard right are in the outbox.
        Resending = 1,
        /// The shard went back, and its gates must be compared with the directory.
        Mending = 2,
        /// The directory may have gone back, and must learn from the shard's seals.
        Recovering = 3,
        /// The shard has a mark that the directory lacks.
        Unrecognised = 4,
        /// So it has, and the directory that gave it is still calling.
        Rival = 5,
    }
}

impl Standing {
    /// What is wrong. The text follows the node's URL.
    pub fn problem(self) -> Option<&'static str> {
        Some(match self {
            Self::Good => return None,
            Self::Resending => "is being sent its gates again",
            Self::Mending => {
                "has gone back; a running token server, or `eyrie recover`, sends its gates again"
            }
            Self::Recovering => {
                "has yet to tell the directory what that has forgotten; if it is lost, mark it with `eyrie nodes set URL --downed`"
            }
            Self::Unrecognised => {
                "knows a later state of the directory; a token server recovers once it has heard from no other for 30 s"
            }
            Self::Rival => {
                "follows another running directory, of which this is a copy; to use this one, stop the other and run `eyrie recover`"
            }
        })
    }

    pub(crate) fn takes_calls(self) -> bool {
        self <= Self::Resending
    }

    /// Whether the shard follows this directory.
    pub(crate) fn is_ours(self) -> bool {
        self <= Self::Recovering
    }
}

/// A row of `eyrie_marks`.
#[derive(Clone, Debug, Default, PartialEq, Queryable)]
pub(crate) struct MarkRow {
    pub shard_id: String,
    /// The last that the shard has confirmed.
    pub known: Mark,
    /// One that it may have been sent, or else `known`.
    pub next: Mark,
    #[diesel(deserialize_as = i32)]
    pub standing: Standing,
    pub since: i64,
    pub sealed_with: i64,
    pub roster: i64,
}

impl MarkRow {
    /// That of the shard at `url`, if the directory has met one there.
    pub fn at(conn: &mut Connection, url: &str) -> QueryResult<Option<Self>> {
        let id = on_backend!(conn, shards::table.find(url).select(shards::id).get_result::<String>(conn));
        id.optional()?.map(|id| Self::of(conn, &id)).transpose()
    }

    pub fn of(conn: &mut Connection, shard_id: &str) -> QueryResult<Self> {
        let (known, next) =
            ((marks::known_count, marks::known_nonce), (marks::next_count, marks::next_nonce));
        let columns =
            (marks::shard_id, known, next, marks::standing, marks::since, marks::sealed_with, marks::roster);
        if let Some(row) =
            on_backend!(conn, marks::table.find(shard_id).select(columns).get_result(conn)).optional()?
        {
            return Ok(row);
        }
        let standing = if is_recovery_pending(conn)? { Standing::Recovering } else { Standing::Good };
        Ok(Self { shard_id: shard_id.to_owned(), standing, ..Self::default() })
    }

    pub fn save(&self, conn: &mut Connection) -> QueryResult<()> {
        const COLUMNS: [&str; 8] = [
            "known_count",
            "known_nonce",
            "next_count",
            "next_nonce",
            "standing",
            "since",
            "sealed_with",
            "roster",
        ];
        let Self { shard_id, known, next, standing, since, sealed_with, roster } = self;
        let numbers = [
            known.count,
            known.nonce,
            next.count,
            next.nonce,
            *standing as i64,
            *since,
            *sealed_with,
            *roster,
        ];
        let row = std::iter::once(shard_id.as_str().into()).chain(numbers.map(SqlValue::from));
        let insert = Sql::new(format!("INSERT INTO eyrie_marks (shard_id, {}) VALUES ", COLUMNS.join(", ")));
        insert.push_list(row).push(&conn.dialect().or_replace("shard_id", &COLUMNS)).execute(conn).map(drop)
    }

    /// With a next mark whose count is at least this. One that is pending stays, since the shard may have it.
    pub fn advancing(self, least_count: i64) -> Self {
        if self.next != self.known {
            return self;
        }
        let count = least_count.max(self.known.count.saturating_add(1));
        Self { next: Mark { count, nonce: random_id() }, ..self }
    }

    /// `since` always changes, so that work on an earlier standing cannot be taken for work on this one.
    pub fn with_standing(self, standing: Standing, now: i64) -> Self {
        Self { standing, since: now.max(self.since + 1), ..self }
    }
}

/// Notes that the directory may have gone back. Nobody signs up until each shard has told what it knows. Shards
/// that stand worse than `worst` stay as they are.
pub(crate) fn begin_recovery(conn: &mut Connection, worst: Standing, now: i64) -> QueryResult<()> {
    let ids: Vec<String> =
        marks::table.filter(marks::standing.le(worst as i32)).select(marks::shard_id).load(conn)?;
    for id in ids {
        MarkRow::of(conn, &id)?.with_standing(Standing::Recovering, now).save(conn)?;
    }
    set_recovery_pending(conn, true)
}
