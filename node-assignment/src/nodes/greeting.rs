//! Greeting a node: comparing marks with its shard, advancing them, and judging a difference.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::outbox;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::Step;
use eyrie_shared::greeting::{Answer, Greeting};
use eyrie_shared::lock;
use tokio::time::Instant;

use super::canonical;
use super::client::NodeClient;
use super::marks::{MarkRow, Standing, begin_recovery};
use crate::error::{CallError, DirectoryError};
use crate::store::set_recovery_pending;

/// A directory that has not greeted a node for this long is taken to be gone.
const SILENCE_MS: i64 = 30_000;
/// A node that has listened for less may not have been found by its directory yet.
const LEAST_UPTIME_MS: i64 = 3_000;
/// For the time that a greeting takes.
const RIVAL_MARGIN_MS: i64 = 1_000;
/// How far the clocks of two token servers may differ.
const SKEW_MS: i64 = 60_000;
/// Other processes may change the row between each reading and its greeting.
const MAX_ROUNDS: usize = 32;
/// A running server greets each node more often than this.
const GREETING_GAP_MS: i64 = 2_000;
/// A starting server only looks for this long, so that a directory which is running wins against its copy.
/// That one advances the mark twice in this time.
pub(crate) const DEFERENCE: Duration = Duration::from_secs(4);

/// When the directory makes a shard follow it that has a mark which it lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Takeover {
    #[default]
    Never,
    /// If this process runs the node, or the other directory is gone and was never met alive.
    Unattended,
    /// If the other directory is gone.
    Asked,
    Forced,
}

/// Who greets. The default is a call on the way to other work.
#[derive(Clone, Copy, Default)]
pub(crate) struct Caller {
    pub takeover: Takeover,
    /// When it started, if it is a server or a recovery. Only those vouch for the shard's gates.
    pub started_at: Option<i64>,
}

impl NodeClient {
    /// Gives the row once the shard has any mark that was pending, or is found to follow another directory.
    pub async fn greet(&self, url: &str, caller: Caller) -> Result<MarkRow, DirectoryError> {
        let url = &canonical(url);
        for _ in 0..MAX_ROUNDS {
            let (row, now) = (self.mark_at(url).await?, self.store.clock.millis());
            let greeting = self.greeting(url, &row, caller, now).await?;
            let answer = self.send_greeting(url, &row.shard_id, &greeting).await?;
            let is_own = self.store.settings.local_nodes.contains_key(url);
            if let (Answer::InStep { silent_ms, .. }, Takeover::Unattended, false) =
                (answer, caller.takeover, is_own)
                && silent_ms < GREETING_GAP_MS
                && caller.started_at.is_some_and(|started| now - silent_ms < started)
            {
                lock(&self.deferring_until).entry(url.clone()).or_insert_with(|| Instant::now() + DEFERENCE);
            }
            let after = judge(row.clone(), &greeting, answer, caller.takeover, is_own, now);
            if after == row {
                return Ok(row);
            }
            let is_stored = self.replace(url, row, &after, now).await?;
            if is_stored && (after.next == after.known || !after.standing.is_ours()) {
                return Ok(after);
            }
        }
        let cause = CallError::Refused("with another mark each time".into());
        Err(DirectoryError::Node { url: url.clone(), cause })
    }

    /// A server that starts while another is calling the node may run on a copy of that one's directory. It changes
    /// nothing there until the other has had time to advance the mark, and so to win.
    pub(super) async fn defer_to_others(&self, url: &str) {
        let until = lock(&self.deferring_until).get(url).copied();
        if let Some(until) = until.filter(|until| *until > Instant::now()) {
            tokio::time::sleep_until(until).await;
        }
    }

    /// Returns once the shard has confirmed a mark that was made after this call. If it ever lacks what it had
    /// stored until now, that will show.
    pub async fn advance(&self, url: &str, caller: Caller) -> Result<MarkRow, DirectoryError> {
        self.defer_to_others(&canonical(url)).await;
        let mut row = self.mark_at(&canonical(url)).await?;
        let (id, last_count) = (row.shard_id.clone(), row.next.count);
        while row.known.count <= last_count && row.standing.is_ours() && row.shard_id == id {
            if row.next == row.known {
                // The directory may have gone back meanwhile, and must not creep up to `last_count` one by one.
                let (id, now) = (id.clone(), self.store.clock.millis().max(last_count));
                self.store.change(move |conn| Ok(MarkRow::of(conn, &id)?.advancing(now).save(conn)?)).await?;
            }
            row = self.greet(url, caller).await?;
        }
        Ok(row)
    }

