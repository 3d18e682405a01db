//! Moves whose source is a backup: onto another node for the users of a dead one, or onto a user's own.

use std::slice;
use std::sync::Arc;

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, put_backs};
use eyrie_shared::Uid;
use eyrie_shared::copy::{self, CopyCall, Received, Sent, Started};
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{Handout, State, Step};
use futures_util::{StreamExt, stream};
use serde_json::value::RawValue;

use super::at_once::{Copied, expect_step};
use super::bookkeeping::{self, Route, gate_calls};
use super::mover::{Mover, Outcome};
use super::{Move, Moves, Progress, Unfinished};
use crate::error::DirectoryError;
use crate::nodes::client::{GATE_PATIENCE, until_dropped};
use crate::users::{Account, UserRow};

/// Of one group. Each holds a page in memory.
const USERS_AT_ONCE: usize = 8;

/// Users' rows in a backup. It answers as an old shard does, and may block.
pub trait SavedUsers: std::fmt::Debug + Send + Sync {
    /// `is_lost` says that what the user wrote since is lost, and not given up.
    fn start(&self, uid: Uid, is_lost: bool) -> Result<Started, String>;
    fn read(&self, uid: Uid, position: &RawValue) -> Result<Sent, String>;
}

impl Moves {
    /// Replaces a user's data with that in a backup, on their own node.
    ///
    /// `keep` is given that node's URL once the user is fenced, and must save what they have. It is not called if
    /// their data is missing.
    pub async fn restore_user<Keeping: Future<Output = Result<(), String>>>(
        &self,
        uid: Uid,
        saved: &Arc<dyn SavedUsers>,
        keep: impl FnOnce(String) -> Keeping,
        progress: &Progress,
    ) -> Result<(), DirectoryError> {
        progress.expect(1);
        if let Some(earlier) = self.unfinished_of(uid).await? {
            self.see_through(&earlier.begun, None, progress).await?;
        }
        let now = self.store.clock.millis();
        let route = self.store.change(move |conn| route_in_place(conn, uid, now)).await?;
        let cure = format!(
            "if that node is lost, `eyrie nodes drain {} --from-backup latest` brings its users back",
            route.to
        );
        self.nodes
            .shard_status(&route.to)
            .await
            .map_err(|error| DirectoryError::Stuck(format!("{error}; {cure}")))?;

        let (mover, mut outcome) = (Mover::new(self, None, progress), Outcome::default());
        let begun = mover.begin(vec![uid], route, true).await?.pop().ok_or_else(|| overtaken(uid))?;
        let work = async {
            let copy = mover.replace_in_place(&begun, saved, keep).await;
            mover.end(slice::from_ref(&begun), copy, &mut outcome).await
        };
        mover.lease.hold(&self.store, work).await?;
        if outcome.moved == 0 {
            return Err(outcome.errors.pop().unwrap_or_else(|| overtaken(uid)));
        }
        self.gates.deliver_to(vec![uid], Some(&begun.to_url)).await.into_iter().next().map_or(Ok(()), Err)
    }
}

