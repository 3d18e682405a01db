//! Devices as the witnesses of a rollback that no store shows.
//!
//! A device sends timestamps back that it has had from the server. One from a time at which the shard served
//! nobody was given in a stretch that the shard has lost. It counts for that user alone, since anyone can
//! make one up.

use axum::extract::{Request, State};
use axum::middleware::Next;
use diesel::prelude::*;
use eyrie_node_core::{Connection, Context, Error, Setup, Uid, User};
use eyrie_records_engine::UserRecords;
use eyrie_shared::db::Sql;

use super::query::Parameters;
use super::reply::{Answer, Precondition};
use super::time::Timestamp;
use super::{mozilla, restore};

pub(super) const MOVES_TABLE: &str = "eyrie_sync_moves";

diesel::table! {
    /// When each user last left a shard. Timestamps up to then came from another than this one.
    #[sql_name = "eyrie_sync_moves"]
    moves (uid) {
        uid -> BigInt,
        moved_at -> BigInt,
    }
}

pub(super) fn start(setup: &mut Setup) {
    let node = setup.context();
    setup.before_move(move |conn, uid| {
        let store = UserRecords::load(conn, uid)?;
        if !store.buckets.is_empty() {
            let moved_at = store.next_version(Timestamp::from_millis(node.now()).0);
            let insert = Sql::new(format!("INSERT INTO {MOVES_TABLE} (uid, moved_at) VALUES (?, ?)"));
            insert
                .bind(uid)
                .bind(moved_at)
                .push(&conn.dialect().or_replace("uid", &["moved_at"]))
                .execute(conn)?;
        }
        Ok(())
    });
}

/// Renews the user's sync ids before a request that shows a lost stretch is served.
pub(super) async fn hear(State(node): State<Context>, user: User, request: Request, next: Next) -> Answer {
    // The handler refuses what is malformed.
    let newer = Parameters::parse(request.uri().query()).ok().and_then(|query| query.newer().ok()?);
    let since = Precondition::of_read(request.headers()).ok().and_then(Precondition::time);
    let unsent = newer.into_iter().chain(since).filter(|time| node.was_down_at(time.millis()));
    if let Some(time) = unsent.max() {
        let (uid, now) = (user.id(), node.now());
        let renew = move |conn: &mut Connection| match shows_loss(conn, uid, time)? {
            true => restore::renew_sync_ids(conn, uid, now),
            false => Ok(()),
        };
        if node.read(&user, move |conn| shows_loss(conn, uid, time)).await? {
            node.write(&user, renew).await?;
        }
    }
    Ok(next.run(request).await)
}

/// Whether no other server can have given this timestamp, and the sync ids are still from before it.
fn shows_loss(conn: &mut Connection, uid: Uid, Timestamp(time): Timestamp) -> Result<bool, Error> {
    let store = UserRecords::load(conn, uid)?;
    let moved_at: Option<i64> = moves::table.find(uid).select(moves::moved_at).get_result(conn).optional()?;
    Ok((1..time).contains(&store.version_of(restore::COLLECTION))
        && store.buckets.iter().all(|bucket| bucket.version != time)
        && moved_at.is_none_or(|moved_at| moved_at < time)
        && !mozilla::may_have_sent(conn, uid, time)?)
}
