//! What a rollback has left of users' accounts.

use diesel::dsl::count_star;
use diesel::prelude::*;
use eyrie_migrations::directory::{missing_data, users};
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use serde::Serialize;

use super::{Account, UserRow, Users};
use crate::error::DirectoryError;

/// How many users a report names.
const NAMED: i64 = 20;

/// What became of an account that no longer exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Deleted,
    /// No store knows of it.
    Lost,
}

/// The users whose shard has gone back to before their data came.
#[derive(Clone, Debug, Default, Serialize)]
pub struct MissingData {
    pub count: i64,
    /// The first few.
    pub uids: Vec<Uid>,
}

impl Users {
    /// `None` if the account exists.
    pub async fn fate(&self, uid: Uid) -> Result<Option<Fate>, DirectoryError> {
        let look = move |conn: &mut Connection| {
            if !UserRow::by_uids(conn, &[uid])?.is_empty() {
                return Ok(None);
            }
            // An account with neither a home nor a deletion only marks data whose owner is unknown.
            let was_known =
                Account::find(conn, uid)?.is_some_and(|account| account.deleted || account.home.is_some());
            Ok(Some(if was_known { Fate::Deleted } else { Fate::Lost }))
        };
        self.store.read(look).await
    }

    pub async fn missing_data(&self) -> Result<MissingData, DirectoryError> {
        let read = |conn: &mut Connection| {
            let first = missing_data::table.select(missing_data::uid).order(missing_data::uid).limit(NAMED);
            Ok(MissingData { count: missing_data::table.count().get_result(conn)?, uids: first.load(conn)? })
        };
        self.store.snapshot(read).await
    }

    /// Some of the identities that have several accounts, each with their uids. It reads all users.
    pub async fn duplicates(&self) -> Result<Vec<(String, Vec<Uid>)>, DirectoryError> {
        let find = |conn: &mut Connection| {
            let current = users::table.filter(users::replaced_at.is_null());
            // A Sync user has a uid for each of their keys.
            let identity = (users::email, users::service, users::client_state);
            let shared = current.group_by(identity).having(count_star().gt(1)).select(identity).limit(NAMED);
            let mut found = Vec::new();
            for (email, service, state) in shared.load::<(String, i32, String)>(conn)? {
                let theirs = current
                    .filter(users::email.eq(&email).and(users::service.eq(service)))
                    .filter(users::client_state.eq(state));
                let uids = theirs.order(users::uid).select(users::uid).load(conn)?;
                found.push((email, uids));
            }
            Ok(found)
        };
        self.store.database.long_snapshot(find).await
    }
}
