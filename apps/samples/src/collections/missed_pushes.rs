//! Pushes for a subscriber who has moved.
//!
//! Each shard sends a change to its own subscribers, at its own pace. A subscriber could leave a shard
//! that has yet to send it, for one that has sent it already. So a row moves with them that says how far
//! their old shard had come, and their new shard sends them all that follows.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_node_core::{
    Background, Connection, Error, Migration, Residence, Setup, Trigger, Uid, UserTable, residences,
};

use super::changes::{LIFETIME_MS, ListMissed, PAGE};
use super::pushes::{LEASE_MS, PAUSE, PushWebhook};
use super::schema::{missed_pushes as missed, pushes, shard};
use crate::devices;

/// Time for the move to end. Until then the user is left alone.
const MOVE_PATIENCE_MS: i64 = 1000;

pub(super) fn migration() -> Migration {
    Migration::shard()
        .sqlite(
            "CREATE TABLE eyrie_missed_pushes (uid INTEGER NOT NULL PRIMARY KEY, after_change BIGINT NOT NULL, \
             created_at BIGINT NOT NULL, due_at BIGINT NOT NULL)",
        )
        .mysql(
            "CREATE TABLE IF NOT EXISTS eyrie_missed_pushes (uid BIGINT NOT NULL PRIMARY KEY, after_change BIGINT NOT NULL, \
             created_at BIGINT NOT NULL, due_at BIGINT NOT NULL) ENGINE = InnoDB",
        ).postgres(
            "CREATE TABLE eyrie_missed_pushes (uid BIGINT NOT NULL PRIMARY KEY, after_change BIGINT NOT NULL, \
             created_at BIGINT NOT NULL, due_at BIGINT NOT NULL)",
        )
}

pub(super) fn table() -> UserTable {
    UserTable::new("eyrie_missed_pushes")
}

pub(super) fn start(setup: &mut Setup, webhook: Option<&PushWebhook>) {
    // These rows are the shard's bookkeeping, so they stay out of a user's export.
    setup.export(|_, _| Ok(serde_json::Map::new()));
    setup.repeat("sweeping missed pushes", Duration::from_secs(600), |node| async move {
        let old = missed::table.filter(missed::created_at.lt(node.now() - LIFETIME_MS));
        node.write_shard(move |conn| Ok(diesel::delete(old).execute(conn).map(drop)?)).await
    });
    let Some(webhook) = webhook.cloned() else { return };
    let node = setup.context();
    setup.before_move(move |conn, uid| note_progress(conn, uid, node.now()));
    setup.repeat_after(Trigger::Shard, "pushes that moved users missed", PAUSE, move |node| {
        let webhook = webhook.clone();
        async move {
            let due =
                missed::table.filter(missed::due_at.le(node.now())).order(missed::due_at).limit(PAGE as i64);
            let due = due.select((missed::uid, missed::after_change, missed::due_at));
            for (uid, after_change, due_at) in node.read_shard(move |conn| Ok(due.load(conn)?)).await? {
                catch_up(&node, &webhook, uid, after_change, due_at).await?;
            }
            Ok(())
        }
    });
}

fn note_progress(conn: &mut Connection, uid: Uid, now: i64) -> Result<(), Error> {
    let seen: Option<i64> = shard::table.select(shard::changes_seen).get_result(conn)?;
    let Some(seen) = seen else { return Ok(()) };
    if devices::push_tokens(conn, &[uid])?.is_empty() {
        return Ok(());
    }
    let unsent = pushes::table.filter(pushes::after_uid.lt(uid)).select(diesel::dsl::min(pushes::change_id));
    let unsent: Option<i64> = unsent.get_result(conn)?;
    let earlier: Option<i64> =
        missed::table.find(uid).select(missed::after_change).get_result(conn).optional()?;
    let after_change = unsent.map(|id| id - 1).into_iter().chain(earlier).fold(seen, i64::min);
    diesel::delete(missed::table.find(uid)).execute(conn)?;
    let times = (missed::created_at.eq(now), missed::due_at.eq(now + MOVE_PATIENCE_MS));
    diesel::insert_into(missed::table)
        .values((missed::uid.eq(uid), missed::after_change.eq(after_change), times))
        .execute(conn)?;
    Ok(())
}

/// If this fails, it is tried again when the lease has run out.
async fn catch_up(
    node: &Background,
    webhook: &PushWebhook,
    uid: Uid,
    after_change: i64,
    due_at: i64,
) -> Result<(), Error> {
    let (unchanged, leased_until) =
        (missed::table.find(uid).filter(missed::after_change.eq(after_change)), node.now() + LEASE_MS);
    let lease = move |conn: &mut Connection| {
        let leased = diesel::update(unchanged.filter(missed::due_at.eq(due_at)))
            .set(missed::due_at.eq(leased_until))
            .execute(conn)?;
        let is_here = residences(conn, &[uid])?.get(&uid) == Some(&Residence::Here);
        (leased == 1 && is_here).then(|| devices::push_tokens(conn, &[uid])).transpose()
    };
    let Some(tokens) = node.write_shard(lease).await? else { return Ok(()) };
    let mut after = after_change;
    loop {
        let page = node.ask_commons(ListMissed { uid, after }).await?;
        let Some(last) = page.last() else { break };
        after = last.change;
        for addition in &page {
            webhook.send(&tokens, addition).await.map_err(Error::internal)?;
        }
    }
    let done = unchanged.filter(missed::due_at.eq(leased_until));
    node.write_shard(move |conn| Ok(diesel::delete(done).execute(conn).map(drop)?)).await
}
