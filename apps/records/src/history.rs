//! How far back all of a user's changes are known.

use std::collections::HashMap;

use axum::http::StatusCode;
use diesel::prelude::*;
use diesel::sql_types::BigInt;
use eyrie_node_core::{Connection, Error, Location, Uid, has_erased_since};
use eyrie_records_engine::UserRecords;
use eyrie_shared::db::Sql;
use eyrie_shared::http::ApiError;
use eyrie_shared::on_backend;

use super::gaps;

pub(super) const TABLE: &str = "eyrie_record_histories";

/// All zeros for a user who has written nothing.
#[derive(Clone, Copy, Default, PartialEq, Queryable)]
pub(super) struct History {
    /// A version from before it belongs to data that was erased, or left behind on another node.
    pub first_version: i64,
    /// Deletions up to this version may have been forgotten.
    pub horizon: i64,
    /// How many are remembered.
    pub deletions: i64,
}

pub(super) fn next_version(store: &UserRecords, now: i64) -> i64 {
    store.next_version(gaps::version_at(now))
}

impl History {
    pub fn load(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        Ok(Self::load_each(conn, &[uid])?.pop().unwrap_or_default())
    }

    /// In the order of `uids`.
    pub fn load_each(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Self>> {
        let query = Sql::new(
            "SELECT uid, first_version, horizon, deletions FROM eyrie_record_histories WHERE uid IN ",
        )
        .push_list(uids.iter().copied());
        let found =
            on_backend!(conn, query.rows::<(BigInt, (BigInt, BigInt, BigInt))>().load::<(Uid, Self)>(conn))?;
        let mut found: HashMap<Uid, Self> = found.into_iter().collect();
        Ok(uids.iter().map(|uid| found.remove(uid).unwrap_or_default()).collect())
    }

    pub fn save(self, conn: &mut Connection, uid: Uid) -> QueryResult<()> {
        let insert =
            Sql::new(format!("INSERT INTO {TABLE} (uid, first_version, horizon, deletions) VALUES "));
        let or_replace = conn.dialect().or_replace("uid", &["first_version", "horizon", "deletions"]);
        insert
            .push_list([uid.get(), self.first_version, self.horizon, self.deletions])
            .push(&or_replace)
            .execute(conn)
            .map(drop)
    }

    /// Notes the gap from the user's last version until `now`, if they have one and `is_due` says so of it.
    pub fn note_gap(
        conn: &mut Connection,
        uid: Uid,
        now: i64,
        is_due: impl Fn(i64) -> bool,
    ) -> QueryResult<()> {
        let store = UserRecords::load(conn, uid)?;
        if store.version() == 0 || !is_due(store.version()) {
            return Ok(());
        }
        let (before, horizon) =
            (Self::load(conn, uid)?, gaps::note(conn, uid, store.version(), next_version(&store, now))?);
        Self { horizon: horizon.max(before.horizon), ..before }.save(conn, uid)
    }

    /// Ends every earlier `since` without a word of loss, so that devices take the records as they are now.
    pub fn begin_anew(conn: &mut Connection, uid: Uid, now: i64) -> QueryResult<()> {
        let (mut store, before) = (UserRecords::load(conn, uid)?, Self::load(conn, uid)?);
        let version = next_version(&store, now);
        store.advance_to(conn, version)?;
        Self { first_version: version, horizon: version, ..before }.save(conn, uid)
    }

    /// Whether `version` is in the range in which every change is known.
    pub fn reaches_back_to(&self, store: &UserRecords, version: i64) -> bool {
        (self.horizon..=store.version()).contains(&version)
            && (version == 0 || version >= self.first_version - 1)
    }

    /// Fails unless `since` is a version of this history, after which every change is known.
    pub fn check_since(&self, conn: &mut Connection, store: &UserRecords, since: i64) -> Result<(), Error> {
        let (uid, latest) = (store.uid(), store.version());
        let lost_after = if since == latest {
            return Ok(());
        } else if self.reaches_back_to(store, since) {
            let Some(start) = gaps::start_of(conn, uid, since)? else { return Ok(()) };
            Some(start)
        } else if since < self.horizon || has_erased_since(conn, uid, since / 1000)? {
            // What the device has and the server lacks may have been deleted.
            None
        } else {
            Some(if since > latest { latest } else { 0 })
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
