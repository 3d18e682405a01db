//! Each user's latest version, and how far back all of their changes are known.

use std::collections::HashMap;

use axum::http::StatusCode;
use diesel::prelude::*;
use eyrie_node_core::{Connection, Error, Location, Uid, has_erased_since};
use eyrie_shared::db::{Cached, ExecuteCached, LONGEST_PREPARED_LIST, Sql, SqlValue};
use eyrie_shared::http::ApiError;
use eyrie_shared::on_backend;

use super::gaps;

pub(super) const TABLE: &str = "eyrie_record_histories";
const USERS_IN_A_STATEMENT: usize = 500;

diesel::table! {
    #[sql_name = "eyrie_record_histories"]
    histories (uid) {
        uid -> BigInt,
        version -> BigInt,
        first_version -> BigInt,
        horizon -> BigInt,
        deletions -> BigInt,
    }
}

/// All zeros for a user who has written nothing.
#[derive(Clone, Copy, Default, PartialEq, Queryable, Selectable, Insertable, AsChangeset)]
#[diesel(table_name = histories, treat_none_as_default_value = false)]
pub(super) struct History {
    pub version: i64,
    /// A version from before it belongs to data that was erased, or left behind on another node.
    first_version: i64,
    /// Deletions up to this version may have been forgotten.
    pub horizon: i64,
    /// How many are remembered.
    pub deletions: i64,
}

impl History {
    pub fn load(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        let own = histories::table.find(uid).select((
            histories::version,
            histories::first_version,
            histories::horizon,
            histories::deletions,
        ));
        Ok(on_backend!(conn, own.get_result(conn)).optional()?.unwrap_or_default())
    }

    /// Those of `uids` who have written something.
    pub fn load_each(conn: &mut Connection, uids: &[Uid]) -> QueryResult<HashMap<Uid, Self>> {
        let columns =
            (histories::version, histories::first_version, histories::horizon, histories::deletions);
        let theirs = histories::table.filter(histories::uid.eq_any(uids)).select((histories::uid, columns));
        Ok(on_backend!(conn, Cached::for_list(uids.len(), theirs).load::<(Uid, Self)>(conn))?
            .into_iter()
            .collect())
    }

    pub fn at_version(self, version: i64) -> Self {
        Self { version, ..self }
    }

    /// Saves the versions and the counts of deletions, for users who have a row.
    pub fn save_each(conn: &mut Connection, all: Vec<(Uid, Self)>) -> QueryResult<()> {
        if all.is_empty() {
            return Ok(());
        }
        let row = |(uid, Self { version, first_version, horizon, deletions }): (Uid, Self)| {
            [uid.get(), version, first_version, horizon, deletions].map(SqlValue::from)
        };
        let insert = Sql::new(format!(
            "INSERT INTO {TABLE} (uid, version, first_version, horizon, deletions) VALUES "
        ));
        let or_replace = conn.dialect().or_replace("uid", &["version", "deletions"]);
        let insert = insert.frequent(all.len() <= LONGEST_PREPARED_LIST);
        insert.push_rows(all.into_iter().map(row)).push(&or_replace).execute(conn).map(drop)
    }

    /// The latest versions of those of `uids` who have written something.
    pub fn versions(conn: &mut Connection, uids: &[Uid]) -> QueryResult<HashMap<Uid, i64>> {
        let mut versions = HashMap::new();
        for some in uids.chunks(USERS_IN_A_STATEMENT) {
            let theirs = histories::table
                .filter(histories::uid.eq_any(some))
                .select((histories::uid, histories::version));
            versions.extend(on_backend!(conn, theirs.load::<(Uid, i64)>(conn))?);
        }
        Ok(versions)
    }

    /// Versions keep up with the clock, in microseconds. So they still rise after the user's rows
    /// were erased, left behind, or restored from a backup.
    pub fn next_version(&self, now: i64) -> i64 {
        (self.version + 1).max(now.saturating_mul(1000).min(1 << 52))
    }

    /// Saves it in the place of `before`.
    pub fn save(self, conn: &mut Connection, uid: Uid, before: Self) -> QueryResult<()> {
        if before.version == 0 {
            let first = Self { first_version: self.version, ..self };
            diesel::insert_into(histories::table)
                .values((histories::uid.eq(uid), first))
                .execute_cached(conn)?;
        } else if self != before {
            diesel::update(histories::table.find(uid)).set(self).execute_cached(conn)?;
        }
        Ok(())
    }

    /// Notes the gap from the user's last version until `now`, if they have written something and `is_due` says so.
    pub fn note_gap(
        conn: &mut Connection,
        uid: Uid,
        now: i64,
        is_due: impl Fn(&Self) -> bool,
    ) -> QueryResult<()> {
        let before = Self::load(conn, uid)?;
        if before.version == 0 || !is_due(&before) {
            return Ok(());
        }
        let horizon = gaps::note(conn, uid, before.version, before.next_version(now))?;
        Self { horizon: horizon.max(before.horizon), ..before }.save(conn, uid, before)
    }

    /// Whether `version` is in the range in which every change is known.
    pub fn reaches_back_to(&self, version: i64) -> bool {
        (self.horizon..=self.version).contains(&version)
            && (version == 0 || version >= self.first_version - 1)
    }

    /// Fails unless `since` is a version of this history, after which every change is known.
    pub fn check_since(&self, conn: &mut Connection, uid: Uid, since: i64) -> Result<(), Error> {
        let lost_after = if since == self.version {
            return Ok(());
        } else if self.reaches_back_to(since) {
            let Some(start) = gaps::start_of(conn, uid, since)? else { return Ok(()) };
            Some(start)
        } else if since < self.horizon || has_erased_since(conn, uid, since / 1000)? {
            // What the device has and the server lacks may have been deleted.
            None
        } else {
            Some(if since > self.version { self.version } else { 0 })
        };
        let why = match lost_after {
            Some(kept) => format!("the server has lost the writes after version {kept}"),
            None => format!("the changes since version {since} are no longer all known"),
        };
        let error =
            ApiError::new(StatusCode::GONE, "history-gone", format!("{why}; list afresh, without `since`"));
        Err(error.at(Location::Url, "since").lost_after(lost_after.map(i64::unsigned_abs)).into())
    }
}
