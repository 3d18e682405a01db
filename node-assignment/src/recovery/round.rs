//! One round of recovery: learning from the shards that answer, and then mending their gates.

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, missing_data, shards};
use eyrie_shared::db::Connection;
use eyrie_shared::{BaseUrl, Uid};
use futures_util::future::join_all;

use super::learn::{Source, has_news, learn};
use super::mend::Mender;
use super::scan::{Entry, Shard, all_shards};
use super::{Recovery, RecoveryReport};
use crate::error::DirectoryError;
use crate::nodes::marks::{MarkRow, begin_recovery};
use crate::nodes::{Caller, Standing, Takeover};
use crate::service::Service;
use crate::store::set_recovery_pending;

/// What the operator asks of `eyrie recover`.
#[derive(Clone, Debug, Default)]
pub struct RecoveryOptions {
    /// Also take the nodes that have heard from another directory lately.
    pub force: bool,
    /// Nodes whose shard is lost for good.
    pub accept_empty: Vec<BaseUrl>,
    /// Tell each node that its shard has gone back.
    pub restored: bool,
}

impl Recovery {
    /// Makes the nodes follow this directory, and the two agree. It does not wait for a node that is down.
    pub async fn run(&self, options: &RecoveryOptions) -> Result<RecoveryReport, DirectoryError> {
        let takeover = if options.force { Takeover::Forced } else { Takeover::Asked };
        let caller = Caller { takeover, started_at: Some(self.store.clock.millis()) };
        self.accept_empty(&options.accept_empty).await?;
        let shards = self.all_shards().await?;
        for (shard, outcome) in
            shards.iter().zip(join_all(shards.iter().map(|shard| self.look(shard, caller))).await)
        {
            match outcome {
                Err(error @ DirectoryError::Stuck(_)) if shard.node.downed == 0 => return Err(error),
                Ok(row) if !row.standing.is_ours() => {
                    return Err(DirectoryError::Conflict(format!(
                        "{} has heard from another directory in the last 30 s; stop that one's servers{}",
                        shard.url,
                        if options.force { "" } else { " and wait, or add --force" }
                    )));
                }
                _ => {}
            }
        }
        self.begin(&[]).await?;
        let report = self.run_rounds(caller).await?.unwrap_or_default();
        if options.restored {
            self.report_restores(&report.waiting_for).await?;
        }
        Ok(report)
    }

    /// Leaves the recovery to the next server that runs.
    pub async fn begin(&self, accept_empty: &[BaseUrl]) -> Result<(), DirectoryError> {
        self.accept_empty(accept_empty).await?;
        let now = self.store.clock.millis();
        self.store.change(move |conn| Ok(begin_recovery(conn, Standing::Rival, now)?)).await
    }

    /// Greets a node. One without users may have got another shard, which is then taken.
    pub(super) async fn look(&self, shard: &Shard, caller: Caller) -> Result<MarkRow, DirectoryError> {
        let client = &self.nodes.client;
        match client.greet(&shard.url, caller).await {
            Err(error) if !error.is_outage() => {
                client.check_shard(&shard.url, client.status(&shard.url).await?).await?;
                client.greet(&shard.url, caller).await
            }
            outcome => outcome,
        }
    }

    /// Does all that can be done now. `None` if nothing was due.
    pub(super) async fn run_rounds(&self, caller: Caller) -> Result<Option<RecoveryReport>, DirectoryError> {
        let mut report = None;
        while self.run_round(caller, &mut report).await? {}
        Ok(report)
    }

