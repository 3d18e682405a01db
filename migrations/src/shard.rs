//! The tables of a shard that belong to the node's core. Each app declares its own.

use diesel::prelude::*;
use eyrie_shared::db::Connection;

diesel::table! {
    /// One row, with the shard's random id.
    shard (one) {
        one -> Integer,
        id -> Text,
    }
}

diesel::table! {
    /// A user with any data has a row here.
    gates (uid) {
        uid -> BigInt,
        state -> Integer,
        epoch -> BigInt,
        reason -> Integer,
        move_number -> BigInt,
        step -> Integer,
        /// Rises with each write, so that a write and a fence conflict on a cluster too.
        writes -> BigInt,
        /// The latest of the user's `removals`, or 0.
        last_removal -> BigInt,
        /// The account's random id, or 0.
        account -> BigInt,
/// Whether the user has a row in `unfinished_writes`, and so is not served.
is_busy -> Bool,
    }
}

diesel::table! {
    /// What the directory knows of each user who has a gate, sealed by it.
    #[sql_name = "eyrie_seals"]
    seals (uid) {
        uid -> BigInt,
        revision -> BigInt,
        seal -> Text,
    }
}

diesel::table! {
    /// At most one row, with the directory's list of nodes, sealed by it.
    #[sql_name = "eyrie_roster"]
    roster (one) {
        one -> Integer,
        seal -> Text,
    }
}

diesel::table! {
    /// One row, with the mark that the shard shares with its directory.
    #[sql_name = "eyrie_mark"]
    mark (one) {
        one -> Integer,
        mark_count -> BigInt,
        mark_nonce -> BigInt,
        /// When the directory last advanced it, in Unix milliseconds.
        heard_at -> BigInt,
        /// The highest count that the shard is known to have confirmed, if it has gone back since.
        expected -> BigInt,
        /// Whether it waits for the directory to send its gates again.
        is_mending -> Bool,
    }
}

diesel::table! {
    /// The last stretches of time in which a `sync-1.5` node served nobody, in Unix milliseconds.
    #[sql_name = "eyrie_downtimes"]
    downtimes (began) {
        began -> BigInt,
        ended -> BigInt,
    }
}

diesel::table! {
    /// Devices that were removed. Their earlier tokens are refused.
    removals (uid, device) {
        uid -> BigInt,
        device -> Text,
        removed_at -> BigInt,
    }
}

diesel::table! {
    /// Each table of users' rows that any extension has declared on this shard.
    #[sql_name = "eyrie_user_tables"]
    user_tables (name) {
        name -> Text,
        extension -> Text,
        /// How many migrations the extension has applied to the shard.
        version -> BigInt,
    }
}

diesel::table! {
    /// The requests that a `sync-1.5` node has served, so that none can be repeated after a restart.
    #[sql_name = "eyrie_nonces"]
    nonces (forget_at, id) {
        /// Unix seconds. By then each of their tokens has expired.
        forget_at -> BigInt,
        /// The first fingerprint among them.
        id -> BigInt,
        /// For each request, its token's expiry and its fingerprint, as two big-endian 64-bit numbers.
        entries -> Binary,
    }
}

diesel::table! {
    /// Has a row while the node has yet to tell its extensions that the shard went back.
    #[sql_name = "eyrie_restores"]
    restores (id) {
        id -> BigInt,
    }
}

diesel::table! {
    /// Users whose rows are being copied, or deleted, a page at a time.
    #[sql_name = "eyrie_copies"]
    copies (uid) {
        uid -> BigInt,
        role -> Integer,
        move_number -> BigInt,
        /// Random. It tells a copy that was begun anew from the one before it.
        copy_id -> BigInt,
        /// The number of the user's newest row in `copy_changes`.
        last_change -> BigInt,
        /// On the new shard: how far the copy has come, as JSON.
        position -> Nullable<Text>,
    }
}

diesel::table! {
    /// The rows that a user has changed since their copy began.
    #[sql_name = "eyrie_copy_changes"]
    copy_changes (uid, number) {
        uid -> BigInt,
        number -> BigInt,
        table_name -> Text,
        /// A JSON array: the primary key, without `uid`.
        row_key -> Text,
    }
}

/// Notes at `now` that the shard has gone back. Any other database is left as it is.
pub fn mark_restored(conn: &mut Connection, now: i64) -> QueryResult<()> {
    if conn.columns_of("eyrie_restores")?.is_empty() {
        return Ok(());
    }
    let last: Option<i64> = restores::table.select(diesel::dsl::max(restores::id)).get_result(conn)?;
    diesel::insert_into(restores::table)
        .values(restores::id.eq(last.map_or(now, |last| last + 1)))
        .execute(conn)
        .map(drop)
}

diesel::table! {
    /// Changes that take several transactions, and have begun.
    #[sql_name = "eyrie_unfinished_writes"]
    unfinished_writes (uid) {
        uid -> BigInt,
        id -> BigInt,
        kind -> Text,
        /// JSON.
        detail -> Text,
    }
}

diesel::table! {
    /// The requests that have written, until they would be refused as too old.
    #[sql_name = "eyrie_write_nonces"]
    write_nonces (expires, fingerprint) {
        /// Unix seconds.
        expires -> BigInt,
        fingerprint -> BigInt,
    }
}

/// The shard's id, once a node has opened it.
pub fn stored_id(conn: &mut Connection) -> QueryResult<Option<String>> {
    shard::table.select(shard::id).first(conn).optional()
}

diesel::allow_tables_to_appear_in_same_query!(mark, restores);
