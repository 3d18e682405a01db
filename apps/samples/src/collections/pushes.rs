//! Telling the operator's webhook whose devices should hear of added packages.
//!
//! Each shard copies the ids of new changes into its own queue, and works through a change's
//! subscribers a page at a time. Push tokens are looked up only as a page is sent, so none is
//! queued, and none enters the commons. A page may be sent twice, and so may a push to a
//! subscriber who moves.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_node_core::{Background, Connection, Error, Setup, Uid};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Secret, outbound};
use futures_util::future::join_all;
use serde_json::json;
use serde_json::value::RawValue;

use super::schema::{change_counter, changes, collections, pushes, shard, subscriptions};
use crate::devices;

pub(super) const PAUSE: Duration = Duration::from_millis(300);
const PATIENCE: Duration = Duration::from_secs(10);
/// Another replica takes over a push that has been claimed for this long.
pub(super) const LEASE_MS: i64 = 30_000;
/// A change is retried until it is this old, and is then swept.
pub(super) const CHANGE_LIFETIME_MS: i64 = 24 * 3600 * 1000;
const LONGEST_RETRY_MS: i64 = 300_000;
/// Subscribers in a page, and push tokens in a call.
pub(super) const PAGE: usize = 1000;
const CONCURRENT_PUSHES: i64 = 8;

#[derive(Clone)]
pub struct PushWebhook {
    http: reqwest::Client,
    url: reqwest::Url,
    secret: Option<Secret>,
}

#[derive(Clone, Copy, Queryable)]
struct Push {
    change_id: i64,
    /// The subscribers up to this uid are done.
    after_uid: Uid,
    failures: i32,
    due_at: i64,
}

pub(super) fn start(setup: &mut Setup, webhook: Option<&PushWebhook>) {
    setup.repeat("sweeping old changes", Duration::from_secs(600), |node| async move {
        let old = changes::table.filter(changes::created_at.lt(node.now() - CHANGE_LIFETIME_MS));
        node.write_commons(None, move |conn| Ok(diesel::delete(old).execute(conn).map(drop)?)).await
    });
    let Some(webhook) = webhook.cloned() else { return };
    // A shard's first run skips all existing changes. It comes before the port opens, so that no change
    // made through this node is skipped.
    setup.repeat("following changes to collections", PAUSE, |node| async move { follow(&node).await });
    setup.repeat("the push webhook", PAUSE, move |node| {
        let webhook = webhook.clone();
        async move {
            while send_due(&node, &webhook).await? {}
            Ok(())
        }
    });
}

/// Queues the changes that this shard has not seen. A shard that has never followed starts at the present.
async fn follow(node: &Background) -> Result<(), Error> {
    let last = |conn: &mut Connection| {
        change_counter::table.select(change_counter::last_id).get_result::<i64>(conn).map_err(Error::from)
    };
    let seen = |conn: &mut Connection| {
        shard::table.select(shard::changes_seen).get_result::<Option<i64>>(conn).map_err(Error::from)
    };
    // In this order, so that `seen` is past `last` only if the commons was restored.
    let seen = node.read_shard(seen).await?;
    let last = node.read_commons(last).await?;
    if seen == Some(last) {
        return Ok(());
    }
    let unseen = changes::table
        .filter(changes::id.gt(seen.unwrap_or(last)).and(changes::id.le(last)))
        .order(changes::id)
        .limit(PAGE as i64);
    let ids: Vec<i64> =
        node.read_commons(move |conn| unseen.select(changes::id).load(conn).map_err(Error::from)).await?;
    let reached = ids.last().filter(|_| ids.len() == PAGE).map_or(last, |id| *id);
    let queue = move |conn: &mut Connection| {
        // Of several replicas, one advances `changes_seen` and queues the changes.
        let unmoved = shard::changes_seen.eq(seen).or(shard::changes_seen.is_null());
        if diesel::update(shard::table.filter(unmoved)).set(shard::changes_seen.eq(reached)).execute(conn)?
            == 1
        {
            for id in &ids {
                diesel::delete(pushes::table.find(id)).execute(conn)?;
                let row = (
                    pushes::change_id.eq(id),
                    pushes::after_uid.eq(0),
                    pushes::failures.eq(0),
                    pushes::due_at.eq(0),
                );
                diesel::insert_into(pushes::table).values(row).execute(conn)?;
            }
        }
        Ok(())
    };
    node.write_shard(queue).await
}