impl Mover<'_> {
    /// Like [`Mover::finish`], for users whose old node is lost.
    pub async fn finish_from_backup(
        &self,
        begun: &[Move],
        saved: &Arc<dyn SavedUsers>,
    ) -> Result<Outcome, DirectoryError> {
        let work = async {
            let loads: Vec<_> = begun.iter().map(|begun| self.load(begun, saved, true)).collect();
            let loads: Vec<_> = stream::iter(loads).buffered(USERS_AT_ONCE).collect().await;
            let (mut outcome, mut loaded) = (Outcome::default(), Vec::new());
            for (begun, load) in begun.iter().zip(loads) {
                match load {
                    Ok(()) => loaded.push(begun.clone()),
                    Err(error) => self.end(slice::from_ref(begun), Err(error), &mut outcome).await?,
                }
            }
            if !loaded.is_empty() {
                self.end(&loaded, Ok(Copied::default()), &mut outcome).await?;
            }
            Ok(outcome)
        };
        self.lease.hold(&self.moves.store, work).await
    }

    async fn replace_in_place<Keeping: Future<Output = Result<(), String>>>(
        &self,
        begun: &Move,
        saved: &Arc<dyn SavedUsers>,
        keep: impl FnOnce(String) -> Keeping,
    ) -> Result<Copied, DirectoryError> {
        let (client, home) = (&self.moves.nodes.client, &begun.to_url);
        let fence = [Move { number: begun.number - 1, ..begun.clone() }];
        let accounts = self.accounts_of(&fence).await?;
        let gates = client.gate_all(home, &gate_calls(&accounts, Step::None), Handout::Nothing).await?;
        let is_missing = gates.iter().any(|reply| reply.gate.state == State::Missing);
        if !is_missing {
            let calls = gate_calls(&accounts, Step::Fence);
            expect_step(
                &fence,
                &until_dropped(|| client.gate_all(home, &calls, Handout::Nothing)).await?,
                Step::Fence,
            )?;
            keep(home.clone()).await.map_err(DirectoryError::NotSaved)?;
        }
        let (own, holder) = (begun.clone(), self.lease.holder);
        let is_lost =
            self.moves.store.change(move |conn| await_arrival(conn, &own, holder, is_missing)).await?;
        self.load(begun, saved, is_lost).await.map(|()| Copied::default())
    }

    /// Copies one user from the backup to their new shard.
    async fn load(
        &self,
        begun: &Move,
        saved: &Arc<dyn SavedUsers>,
        is_lost: bool,
    ) -> Result<(), DirectoryError> {
        let uid = begun.uid;
        let started = ask(saved, move |saved| saved.start(uid, is_lost)).await?;
        self.progress.note_copy(uid, 0, started.bytes);
        let mut received = self.send(begun, copy::PREPARE_PATH, &started.position).await?;
        while let Some(position) = received.position {
            let sent = ask(saved, move |saved| saved.read(uid, &position)).await?;
            self.moves.throttle.pay_for(sent.bytes, self.lease.rate).await;
            received = self.send(begun, copy::WRITE_PATH, &sent.page).await?;
            self.progress.note_copy(uid, received.bytes, started.bytes);
        }
        Ok(())
    }

    async fn send(&self, begun: &Move, path: &str, content: &RawValue) -> Result<Received, DirectoryError> {
        let call = CopyCall { uid: begun.uid, move_number: begun.number, content };
        until_dropped(|| self.moves.nodes.client.post(&begun.to_url, path, &call, GATE_PATIENCE)).await
    }
}

async fn ask<T: Send + 'static>(
    saved: &Arc<dyn SavedUsers>,
    question: impl FnOnce(&dyn SavedUsers) -> Result<T, String> + Send + 'static,
) -> Result<T, DirectoryError> {
    let saved = Arc::clone(saved);
    let answer = tokio::task::spawn_blocking(move || question(&*saved)).await;
    answer.unwrap_or_else(|panic| Err(panic.to_string())).map_err(DirectoryError::NotSaved)
}

fn route_in_place(conn: &mut Connection, uid: Uid, now: i64) -> Result<Route, DirectoryError> {
    let record = UserRow::by_uid(conn, uid)?;
    if let Some(url) = record.node_url.as_ref().filter(|_| !record.has_gate()) {
        return Err(DirectoryError::Conflict(format!(
            "uid {uid} is on {url}, which is of the kind `mozilla`; if Eyrie runs there, say so with `eyrie nodes set {url} --kind eyrie`"
        )));
    }
    bookkeeping::obstacle(&record).map_or(Ok(()), |why| Err(DirectoryError::Conflict(why)))?;
    let (service, Account { home, .. }) = (record.own_service(), record.settle(conn, now)?);
    let home = home.ok_or_else(|| DirectoryError::Conflict(format!("uid {uid} has no node")))?;
    Ok(Route { service, from: home.clone(), to: home, job: 0 })
}

/// From here on the user's old rows may be gone. If the move is undone, their gate must not open on a part of the new ones.
/// Tells whether their later writes are lost, and not given up.
fn await_arrival(
    conn: &mut Connection,
    begun: &Move,
    holder: i64,
    is_missing: bool,
) -> Result<bool, DirectoryError> {
    if !Unfinished::of(conn, &[begun.uid])?
        .iter()
        .any(|found| found.holder == holder && found.begun == *begun)
    {
        return Err(overtaken(begun.uid));
    }
    let (account, put_back) = (accounts::table.find(begun.uid), put_backs::table.find(begun.uid));
    let earlier: Option<i64> = put_back.select(put_backs::number).get_result(conn).optional()?;
    let is_lost = is_missing && earlier != Some(account.select(accounts::arrival).get_result(conn)?);
    diesel::update(account).set(accounts::arrival.eq(begun.number)).execute(conn)?;
    diesel::delete(put_back).execute(conn)?;
    if !is_lost {
        let row = (put_backs::uid.eq(begun.uid), put_backs::number.eq(begun.number));
        diesel::insert_into(put_backs::table).values(row).execute(conn)?;
    }
    Ok(is_lost)
}

fn overtaken(uid: Uid) -> DirectoryError {
    DirectoryError::Conflict(format!(
        "uid {uid} was moved or deleted meanwhile, or the restore was called off"
    ))
}
