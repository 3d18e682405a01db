//! Telling the operator's webhook whose devices should hear of added packages.
//!
//! Each shard copies the ids of new changes into its own queue, and works through a change's
//! subscribers a page at a time. Push tokens are looked up only as a page is sent, so none is
//! queued, and none enters the commons. A page may be sent twice, and so may a push to a
//! subscriber who moves.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_node_core::{Background, Connection, Error, Setup, Trigger, Uid};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Secret, outbound};
use futures_util::future::join_all;
use serde_json::json;
use serde_json::value::RawValue;

use super::changes::{Addition, ListChanges, ListSubscribers, PAGE};
use super::schema::{pushes, shard};
use crate::devices;

pub(super) const PAUSE: Duration = Duration::from_millis(300);
const PATIENCE: Duration = Duration::from_secs(10);
/// Another replica takes over a push that has been claimed for this long.
pub(super) const LEASE_MS: i64 = 30_000;
const LONGEST_RETRY_MS: i64 = 300_000;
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
    let Some(webhook) = webhook.cloned() else { return };
    // A shard's first run skips all existing changes. It comes before the port opens, so that no change
    // made through this node is skipped.
    setup.repeat_after(Trigger::Commons, "following changes to collections", PAUSE, |node| async move {
        follow(&node).await
    });
    setup.repeat_after(Trigger::Shard, "the push webhook", PAUSE, move |node| {
        let webhook = webhook.clone();
        async move {
            while send_due(&node, &webhook).await? {}
            Ok(())
        }
    });
}

/// Queues the changes that this shard has not seen. A shard that has never followed starts at the present.
async fn follow(node: &Background) -> Result<(), Error> {
    let seen = |conn: &mut Connection| {
        shard::table.select(shard::changes_seen).get_result::<Option<i64>>(conn).map_err(Error::from)
    };
    // In this order, so that `seen` is past `reached` only if the commons was restored.
    let seen = node.read_shard(seen).await?;
    let (ids, reached) = node.ask_commons(ListChanges { seen }).await?;
    if seen == Some(reached) {
        return Ok(());
    }
    if ids.len() == PAGE {
        node.wake_jobs();
    }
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
    let page = node.ask_commons(ListSubscribers { change: push.change_id, after: push.after_uid }).await?;
    let Some((addition, subscribers)) = page else {
        return replace(node, claimed, None).await.map(drop);
    };
    let next = subscribers.last().filter(|_| subscribers.len() == PAGE).map(|&after_uid| Push {
        after_uid,
        failures: 0,
        due_at: 0,
        ..push
    });
    let tokens = node.read_shard(move |conn| devices::push_tokens(conn, &subscribers)).await?;
    let next = match webhook.send(&tokens, &addition).await {
        Ok(()) => next,
        Err(why) => {
            tracing::warn!(
                why,
                addition.collection,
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
        Addition { collection, added, .. }: &Addition,
    ) -> Result<(), String> {
        let added: &RawValue = serde_json::from_str(added).map_err(|error| error.to_string())?;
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