    async fn greeting(
        &self,
        url: &str,
        row: &MarkRow,
        caller: Caller,
        now: i64,
    ) -> Result<Greeting, DirectoryError> {
        let plain = Greeting { known: row.known, next: row.next, complete_before: 0, is_mended: false };
        let Some(started_at) = caller.started_at.filter(|_| row.standing.takes_calls()) else {
            return Ok(plain);
        };
        let url = url.to_owned();
        let oldest_call =
            self.store.read(move |conn| Ok(oldest_call(conn, &url)?)).await?.unwrap_or(i64::MAX);
        let is_mended = row.standing == Standing::Resending && oldest_call > row.since;
        if row.standing == Standing::Resending && !is_mended {
            return Ok(plain);
        }
        // Right after a start or an alarm, refusing the tokens of a lost stretch matters more than skew.
        let complete_before = (now - SKEW_MS).max(started_at).max(row.since).min(now).min(oldest_call);
        Ok(Greeting { complete_before, is_mended, ..plain })
    }

    /// Tells whether the row was still `before`.
    async fn replace(
        &self,
        url: &str,
        before: MarkRow,
        after: &MarkRow,
        now: i64,
    ) -> Result<bool, DirectoryError> {
        let (was, row) = (before.standing, after.clone());
        let replace = move |conn: &mut Connection| {
            if MarkRow::of(conn, &row.shard_id)? != before {
                return Ok(false);
            }
            if !row.standing.is_ours() {
                set_recovery_pending(conn, true)?;
            } else if row.standing == Standing::Recovering && was != Standing::Recovering {
                begin_recovery(conn, Standing::Recovering, now)?;
            }
            Ok(row.save(conn).map(|()| true)?)
        };
        let is_stored = self.store.change(replace).await?;
        if is_stored && after.standing != was {
            match after.standing.problem() {
                Some(_) if after.standing == Standing::Recovering => {
                    tracing::info!("{url} follows this directory again")
                }
                Some(problem) => tracing::warn!("{url} {problem}"),
                None => tracing::info!("{url} is in step with the directory again"),
            }
            self.shard_ids.read_all().await?;
        } else if is_stored {
            self.shard_ids.update(url, after);
        }
        Ok(is_stored)
    }
}

/// When the oldest call that waits for `url` was decided. A refused erasure may only be waiting for the commons.
fn oldest_call(conn: &mut Connection, url: &str) -> QueryResult<Option<i64>> {
    let waiting = outbox::table
        .filter(outbox::url.eq(url))
        .filter(outbox::step.ne(i32::from(Step::Erase)).or(outbox::refusals.eq(0)));
    eyrie_shared::on_backend!(conn, waiting.select(diesel::dsl::min(outbox::created_at)).get_result(conn))
}

/// The row after the shard's answer.
fn judge(
    row: MarkRow,
    greeting: &Greeting,
    answer: Answer,
    takeover: Takeover,
    is_own: bool,
    now: i64,
) -> MarkRow {
    let (standing, confirmed) = (row.standing, MarkRow { known: row.next, ..row.clone() });
    match answer {
        Answer::InStep { is_mending, expected, .. } => {
            let row = match standing {
                Standing::Unrecognised | Standing::Rival => {
                    confirmed.with_standing(Standing::Recovering, now)
                }
                Standing::Good if is_mending => confirmed.with_standing(Standing::Mending, now),
                Standing::Resending if greeting.is_mended => confirmed.with_standing(Standing::Good, now),
                _ => confirmed,
            };
            // A token shows that both have gone back together. All that is left to do is to pass its mark.
            if expected > row.known.count {
                return MarkRow { since: now.max(row.since), ..row }.advancing(now.max(expected));
            }
            row
        }
        Answer::Behind => {
            // It may have lost its seals too.
            let row = MarkRow { sealed_with: 0, roster: 0, ..confirmed };
            row.with_standing(standing.clamp(Standing::Mending, Standing::Recovering), now).advancing(now)
        }
        Answer::RunsAnother if standing == Standing::Rival => row,
        Answer::RunsAnother => row.with_standing(Standing::Rival, now),
        Answer::Unrecognised { mark, silent_ms, uptime_ms } => {
            let is_gone = silent_ms >= SILENCE_MS;
            let takes_over = match takeover {
                Takeover::Never => false,
                Takeover::Unattended => {
                    is_own || (is_gone && uptime_ms >= LEAST_UPTIME_MS && standing != Standing::Rival)
                }
                Takeover::Asked => is_own || is_gone,
                Takeover::Forced => true,
            };
            match standing {
                _ if takes_over => MarkRow { known: mark, next: mark, ..row }
                    .with_standing(Standing::Recovering, now)
                    .advancing(now),
                // The node has heard from the other since we first found it so.
                Standing::Unrecognised if silent_ms.saturating_add(RIVAL_MARGIN_MS) < now - row.since => {
                    row.with_standing(Standing::Rival, now)
                }
                Standing::Unrecognised | Standing::Rival => row,
                _ => row.with_standing(Standing::Unrecognised, now),
            }
        }
    }
}