/// Sends a page of each of a few due changes, and tells whether there were any.
async fn send_due(node: &Background, webhook: &PushWebhook) -> Result<bool, Error> {
    let now = node.now();
    // A due time beyond the longest retry delay means that the clock has been set back, so it counts as
    // due now.
    let is_due = pushes::due_at.le(now).or(pushes::due_at.gt(now + 2 * LONGEST_RETRY_MS));
    let due =
        pushes::table.filter(is_due).order((pushes::due_at, pushes::change_id)).limit(CONCURRENT_PUSHES);
    let due: Vec<Push> = node.read_shard(move |conn| due.load(conn).map_err(Error::from)).await?;
    let outcomes = join_all(due.iter().map(|push| advance(node, webhook, *push, now))).await;
    outcomes.into_iter().collect::<Result<(), Error>>()?;
    Ok(!due.is_empty())
}

async fn advance(node: &Background, webhook: &PushWebhook, push: Push, now: i64) -> Result<(), Error> {
    let claimed = Push { due_at: now + LEASE_MS, ..push };
    if !replace(node, push, Some(claimed)).await? {
        return Ok(());
    }
    let page = node.read_commons(move |conn| next_page(conn, push)).await?;
    let Some(Page { collection, added, subscribers }) = page else {
        return replace(node, claimed, None).await.map(drop);
    };
    let next = subscribers.last().filter(|_| subscribers.len() == PAGE).map(|&after_uid| Push {
        after_uid,
        failures: 0,
        due_at: 0,
        ..push
    });
    let tokens = node.read_shard(move |conn| devices::push_tokens(conn, &subscribers)).await?;
    let next = match webhook.send(&tokens, &collection, &added).await {
        Ok(()) => next,
        Err(why) => {
            tracing::warn!(
                why,
                collection,
                failures = push.failures + 1,
                "the push webhook failed; retrying"
            );
            let wait = (1000 << push.failures.min(10)).min(LONGEST_RETRY_MS);
            Some(Push { failures: push.failures + 1, due_at: node.now() + wait, ..push })
        }
    };
    replace(node, claimed, next).await.map(drop)
}

/// Changes or deletes a queued push, unless another replica has. Tells whether it did.
async fn replace(node: &Background, old: Push, new: Option<Push>) -> Result<bool, Error> {
    let unchanged = pushes::table
        .find(old.change_id)
        .filter(pushes::due_at.eq(old.due_at))
        .filter(pushes::after_uid.eq(old.after_uid));
    let write = move |conn: &mut Connection| match new {
        Some(Push { after_uid, failures, due_at, .. }) => diesel::update(unchanged)
            .set((pushes::after_uid.eq(after_uid), pushes::failures.eq(failures), pushes::due_at.eq(due_at)))
            .execute(conn),
        None => diesel::delete(unchanged).execute(conn),
    };
    Ok(node.write_shard(move |conn| write(conn).map_err(Error::from)).await? == 1)
}

struct Page {
    collection: String,
    added: Box<RawValue>,
    subscribers: Vec<Uid>,
}

/// `None` if the change was swept, or its collection deleted.
fn next_page(conn: &mut Connection, push: Push) -> Result<Option<Page>, Error> {
    let change = changes::table
        .inner_join(collections::table.on(collections::seq.eq(changes::collection)))
        .filter(changes::id.eq(push.change_id));
    let change = change
        .select((collections::seq, collections::id, changes::added))
        .get_result::<(i64, String, String)>(conn)
        .optional()?;
    let Some((seq, collection, added)) = change else { return Ok(None) };
    let rest = subscriptions::table
        .filter(subscriptions::collection.eq(seq))
        .filter(subscriptions::uid.gt(push.after_uid));
    let subscribers =
        rest.order(subscriptions::uid).limit(PAGE as i64).select(subscriptions::uid).load(conn)?;
    Ok(Some(Page { collection, added: RawValue::from_string(added).map_err(Error::internal)?, subscribers }))
}

impl PushWebhook {
    pub fn new(url: &Secret, secret: Option<Secret>) -> Result<Self, SettingsError> {
        let refuse = |_| {
            SettingsError(
                "`node.push_webhook_url` must be an https URL, or http on a loopback address".into(),
            )
        };
        Ok(Self {
            url: outbound::confidential_url(url.expose()).map_err(refuse)?,
            http: outbound::client().map_err(|error| SettingsError(error.to_string()))?,
            secret,
        })
    }

    pub(super) async fn send(
        &self,
        tokens: &[String],
        collection: &str,
        added: &RawValue,
    ) -> Result<(), String> {
        for tokens in tokens.chunks(PAGE) {
            let body = json!({"deviceTokens": tokens, "payloadType": "sharedCollection", "payload": {"publicIdentifier": collection, "addedPackages": added}});
            let call = self.http.post(self.url.clone()).json(&body).timeout(PATIENCE);
            let call = self.secret.iter().fold(call, |call, secret| call.bearer_auth(secret.expose()));
            let status = call.send().await.map_err(|error| outbound::describe(&error))?.status();
            if !status.is_success() {
                return Err(status.to_string());
            }
        }
        Ok(())
    }
}
