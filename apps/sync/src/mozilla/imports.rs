//! The `eyrie_sync_imports` table: how each user's store here relates to the one in Mozilla's tables.
//!
//! A row is no part of the user's data. It stays when they are erased or move away, so that what
//! Mozilla's tables still hold is not copied again.

use diesel::prelude::*;
use eyrie_node_core::{Connection, Uid};
use eyrie_records_engine::UserRecords;
use eyrie_shared::on_backend;

/// While this uid has a row, `eyrie sync import` has begun and not finished, and nobody is served.
/// Its `source` is that import's.
pub(super) const EVERYONE: Uid = Uid::new(0);

/// Has a row once the shard has been restored from a backup. Its `their_version` is the time of that.
pub(super) const RESTORED: Uid = Uid::new(-1);

/// Mozilla's tables inside the shard itself.
pub(super) const IN_PLACE: &str = "";

diesel::table! {
    #[sql_name = "eyrie_sync_imports"]
    imports (uid) {
        uid -> BigInt,
        source -> Text,
        their_version -> BigInt,
        own_version -> Nullable<BigInt>,
        collection -> Text,
        last_id -> Text,
    }
}

#[derive(Clone, Debug, Default, PartialEq, Queryable, Insertable)]
#[diesel(table_name = imports, treat_none_as_default_value = false)]
pub(super) struct Import {
    pub uid: Uid,
    /// Which of Mozilla's databases this is about: a digest of its URL, or [`IN_PLACE`].
    pub source: String,
    /// The version of the store in Mozilla's tables that is, or was, copied.
    pub their_version: i64,
    /// The highest version that the store here had when the two were the same. `None` while the copy is unfinished.
    pub own_version: Option<i64>,
    /// Where an unfinished copy goes on.
    pub collection: String,
    pub last_id: String,
}

impl Import {
    /// Says that `store` is the same as the one that Mozilla's tables have at `their_version`.
    pub fn finished(store: &UserRecords, source: &str, their_version: i64) -> Self {
        Self {
            uid: store.uid(),
            source: source.to_owned(),
            their_version,
            own_version: Some(highest_version(store)),
            ..Self::default()
        }
    }

    pub fn find(conn: &mut Connection, uid: Uid) -> QueryResult<Option<Self>> {
        on_backend!(conn, imports::table.find(uid).get_result(conn)).optional()
    }

    pub fn between(conn: &mut Connection, after: Uid, last: Uid) -> QueryResult<Vec<Self>> {
        imports::table.filter(imports::uid.gt(after).and(imports::uid.le(last))).load(conn)
    }

    /// Some of the users whose copy is unfinished, [`EVERYONE`] first.
    pub fn unfinished(conn: &mut Connection) -> QueryResult<Vec<Uid>> {
        let unfinished = imports::table.filter(imports::own_version.is_null()).order(imports::uid);
        on_backend!(conn, unfinished.select(imports::uid).limit(16).load(conn))
    }

    /// The users whose unfinished copy is from Mozilla's tables inside the shard, or else from another database.
    pub fn unfinished_from(conn: &mut Connection, is_in_place: bool) -> QueryResult<Vec<Uid>> {
        let unfinished = imports::table.filter(imports::own_version.is_null().and(imports::uid.ne(EVERYONE)));
        let all: Vec<(Uid, String)> = unfinished.select((imports::uid, imports::source)).load(conn)?;
        Ok(all
            .into_iter()
            .filter(|(_, source)| (source == IN_PLACE) == is_in_place)
            .map(|(uid, _)| uid)
            .collect())
    }

    /// The rows of this user and of [`EVERYONE`].
    pub fn concerning(conn: &mut Connection, uid: Uid) -> QueryResult<Vec<Self>> {
        on_backend!(
            conn,
            imports::table.filter(imports::uid.eq(uid).or(imports::uid.eq(EVERYONE))).load(conn)
        )
    }

    pub fn is_finished(&self) -> bool {
        self.own_version.is_some()
    }

    /// Whether Mozilla's tables have nothing newer than what was copied.
    pub fn covers(&self, their_version: i64) -> bool {
        self.is_finished() && their_version <= self.their_version
    }

    /// Call it in a transaction, since it deletes the old row first.
    pub fn save(&self, conn: &mut Connection) -> QueryResult<()> {
        Self::forget(conn, self.uid)?;
        self.insert(conn)
    }

    pub fn insert(&self, conn: &mut Connection) -> QueryResult<()> {
        diesel::insert_into(imports::table).values(self).execute(conn).map(drop)
    }

    pub fn forget(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
        diesel::delete(imports::table.find(uid)).execute(conn).map(drop)
    }
}

pub(crate) fn is_being_copied(conn: &mut Connection, uid: Uid) -> QueryResult<bool> {
    let unfinished = imports::table.find(uid).filter(imports::own_version.is_null());
    Ok(unfinished.count().get_result::<i64>(conn)? > 0)
}

/// Whether Mozilla's server may have given the user this timestamp.
pub(crate) fn may_have_sent(conn: &mut Connection, uid: Uid, time: i64) -> QueryResult<bool> {
    Ok(Import::find(conn, uid)?.is_some_and(|import| !import.is_finished() || time <= import.their_version))
}

/// Whether the user may have something here that the database `source` lacks.
pub(super) fn has_own_writes(store: &UserRecords, import: Option<&Import>, source: &str) -> bool {
    match import {
        Some(Import { own_version: None, .. }) => false,
        Some(Import { own_version: Some(version), source: known, .. }) if known == source => {
            highest_version(store) > *version
        }
        _ => highest_version(store) > 0,
    }
}

/// Unlike [`UserRecords::version`], it does not go back when the store is cleared.
pub(super) fn highest_version(store: &UserRecords) -> i64 {
    store.next_version(0) - 1
}
