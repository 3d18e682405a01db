//! Gate calls are written down in the transaction that decides them, sent at once, and retried
//! until their node confirms them. Several processes may send the same call; a gate does not mind.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, outbox};
use eyrie_shared::db::{Cached, Connection, ExecuteCached, Sql, SqlValue};
use eyrie_shared::gate::{GateCall, Handout, Reason, Step};
use eyrie_shared::{Outage, Tasks, Uid, lock};
use futures_util::future::join_all;
use serde::Serialize;

use super::Gates;
use crate::error::{CallError, DirectoryError};
use crate::nodes::client::until_dropped;

/// A node that returns must hear of a revocation within 2 s.
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// Whoever queues a call also sends it, so the poll finds only those that have failed.
const POLL_PAUSE: Duration = Duration::from_secs(1);
const BATCH: i64 = 64;

/// The calls that wait for one node.
#[derive(Clone, Debug, Queryable, Serialize)]
pub struct Backlog {
    pub url: String,
    pub calls: i64,
    /// When the oldest was decided, in Unix milliseconds.
    pub since: Option<i64>,
}

/// A change is final once it is in the directory. This tells which nodes have yet to hear of it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Delivery {
    /// Why some node has not confirmed; empty if all have.
    pub pending: Vec<String>,
}

#[derive(Queryable)]
struct PendingCall {
    id: i64,
    url: String,
    uid: Uid,
    epoch: i64,
    #[diesel(deserialize_as = i32)]
    reason: Reason,
    move_number: i64,
    #[diesel(deserialize_as = i32)]
    step: Step,
    /// The account's epoch and whether it is blocked, as they are now.
    account: Option<(i64, bool)>,
}

/// The query for [`PendingCall`]s, whose type is too long to write.
macro_rules! pending_calls {
    () => {
        outbox::table.left_join(accounts::table.on(accounts::uid.eq(outbox::uid))).select((
            outbox::id,
            outbox::url,
            outbox::uid,
            outbox::epoch,
            outbox::reason,
            outbox::move_number,
            outbox::step,
            (accounts::epoch, accounts::blocked).nullable(),
        ))
    };
}

impl PendingCall {
    fn call(&self) -> GateCall {
        let Self { uid, epoch, reason, move_number, step, .. } = *self;
        // If the epoch has risen since, a later call tells.
        let blocked = self.account.filter(|(current, _)| *current == epoch).map(|(_, blocked)| blocked);
        GateCall { uid, epoch, reason, move_number, step, data: None, blocked }
    }
}

/// Writes down calls to the node at `url`.
pub(crate) fn enqueue(conn: &mut Connection, url: &str, calls: &[GateCall], now: i64) -> QueryResult<()> {
    let row = |call: &GateCall| {
        let (reason, step) = (i32::from(call.reason).into(), i32::from(call.step).into());
        let numbers = [call.uid.get(), call.epoch, reason, call.move_number, step, 0, now];
        std::iter::once(SqlValue::from(url)).chain(numbers.map(SqlValue::from))
    };
    let insert =
        "INSERT INTO eyrie_outbox (url, uid, epoch, reason, move_number, step, refusals, created_at) VALUES ";
    if calls.is_empty() {
        Ok(())
    } else {
        Sql::new(insert).push_rows(calls.iter().map(row)).execute(conn).map(drop)
    }
}

impl Gates {
    /// Sends a user's calls now, in order, and gives the failures. Those calls stay in the outbox.
    pub(crate) async fn deliver(&self, uid: Uid) -> Vec<DirectoryError> {
        self.deliver_to(vec![uid], None).await
    }

    /// Like [`Gates::deliver`] for several users, and only to `node` if one is given.
    pub(crate) async fn deliver_to(&self, uids: Vec<Uid>, node: Option<&str>) -> Vec<DirectoryError> {
        let read = move |conn: &mut Connection| {
            let theirs = pending_calls!().filter(outbox::uid.eq_any(&uids)).order(outbox::id);
            Ok(eyrie_shared::on_backend!(conn, Cached::for_list(uids.len(), theirs).load(conn))?)
        };
        let mut calls: Vec<PendingCall> = match self.store.read(read).await {
            Ok(calls) => calls,
            Err(error) => return vec![error],
        };
        calls.retain(|call| node.is_none_or(|node| node == call.url));
        let (mut sent, mut failures) = (Vec::new(), Vec::new());
        let mut silent = HashSet::new();
        for run in calls.chunk_by(|earlier, later| earlier.url == later.url) {
            let Some(PendingCall { url, .. }) = run.first().filter(|call| !silent.contains(&call.url)) else {
                continue;
            };
            if let Err(error) = self.send_in_order(run, &mut sent).await {
                silent.insert(url);
                failures.push(error);
            }
        }
        // If this fails, the calls are merely sent again.
        let _ = self.record(sent, Vec::new()).await;
        failures
    }

    /// Sends a user's calls now, and tells the operator what is still unconfirmed.
    pub(crate) async fn delivery(&self, uid: Uid) -> Delivery {
        Delivery { pending: self.deliver(uid).await.iter().map(ToString::to_string).collect() }
    }

    /// Tries for half a second to send a user's calls, before a reply that depends on them. Calls that
    /// are still unconfirmed then are left to the retry tasks.
    pub(crate) async fn deliver_briefly(&self, uid: Uid) {
        let _ = tokio::time::timeout(Duration::from_millis(500), self.deliver(uid)).await;
    }