    /// Tells whether it has found work for another.
    async fn run_round(
        &self,
        caller: Caller,
        report: &mut Option<RecoveryReport>,
    ) -> Result<bool, DirectoryError> {
        let is_due =
            |shard: &Shard| matches!(shard.standing(), Some(Standing::Mending | Standing::Recovering));
        let (known, is_pending) = (self.all_shards().await?, self.store.needs_recovery().await?);
        let asked: Vec<&Shard> = known.iter().filter(|shard| is_pending || is_due(shard)).collect();
        if asked.is_empty() && !is_pending {
            return Ok(false);
        }
        let answers = join_all(asked.iter().map(|shard| self.look(shard, caller))).await;
        let has_answered =
            |url: &String| asked.iter().zip(&answers).any(|(shard, row)| shard.url == *url && row.is_ok());
        let (mut shards, silent): (Vec<Shard>, Vec<Shard>) = (self.all_shards().await?.into_iter())
            .partition(|shard| has_answered(&shard.url) && shard.standing().is_some_and(Standing::is_ours));
        // One that has told what it knows, and has died since, holds nobody up.
        let is_awaited = |shard: &Shard| {
            is_pending
                && shard.node.downed == 0
                && shard.standing().is_none_or(|standing| standing >= Standing::Recovering)
        };
        let waiting_for: Vec<String> = silent.into_iter().filter(is_awaited).map(|shard| shard.url).collect();
        let is_informed = waiting_for.is_empty();
        let is_recovering = |shard: &Shard| shard.standing() == Some(Standing::Recovering);
        if !is_pending && shards.iter().any(is_recovering) {
            // It was marked down during the recovery, and what it knows may concern any node.
            let now = self.store.clock.millis();
            self.store.change(move |conn| Ok(begin_recovery(conn, Standing::Recovering, now)?)).await?;
            return Ok(true);
        }
        let concerns_all = is_pending && (is_informed || shards.iter().any(is_recovering));
        shards.retain(|shard| concerns_all || is_due(shard));
        if shards.is_empty() && !concerns_all {
            if caller.takeover != Takeover::Unattended {
                report.get_or_insert_default().waiting_for = waiting_for;
            }
            return Ok(false);
        }

        let report = report.get_or_insert_default();
        let (lessons, found_nodes) = (report.lessons(), report.found_nodes.len());
        report.waiting_for = waiting_for;
        if concerns_all {
            for shard in &shards {
                report.found_nodes.extend(self.learn_roster(shard).await?);
            }
            if report.found_nodes.len() > found_nodes {
                return Ok(true);
            }
            for shard in &shards {
                self.scan(shard, None, report).await?;
            }
        }
        for shard in &shards {
            let (repeats_erasures, now) = (is_recovering(shard), self.store.clock.millis());
            self.scan(
                shard,
                Some(Mender { shard: shard.clone(), is_informed, repeats_erasures, now }),
                report,
            )
            .await?;
        }
        let went_back_too = !concerns_all && report.lessons() > lessons;
        self.conclude(shards.clone(), went_back_too, concerns_all && is_informed).await?;
        // What fails here is left to the background work.
        join_all(shards.iter().map(|shard| async {
            while self.gates.deliver_some(&shard.url).await? > 0 {}
            self.nodes.client.greet(&shard.url, caller).await
        }))
        .await;
        Ok(went_back_too)
    }

    /// Learns from each of the shard's seals. With a `mender`, it also mends each gate.
    async fn scan(
        &self,
        shard: &Shard,
        mender: Option<Mender>,
        report: &mut RecoveryReport,
    ) -> Result<(), DirectoryError> {
        let mut after = Uid::MIN;
        let teaches =
            |entry: &Entry| entry.seal.as_ref().is_some_and(|seal| has_news(seal, entry.account.as_ref()));
        loop {
            let mut entries = self.entries(shard, after).await?;
            let Some(last) = entries.last() else { return Ok(()) };
            after = last.uid;
            entries.retain(|entry| {
                teaches(entry) || mender.as_ref().is_some_and(|mender| mender.has_work(entry))
            });
            if entries.is_empty() {
                continue;
            }
            let (mender, so_far, now) = (mender.clone(), report.clone(), self.store.clock.millis());
            let apply = move |conn: &mut Connection| {
                let mut report = so_far.clone();
                for entry in &entries {
                    if let Some(seal) = entry.seal.as_ref().filter(|_| teaches(entry)) {
                        learn(conn, (entry.uid, seal), Source::Shard, now, &mut report)?;
                    }
                    mender.as_ref().map_or(Ok(()), |mender| mender.mend(conn, entry, &mut report))?;
                }
                Ok(report)
            };
            *report = self.store.change(apply).await?;
        }
    }

