//! The preference sets in the shard.

use diesel::prelude::*;
use eyrie_app_common::Quotas;
use eyrie_node_core::{Connection, Context, Error, Lookup, Uid, User};
use eyrie_shared::ShortDigest;
use eyrie_shared::db::ExecuteCached;
use serde_json::value::RawValue;

diesel::table! {
    preferences (uid, name) {
        uid -> BigInt,
        name -> Text,
        etag -> Text,
        size -> BigInt,
        value -> Text,
    }
}

#[derive(Queryable)]
pub(super) struct Set {
    pub(super) name: String,
    /// A digest of the value, so it is the same after a move.
    pub(super) etag: String,
    pub(super) value: String,
}

const SET: (preferences::name, preferences::etag, preferences::value) =
    (preferences::name, preferences::etag, preferences::value);

impl Set {
    pub(super) fn new(name: String, value: String) -> Self {
        Self { name, etag: ShortDigest::of(value.as_bytes()).to_string(), value }
    }

    pub fn into_entry(self) -> Result<(String, Box<RawValue>), Error> {
        let value = RawValue::from_string(self.value).map_err(Error::internal)?;
        Ok((self.name, value))
    }

    fn size(&self) -> i64 {
        self.value.len() as i64
    }
}

/// A user's sets without their values, which is all that conditions and quotas need.
pub(super) struct Index(Vec<(String, String, i64)>);

impl Index {
    pub fn load(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        let columns = (preferences::name, preferences::etag, preferences::size);
        preferences::table.filter(preferences::uid.eq(uid)).select(columns).load(conn).map(Self)
    }

    pub fn etag(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(listed, ..)| listed == name).map(|(_, etag, _)| etag.as_str())
    }

    /// Stores `set` if it fits. A user who is over a lowered limit may still shrink a set.
    pub fn save(&self, conn: &mut Connection, uid: Uid, set: &Set, quotas: &Quotas) -> Result<(), Error> {
        let old_size = self.0.iter().find(|(name, ..)| *name == set.name).map(|(.., size)| *size);
        let growth = set.size() - old_size.unwrap_or(0);
        let total = self.0.iter().map(|(.., size)| size).sum::<i64>() + growth;
        if old_size.is_none() && self.0.len() >= quotas.preference_sets {
            return Err(Error::over_quota(format!(
                "a user may have at most {} sets",
                quotas.preference_sets
            )));
        }
        if growth > 0 && total.unsigned_abs() > quotas.user_bytes as u64 {
            return Err(Error::over_quota(format!(
                "a user's sets may hold at most {} bytes",
                quotas.user_bytes
            )));
        }
        let columns = (
            preferences::etag.eq(&set.etag),
            preferences::size.eq(set.size()),
            preferences::value.eq(&set.value),
        );
        if old_size.is_some() {
            diesel::update(preferences::table.find((uid, &set.name))).set(columns).execute_cached(conn)?;
        } else {
            let key = (preferences::uid.eq(uid), preferences::name.eq(&set.name));
            diesel::insert_into(preferences::table).values((key, columns)).execute(conn)?;
        }
        Ok(())
    }
}

/// The names and ETags of a user's sets, in the order of the names' bytes.
pub(super) async fn list(node: &Context, user: &User) -> Result<Vec<(String, String)>, Error> {
    let own = preferences::uid.eq(user.id());
    let mut sets = node
        .select(user, Lookup::new(preferences::table, own, (preferences::name, preferences::etag)))
        .await?;
    sets.sort();
    Ok(sets)
}

pub(super) async fn read(node: &Context, user: &User, name: String) -> Result<Option<Set>, Error> {
    let key = preferences::uid.eq(user.id()).and(preferences::name.eq(name));
    Ok(node.select(user, Lookup::new(preferences::table, key, SET)).await?.pop())
}

/// Like [`read`], inside a write.
pub(super) fn find(conn: &mut Connection, uid: Uid, name: &str) -> QueryResult<Option<Set>> {
    preferences::table.find((uid, name)).select(SET).get_result(conn).optional()
}

pub(super) fn remove(conn: &mut Connection, uid: Uid, name: &str) -> QueryResult<usize> {
    diesel::delete(preferences::table.find((uid, name))).execute(conn)
}

pub(super) fn all(conn: &mut Connection, uid: Uid) -> QueryResult<Vec<Set>> {
    preferences::table.filter(preferences::uid.eq(uid)).order(preferences::name).select(SET).load(conn)
}
