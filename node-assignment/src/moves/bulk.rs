//! Moving many users: draining a node, and rebalancing all.

use std::collections::HashMap;
use std::num::NonZeroU8;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::users;
use eyrie_shared::db::Connection;
use eyrie_shared::{BaseUrl, Uid, lock, nonzero};
use futures_util::future::{join_all, try_join_all};

use super::bookkeeping::{MOZILLAS_NODES, Route, own_node, with_data_left_at, would_overwrite};
use super::job::Job;
use super::mover::{Mover, Outcome};
use super::plan::{Plan, Transfer};
use super::{Moves, Progress, ProgressReport, Source};
use crate::error::{CallError, DirectoryError};
use crate::nodes::{self, Node, NodeChange, canonical};
use crate::service::Service;

/// Users who move together share their calls, statements and commits, so a drain speeds up with more of them.
pub const DEFAULT_CONCURRENCY: NonZeroU8 = nonzero!(128);
/// How many groups of users are under way. While one waits for a disk, another can use the processor.
const LANES: usize = 4;
/// How many rounds in a row, a second apart, may move nobody before the work fails. This allows time for
/// a node to restart.
const MAX_IDLE_ROUNDS: u32 = 5;
/// The same for a job that a server has taken over, and that has moved nobody since: the whole cluster may be starting.
const MAX_IDLE_ROUNDS_AFTER_A_RESTART: u32 = 120;
const PAGE: i64 = 1000;

#[derive(Clone, Debug)]
pub enum Goal {
    /// Empty this node, and place no new user on it.
    Drain { service: Service, url: BaseUrl, source: Source },
    /// Level the fullness of the nodes that take new users.
    Rebalance(Service),
}

/// One round of a drain or a rebalance.
struct Round<'a> {
    job: &'a Job,
    goal: &'a Goal,
    progress: &'a Progress,
    /// It grows while the users are small. Large ones gain nothing from a group, and would wait in it.
    group_size: AtomicUsize,
    /// The first failure. No more moves begin after it.
    failure: OnceLock<DirectoryError>,
    /// The first refusal of one user's data, which holds up nobody else.
    unmovable: OnceLock<DirectoryError>,
    /// Why a user was passed over. It matters only if nobody is left to go in their place.
    excuse: Mutex<Option<DirectoryError>>,
}

impl Goal {
    pub fn service(&self) -> Service {
        match self {
            Self::Drain { service, .. } | Self::Rebalance(service) => *service,
        }
    }

    pub(super) fn source(&self) -> &Source {
        match self {
            Self::Drain { source, .. } => source,
            Self::Rebalance(_) => &Source::OldNode,
        }
    }

    fn needs_old_node(&self) -> bool {
        matches!(self.source(), Source::OldNode)
    }
}

/// The nodes of a service that have gates.
fn own_nodes(conn: &mut Connection, service: Service) -> QueryResult<Vec<Node>> {
    Ok(nodes::of_service(conn, service)?.into_iter().filter(|node| node.service() == service).collect())
}

impl Moves {
    /// What a job with this goal would do now.
    pub async fn plan(&self, goal: &Goal) -> Result<Plan, DirectoryError> {
        let service = goal.service();
        let all = self.store.snapshot(move |conn| Ok(own_nodes(conn, service)?)).await?;
        let Goal::Drain { url, .. } = goal else {
            if all.is_empty() && service == Service::Sync {
                return Err(DirectoryError::Invalid(format!(
                    "no sync-1.5 node is of the kind `eyrie`, and {MOZILLAS_NODES}"
                )));
            }
            let mut left_out: Vec<String> = all.iter().map(|node| canonical(&node.url)).collect();
            let mut nodes = self.distinct_shards(all, None, 2).await?;
            self.nodes.measure(&mut nodes).await;
            left_out.retain(|url| nodes.iter().all(|node| canonical(&node.url) != *url));
            // A Sync node's load includes replaced uids until they are purged, and those do not move.
            for node in nodes.iter_mut().filter(|_| service == Service::Sync) {
                let id = node.id;
                let users =
                    self.store.snapshot(move |conn| Ok(nodes::count_users(conn, service, id)?)).await?;
                node.load = users.try_into().unwrap_or(i32::MAX);
            }
            return Ok(Plan { left_out, ..Plan::rebalance(&nodes) });
        };
        let url = url.clone();
        let (mut source, users) = self
            .store
            .snapshot(move |conn| {
                let node = own_node(conn, service, url.as_str())?;
                let users = nodes::count_users(conn, service, node.id)?;
                Ok((node, users))
            })
            .await?;
        let mut source_shard = None;
        if users > 0 && goal.needs_old_node() {
            source_shard = Some(self.source_status(&source.url).await?.shard_id);
            self.nodes.measure(std::slice::from_mut(&mut source)).await;
        }
        let others = all.into_iter().filter(|node| node.id != source.id).collect();
        let mut targets =
            if users > 0 { self.distinct_shards(others, source_shard, 1).await? } else { Vec::new() };
        self.nodes.measure(&mut targets).await;
        if let Source::Nowhere = goal.source() {
            source.space = None;
        }
        Ok(Plan::drain(&source, users, &targets))
    }