    /// Records that these shards have been scanned, unless something new has happened to one meanwhile.
    async fn conclude(
        &self,
        scanned: Vec<Shard>,
        begins_anew: bool,
        may_end: bool,
    ) -> Result<(), DirectoryError> {
        let now = self.store.clock.millis();
        let conclude = move |conn: &mut Connection| {
            if begins_anew {
                return Ok(begin_recovery(conn, Standing::Recovering, now)?);
            }
            for before in scanned.iter().filter_map(|shard| shard.row.as_ref()) {
                let row = MarkRow::of(conn, &before.shard_id)?;
                if (row.standing, row.since) == (before.standing, before.since) && !row.standing.takes_calls()
                {
                    row.with_standing(Standing::Resending, now).save(conn)?;
                }
            }
            let is_done = |shard: &Shard| {
                shard.node.downed != 0
                    || shard.standing().is_some_and(|standing| standing < Standing::Recovering)
            };
            if may_end && all_shards(conn)?.iter().all(is_done) {
                end_recovery(conn)?;
            }
            Ok(())
        };
        self.store.change(conclude).await?;
        self.nodes.client.shard_ids.read_all().await.map(drop)
    }

    /// Forgets which shard these nodes had, so that whichever they show next is taken, and their users start empty.
    async fn accept_empty(&self, urls: &[BaseUrl]) -> Result<(), DirectoryError> {
        for url in urls.iter().map(BaseUrl::to_string) {
            let shard = self.all_shards().await?.into_iter().find(|shard| shard.url == url);
            let unknown = || {
                DirectoryError::Invalid(format!("{url} is none of Eyrie's own nodes; see `eyrie nodes list`"))
            };
            let shard = shard.ok_or_else(unknown)?;
            let status = self.nodes.client.status(&url).await.ok();
            if status.zip(shard.row).is_some_and(|(status, row)| status.shard_id == row.shard_id) {
                continue;
            }
            let now = self.store.clock.millis();
            let forget = move |conn: &mut Connection| {
                let theirs = accounts::table.filter(accounts::home.eq(&url));
                for uid in missing_data::table.select(missing_data::uid).load::<Uid>(conn)? {
                    if theirs.filter(accounts::uid.eq(uid)).count().get_result::<i64>(conn)? > 0 {
                        diesel::delete(missing_data::table.find(uid)).execute(conn)?;
                    }
                }
                diesel::update(theirs).set(accounts::arrival.eq(0)).execute(conn)?;
                diesel::delete(shards::table.find(&url)).execute(conn)?;
                Ok(begin_recovery(conn, Standing::Recovering, now)?)
            };
            self.store.change(forget).await?;
            self.nodes.client.shard_ids.read_all().await?;
        }
        Ok(())
    }

    async fn report_restores(&self, silent: &[String]) -> Result<(), DirectoryError> {
        let shards = self.all_shards().await?;
        for shard in shards.iter().filter(|shard| shard.node.downed == 0 && !silent.contains(&shard.url)) {
            self.nodes.client.report_restore(&shard.url).await?;
        }
        // The others of this process stand in for Mozilla's server.
        for url in
            self.store.settings.local_nodes.keys().filter(|url| shards.iter().all(|shard| shard.url != **url))
        {
            self.nodes.client.assuming(Service::Sync).report_restore(url).await?;
        }
        Ok(())
    }
}

fn end_recovery(conn: &mut Connection) -> QueryResult<()> {
    // A shard that was marked down may have no row yet, and must still be asked when it returns.
    all_shards(conn)?.iter().filter_map(|shard| shard.row.as_ref()).try_for_each(|row| row.save(conn))?;
    set_recovery_pending(conn, false)
}