    /// Sends all that waits for any node, and gives each node's failure.
    pub(crate) async fn deliver_waiting(&self) -> Vec<DirectoryError> {
        let empty = async |waiting: Backlog| {
            while self.deliver_batch(&waiting.url).await? > 0 {}
            Ok(())
        };
        match self.backlog().await {
            Ok(backlog) => {
                join_all(backlog.into_iter().map(empty)).await.into_iter().filter_map(Result::err).collect()
            }
            Err(error) => vec![error],
        }
    }

    pub async fn backlog(&self) -> Result<Vec<Backlog>, DirectoryError> {
        let by_node = outbox::table.group_by(outbox::url);
        let columns = (outbox::url, diesel::dsl::count_star(), diesel::dsl::min(outbox::created_at));
        self.store.snapshot(move |conn| Ok(by_node.select(columns).load(conn)?)).await
    }

    /// Keeps retrying the outbox. Each node has its own task, so one that is down delays no other.
    pub(crate) fn start_retrying(&self, tasks: &Tasks) {
        let busy: Arc<Mutex<HashSet<String>>> = Arc::default();
        let state = (self.clone(), tasks.clone(), busy);
        tasks.repeat("reading the outbox", POLL_PAUSE, &state, |(gates, tasks, busy)| async move {
            let urls = gates
                .store
                .read(|conn| Ok(outbox::table.select(outbox::url).distinct().load::<String>(conn)?));
            for url in urls.await?.into_iter().filter(|url| lock(&busy).insert(url.clone())) {
                let (gates, busy) = (gates.clone(), Arc::clone(&busy));
                tasks.background(async move {
                    gates.retry_until_empty(&url).await;
                    lock(&busy).remove(&url);
                });
            }
            Ok::<(), DirectoryError>(())
        });
    }

    /// Runs until nothing waits for `url`.
    async fn retry_until_empty(&self, url: &str) {
        let mut outage = Outage::of(format!("calling {url}"));
        loop {
            let round = self.deliver_batch(url).await;
            outage.observe(&round);
            match round {
                Ok(0) => return,
                Ok(_) => {}
                Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Sends some of a node's calls, and tells how many got further. Calls that the node refuses go to
    /// the back of its queue, so they hold up no other.
    pub(crate) async fn deliver_batch(&self, url: &str) -> Result<usize, DirectoryError> {
        let url = url.to_owned();
        let next = move |conn: &mut Connection| {
            let waiting = pending_calls!().filter(outbox::url.eq(&url)).order((outbox::refusals, outbox::id));
            Ok(waiting.limit(BATCH).load::<PendingCall>(conn)?)
        };
        let calls = self.store.read(next).await?;
        let Some((first, rest)) = calls.split_first() else { return Ok(0) };
        let first_outcome = match self.send(first).await {
            Err(
                error @ DirectoryError::Node {
                    cause: CallError::Unreachable(_) | CallError::WrongSecret, ..
                },
            ) => return Err(error),
            outcome => outcome,
        };
        let outcomes = match self.send_together(rest).await {
            Ok(true) => rest.iter().map(|_| Ok(())).collect(),
            _ => join_all(rest.iter().map(|call| self.send(call))).await,
        };
        let (mut sent, mut refused, mut failure, mut count) = (Vec::new(), Vec::new(), None, 0);
        for (call, outcome) in calls.iter().zip(std::iter::once(first_outcome).chain(outcomes)) {
            if outcome.is_ok() { &mut sent } else { &mut refused }.push(call.id);
            match outcome {
                Ok(()) | Err(DirectoryError::Node { cause: CallError::StillDropping(_), .. }) => count += 1,
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        self.record(sent, refused).await?;
        failure.filter(|_| count == 0).map_or(Ok(count), Err)
    }

    /// Sends calls to one node until one fails, and adds the ids of the others to `sent`.
    async fn send_in_order(&self, calls: &[PendingCall], sent: &mut Vec<i64>) -> Result<(), DirectoryError> {
        if self.send_together(calls).await? {
            sent.extend(calls.iter().map(|call| call.id));
            return Ok(());
        }
        for call in calls {
            until_dropped(|| self.send(call)).await?;
            sent.push(call.id);
        }
        Ok(())
    }

    /// Tries calls to one node as one request. `false` means that they must go one by one.
    async fn send_together(&self, calls: &[PendingCall]) -> Result<bool, DirectoryError> {
        let [first, _, ..] = calls else { return Ok(false) };
        if calls.iter().map(|call| call.uid).collect::<HashSet<_>>().len() < calls.len() {
            return Ok(false);
        }
        let all: Vec<GateCall> = calls.iter().map(PendingCall::call).collect();
        match self.nodes.client.gate_all(&first.url, &all, Handout::Nothing).await {
            Err(error @ DirectoryError::Node { cause: CallError::Unreachable(_), .. }) => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }

    async fn send(&self, call: &PendingCall) -> Result<(), DirectoryError> {
        self.nodes.client.gate_all(&call.url, &[call.call()], Handout::Nothing).await.map(drop)
    }

    async fn record(&self, sent: Vec<i64>, refused: Vec<i64>) -> Result<(), DirectoryError> {
        if sent.is_empty() && refused.is_empty() {
            return Ok(());
        }
        self.store
            .change(move |conn| {
                let confirmed = diesel::delete(outbox::table.filter(outbox::id.eq_any(&sent)));
                eyrie_shared::on_backend!(conn, Cached::for_list(sent.len(), confirmed).execute(conn))?;
                for id in &refused {
                    diesel::update(outbox::table.find(id))
                        .set(outbox::refusals.eq(outbox::refusals + 1))
                        .execute_cached(conn)?;
                }
                Ok(())
            })
            .await
    }
}