    /// Returns when the goal is reached. It also finishes what an earlier, killed run left.
    pub(super) async fn move_many(
        &self,
        job: &Job,
        goal: &Goal,
        progress: &Progress,
    ) -> Result<(), DirectoryError> {
        let mut idle_rounds = 0;
        loop {
            let before = progress.report().moved;
            let round = Round {
                job,
                goal,
                progress,
                group_size: AtomicUsize::new(1),
                failure: OnceLock::new(),
                unmovable: OnceLock::new(),
                excuse: Mutex::default(),
            };
            let error = match self.run_round(round).await {
                Ok(true) => return self.flush_outbox(goal).await,
                Ok(false) => DirectoryError::Conflict(
                    "others keep moving the same users; try again when they are done".into(),
                ),
                Err(
                    error @ (DirectoryError::NoSuchNode(..)
                    | DirectoryError::Invalid(_)
                    | DirectoryError::JobStopped),
                ) => {
                    return Err(error);
                }
                Err(error) => error,
            };
            idle_rounds = if progress.report().moved > before { 0 } else { idle_rounds + 1 };
            let is_starting = job.was_resumed && progress.report().moved == job.info.progress.moved;
            if idle_rounds >= if is_starting { MAX_IDLE_ROUNDS_AFTER_A_RESTART } else { MAX_IDLE_ROUNDS } {
                return Err(error);
            }
            tokio::time::sleep(Duration::from_secs(idle_rounds.min(1).into())).await;
        }
    }

    /// Plans, and moves until a move fails. Tells whether the goal is reached.
    async fn run_round(&self, round: Round<'_>) -> Result<bool, DirectoryError> {
        let Round { job, goal, progress, .. } = round;
        let mut earlier = self.unfinished().await?;
        if let Goal::Drain { url, .. } = goal {
            earlier.retain(|earlier| {
                [&earlier.begun.from_url, &earlier.begun.to_url].contains(&&url.to_string())
            });
        }
        try_join_all(earlier.iter().map(|earlier| self.see_through(&earlier.begun, job.rate, progress)))
            .await?;
        let mut plan = self.plan(goal).await?;
        plan.check_room()?;
        if let Goal::Drain { service, url, .. } = goal {
            self.nodes
                .set(*service, url, NodeChange { backoff: Some(true), ..NodeChange::default() })
                .await?;
            // Plan again, since new users may have been placed on the node before `backoff` was set.
            plan = self.plan(goal).await?;
        }
        self.check_no_node_lost(job.info.id, &plan).await?;
        progress.expect(plan.users());
        let mut cursors = HashMap::new();
        for transfer in &plan.transfers {
            self.run_transfer(&round, transfer, cursors.entry(transfer.from_node).or_insert(Uid::MIN))
                .await?;
        }
        if let Some(error) = round.failure.into_inner().or(round.unmovable.into_inner()) {
            return Err(error);
        }
        // A drain is done only when a further round finds nobody to move. A rebalance stops after one
        // full round, because new sign-ups could otherwise keep it going for ever.
        let ProgressReport { moved, total, .. } = progress.report();
        Ok(plan.users() == 0 || (matches!(goal, Goal::Rebalance(_)) && moved >= total))
    }

    /// Without a node that it set out with, a rebalance would level the others, and call that done.
    async fn check_no_node_lost(&self, id: i64, plan: &Plan) -> Result<(), DirectoryError> {
        let plan = plan.clone();
        let check = move |conn: &mut Connection| {
            let mut job = Job::live(conn, id)?;
            if let Some(url) = job.nodes.iter().find(|url| plan.left_out.contains(url)) {
                return Err(DirectoryError::Stuck(format!(
                    "{url} no longer answers or takes users, so the nodes are not level"
                )));
            }
            if job.nodes.is_empty() {
                job.nodes = plan
                    .transfers
                    .iter()
                    .flat_map(|transfer| [transfer.from.clone(), transfer.to.clone()])
                    .collect();
            }
            job.save(conn)
        };
        self.store.change(check).await
    }

