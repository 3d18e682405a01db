//! Gate calls are written down in the transaction that decides them, sent at once, and retried
//! until their node confirms them. Several processes may send the same call; a gate does not mind.
//!
//! A call is forgotten only once the shard's mark has advanced past it, so a shard that loses it gives itself away.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, missing_data, outbox};
use eyrie_shared::db::{Cached, Connection, ExecuteCached, Sql, SqlValue};
use eyrie_shared::gate::{GateCall, Handout, Reason, Sealed, State, Step};
use eyrie_shared::{Outage, Tasks, Uid, lock};
use futures_util::future::join_all;
use serde::Serialize;

use super::Gates;
use super::seals::Seal;
use crate::error::{CallError, DirectoryError};
use crate::nodes::Caller;
use crate::nodes::client::until_dropped;

/// A node that returns must hear of a revocation within 2 s.
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// Whoever queues a call also sends it, so the poll finds only those that have failed.
const POLL_PAUSE: Duration = Duration::from_secs(1);
/// While new users keep coming, this lets their calls gather.
const GATHERING_PAUSE: Duration = Duration::from_millis(50);
const CALLS_AT_ONCE: usize = 256;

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
struct Row {
    id: i64,
    url: String,
    uid: Uid,
    epoch: i64,
    #[diesel(deserialize_as = i32)]
    reason: Reason,
    move_number: i64,
    #[diesel(deserialize_as = i32)]
    step: Step,
}

const ROW: (
    outbox::id,
    outbox::url,
    outbox::uid,
    outbox::epoch,
    outbox::reason,
    outbox::move_number,
    outbox::step,
) = (outbox::id, outbox::url, outbox::uid, outbox::epoch, outbox::reason, outbox::move_number, outbox::step);

/// A call, with its user's account as that is now.
struct PendingCall {
    row: Row,
    account: Option<Seal>,
}

/// What a node has answered.
#[derive(Default)]
struct Receipts {
    confirmed: Vec<i64>,
    refused: Vec<i64>,
    missing_data: Vec<Uid>,
}

fn with_accounts(conn: &mut Connection, rows: Vec<Row>) -> Result<Vec<PendingCall>, DirectoryError> {
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let accounts = Seal::of_each(conn, &rows.iter().map(|row| row.uid).collect::<Vec<_>>())?;
    Ok(rows.into_iter().map(|row| PendingCall { account: accounts.get(&row.uid).cloned(), row }).collect())
}

/// Records whether the user's own shard lacks the data that was moved to it.
pub(crate) fn note_missing_data(conn: &mut Connection, uid: Uid, is_missing: bool) -> QueryResult<()> {
    diesel::delete(missing_data::table.find(uid)).execute_cached(conn)?;
    if is_missing {
        diesel::insert_into(missing_data::table).values(missing_data::uid.eq(uid)).execute(conn)?;
    }
    Ok(())
}

pub(crate) fn is_data_missing(conn: &mut Connection, uid: Uid) -> QueryResult<bool> {
    Ok(missing_data::table.find(uid).count().get_result::<i64>(conn)? > 0)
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
            let theirs = outbox::table.filter(outbox::uid.eq_any(&uids)).order(outbox::id).select(ROW);
            let rows = eyrie_shared::on_backend!(conn, Cached::for_list(uids.len(), theirs).load(conn))?;
            with_accounts(conn, rows)
        };
        let mut calls: Vec<PendingCall> = match self.store.read(read).await {
            Ok(calls) => calls,
            Err(error) => return vec![error],
        };
        calls.retain(|call| node.is_none_or(|node| node == call.row.url));
        let (mut answered, mut failures, mut silent) =
            (Vec::<(&str, Receipts)>::new(), Vec::new(), HashSet::new());
        for run in calls.chunk_by(|earlier, later| earlier.row.url == later.row.url) {
            let Some(url) = run.first().map(|call| call.row.url.as_str()).filter(|url| !silent.contains(url))
            else {
                continue;
            };
            let mut receipts = Receipts::default();
            if let Err(error) = self.send_in_order(run, &mut receipts).await {
                silent.insert(url);
                failures.push(error);
            }
            answered.push((url, receipts));
        }
        // If this fails, the calls are merely sent again.
        join_all(answered.into_iter().map(|(url, receipts)| self.record(url, receipts))).await;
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
            while self.deliver_some(&waiting.url).await? > 0 {}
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
        tasks.repeat_or_wake(
            "reading the outbox",
            POLL_PAUSE,
            &self.news,
            &state,
            |(gates, tasks, busy)| async move {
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
            },
        );
    }

    /// Runs until nothing waits for `url`.
    async fn retry_until_empty(&self, url: &str) {
        let mut outage = Outage::of(format!("calling {url}"));
        loop {
            let round = self.deliver_some(url).await;
            outage.observe(&round);
            match round {
                Ok(0) => return,
                Ok(CALLS_AT_ONCE..) => {}
                Ok(_) => tokio::time::sleep(GATHERING_PAUSE).await,
                Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Sends some of a node's calls, and tells how many got further. Calls that the node refuses go to
    /// the back of its queue, so they hold up no other.
    pub(crate) async fn deliver_some(&self, url: &str) -> Result<usize, DirectoryError> {
        let own_url = url.to_owned();
        let next = move |conn: &mut Connection| {
            let waiting =
                outbox::table.filter(outbox::url.eq(&own_url)).order((outbox::refusals, outbox::id));
            let (mut rows, mut seen) =
                (waiting.limit(CALLS_AT_ONCE as i64).select(ROW).load::<Row>(conn)?, HashSet::new());
            // One request takes one call of each user.
            rows.retain(|row| seen.insert(row.uid));
            with_accounts(conn, rows)
        };
        let (calls, mut receipts) = (self.store.read(next).await?, Receipts::default());
        let (mut count, mut failure) = (0, None);
        if self.send_together(&calls, &mut receipts).await? {
            count = calls.len();
        } else {
            let outcomes = join_all(calls.chunks(1).map(|alone| self.send(alone))).await;
            for (alone, outcome) in calls.chunks(1).zip(outcomes) {
                match outcome {
                    Ok(missing_data) => receipts.confirm(alone, missing_data),
                    Err(error) if error.is_outage() => return Err(error),
                    Err(error) => {
                        receipts.refused.push(alone[0].row.id);
                        if !matches!(error, DirectoryError::Node { cause: CallError::StillDropping(_), .. }) {
                            failure = failure.or(Some(error));
                            continue;
                        }
                    }
                }
                count += 1;
            }
        }
        self.record(url, receipts).await?;
        failure.filter(|_| count == 0).map_or(Ok(count), Err)
    }

    /// Sends calls to one node until one fails.
    async fn send_in_order(
        &self,
        calls: &[PendingCall],
        receipts: &mut Receipts,
    ) -> Result<(), DirectoryError> {
        if !self.send_together(calls, receipts).await? {
            for alone in calls.chunks(1) {
                receipts.confirm(alone, until_dropped(|| self.send(alone)).await?);
            }
        }
        Ok(())
    }

    /// Tries calls to one node as one request. `false` means that they must go one by one.
    async fn send_together(
        &self,
        calls: &[PendingCall],
        receipts: &mut Receipts,
    ) -> Result<bool, DirectoryError> {
        if calls.len() < 2
            || calls.iter().map(|call| call.row.uid).collect::<HashSet<_>>().len() < calls.len()
        {
            return Ok(false);
        }
        match self.send(calls).await {
            Err(error) if error.is_outage() => Err(error),
            outcome => Ok(outcome.map(|missing_data| receipts.confirm(calls, missing_data)).is_ok()),
        }
    }

    /// Gives the users whose data the shard lacks.
    async fn send(&self, calls: &[PendingCall]) -> Result<Vec<Uid>, DirectoryError> {
        let Some(first) = calls.first() else { return Ok(Vec::new()) };
        let all: Vec<GateCall> = calls.iter().map(|call| self.gate_call(call)).collect();
        let replies = self.nodes.client.gate_all(&first.row.url, &all, Handout::Nothing).await?;
        Ok(replies
            .iter()
            .filter(|reply| reply.gate.state == State::Missing)
            .map(|reply| reply.gate.uid)
            .collect())
    }

    fn gate_call(&self, PendingCall { row, account }: &PendingCall) -> GateCall {
        let Row { uid, epoch, reason, move_number, step, .. } = *row;
        let call = GateCall { uid, epoch, reason, move_number, step, ..GateCall::default() };
        let Some(mut account) = account.clone() else { return call };
        let is_home = account.home.as_ref() == Some(&row.url);
        account.owner.take_if(|_| !is_home);
        GateCall {
            account: account.id,
            // If the epoch has risen since, a later call tells.
            blocked: (account.epoch == epoch).then_some(account.blocked),
            arrival: if is_home && account.arrival <= move_number { account.arrival } else { 0 },
            seal: self.keys.seal(uid, &account).map(|text| Sealed { revision: account.revision(), text }),
            ..call
        }
    }

    async fn record(&self, url: &str, receipts: Receipts) -> Result<(), DirectoryError> {
        let Receipts { confirmed, refused, missing_data } = receipts;
        if confirmed.is_empty() && refused.is_empty() {
            return Ok(());
        }
        if !confirmed.is_empty() {
            self.nodes.client.advance(url, Caller::default()).await?;
        }
        let url = url.to_owned();
        self.store
            .change(move |conn| {
                let done = diesel::delete(outbox::table.filter(outbox::id.eq_any(&confirmed)));
                eyrie_shared::on_backend!(conn, Cached::for_list(confirmed.len(), done).execute(conn))?;
                for id in &refused {
                    diesel::update(outbox::table.find(id))
                        .set(outbox::refusals.eq(outbox::refusals + 1))
                        .execute_cached(conn)?;
                }
                for uid in &missing_data {
                    // The operator may have given the data up meanwhile.
                    let awaited = accounts::table
                        .find(uid)
                        .filter(accounts::home.eq(&url).and(accounts::arrival.gt(0)));
                    if awaited.count().get_result::<i64>(conn)? > 0 {
                        note_missing_data(conn, *uid, true)?;
                    }
                }
                Ok(())
            })
            .await
    }
}

impl Receipts {
    fn confirm(&mut self, calls: &[PendingCall], missing_data: Vec<Uid>) {
        self.confirmed.extend(calls.iter().map(|call| call.row.id));
        self.missing_data.extend(missing_data);
    }
}