    /// Moves the users who follow `cursor` on the transfer's first node.
    async fn run_transfer(
        &self,
        round: &Round<'_>,
        transfer: &Transfer,
        cursor: &mut Uid,
    ) -> Result<(), DirectoryError> {
        let route = Route {
            service: round.goal.service(),
            from: transfer.from.clone(),
            to: transfer.to.clone(),
            job: round.job.info.id,
        };
        let concurrency = usize::from(round.job.concurrency.get());
        let (mut left, lanes) = (transfer.users, LANES.min(concurrency));
        while left > 0 && round.failure.get().is_none() {
            let (node, after, service) = (transfer.from_node, *cursor, route.service);
            let page = move |conn: &mut Connection| {
                let mut living =
                    users::table.filter(users::nodeid.eq(node).and(users::uid.gt(after))).into_boxed();
                if service == Service::Sync {
                    living = living.filter(users::replaced_at.is_null());
                }
                Ok(living.order(users::uid).limit(left.min(PAGE)).select(users::uid).load::<Uid>(conn)?)
            };
            let mut uids = self.store.read(page).await?;
            let Some(&last) = uids.last() else {
                if let Some(error) = lock(&round.excuse).take() {
                    let _ = round.unmovable.set(error);
                }
                break;
            };
            let (all, to, job) = (uids.clone(), route.to.clone(), route.job);
            let look = move |conn: &mut Connection| {
                Ok((with_data_left_at(conn, &all, &to)?, Job::live(conn, job)?.spared))
            };
            let (mut with_data_there, spared) = self.store.read(look).await?;
            with_data_there.retain(|_| !matches!(round.goal.source(), Source::Nowhere));
            for uid in uids.extract_if(.., |uid| spared.contains(uid) || with_data_there.contains(uid)) {
                lock(&round.excuse).get_or_insert_with(|| match spared.contains(&uid) {
                    true => DirectoryError::Invalid(format!(
                        "uid {uid} stays on {}, since their move was cancelled",
                        route.from
                    )),
                    false => would_overwrite(uid, &route.to),
                });
            }
            (*cursor, left) = (last, left - uids.len() as i64);
            let waiting = Mutex::new(uids.into_iter());
            join_all((0..lanes).map(|_| self.run_lane(round, &route, &waiting, concurrency / lanes))).await;
        }
        Ok(())
    }

    /// Moves one group after another. A failure elsewhere does not cut a group short, so nobody stays fenced.
    async fn run_lane(
        &self,
        round: &Round<'_>,
        route: &Route,
        waiting: &Mutex<std::vec::IntoIter<Uid>>,
        largest_group: usize,
    ) {
        while round.failure.get().is_none() {
            let size = round.group_size.load(Relaxed);
            let group: Vec<Uid> = lock(waiting).by_ref().take(size).collect();
            if group.is_empty() {
                return;
            }
            let mover = Mover::new(self, round.job.rate, round.progress);
            let outcome = mover.take_route(group, route.clone(), round.goal.source()).await;
            let outcome =
                outcome.unwrap_or_else(|error| Outcome { errors: vec![error], ..Outcome::default() });
            round
                .group_size
                .store(if outcome.needed_more_calls { 1 } else { largest_group.min(size * 2) }, Relaxed);
            for error in outcome.errors {
                let is_one_users = matches!(
                    error,
                    DirectoryError::Node { cause: CallError::CannotMove(_), .. }
                        | DirectoryError::NotSaved(_)
                );
                let _ = if is_one_users { &round.unmovable } else { &round.failure }.set(error);
            }
        }
    }

    /// The work is done once each node that takes users has opened their gates. A node that was
    /// given up, or is down for another reason, is left to the retry tasks.
    async fn flush_outbox(&self, goal: &Goal) -> Result<(), DirectoryError> {
        let service = goal.service();
        let nodes = self.store.snapshot(move |conn| Ok(own_nodes(conn, service)?)).await?;
        let needed = |url: &str| match goal {
            Goal::Drain { url: drained, .. } if drained.as_str() == url => goal.needs_old_node(),
            _ => nodes.iter().any(|node| node.is_welcoming() && canonical(&node.url) == url),
        };
        let mut failures = self.gates.deliver_waiting().await.into_iter();
        failures
            .find(|error| !matches!(error, DirectoryError::Node { url, .. } if !needed(url)))
            .map_or(Ok(()), Err)
    }

    /// Those of `nodes` that take users and answer, with one URL for each shard.
    async fn distinct_shards(
        &self,
        mut nodes: Vec<Node>,
        excluded: Option<String>,
        needed: usize,
    ) -> Result<Vec<Node>, DirectoryError> {
        nodes.retain(Node::is_welcoming);
        let statuses = join_all(nodes.iter().map(|node| self.nodes.shard_status(&node.url))).await;
        let (mut seen, mut distinct, mut failure) = (Vec::from_iter(excluded), Vec::new(), None);
        for (node, status) in nodes.into_iter().zip(statuses) {
            match status {
                Ok(status) if seen.contains(&status.shard_id) => {}
                Ok(status) => {
                    seen.push(status.shard_id);
                    distinct.push(node);
                }
                Err(error) => failure = Some(error),
            }
        }
        // If too few nodes answered to move anyone, report the error of a node that did not answer.
        failure.filter(|_| distinct.len() < needed).map_or(Ok(distinct), Err)
    }
}
