//! Moving one user to a node that the operator names.

use eyrie_shared::db::Connection;
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::{BaseUrl, Uid};

use super::bookkeeping::{self, Route};
use super::job::Job;
use super::mover::Mover;
use super::{Move, Moves, Progress, Rate, Source, Unfinished};
use crate::error::DirectoryError;
use crate::gates::Delivery;
use crate::nodes::canonical;
use crate::users::UserRow;

/// How often a move is tried again because another process was moving the same user.
const MAX_TURNS: usize = 8;

impl Moves {
    /// Returns once the user is served at `to`. It succeeds if they are there already.
    pub async fn move_user(
        &self,
        uid: Uid,
        to: &BaseUrl,
        abandon_data: bool,
        rate: Rate,
        progress: &Progress,
    ) -> Result<Delivery, DirectoryError> {
        progress.expect(1);
        let mut own_move = None;
        for _ in 0..MAX_TURNS {
            match self.unfinished_of(uid).await? {
                // Naming the node that the user still lives on calls a long copy off.
                Some(copy) if copy.bytes_total.is_some() && copy.begun.from_url == to.as_str() => {
                    self.undo(uid, Some(copy.begun.number)).await.map(drop)?
                }
                // The earlier move ends either way. If it fails and the cause lasts, our own will report it.
                Some(earlier) => self.see_through(&earlier.begun, rate, progress).await?,
                None => {}
            }
            let (now, target) = (self.store.clock.millis(), to.to_string());
            let (route, last_move) =
                self.store.change(move |conn| route_of(conn, uid, &target, abandon_data, now)).await?;
            if route.from != route.to {
                if own_move == Some(last_move) {
                    return Err(DirectoryError::Conflict(format!(
                        "the move of uid {uid} was called off, or undone by the process that took it over"
                    )));
                }
                if abandon_data {
                    self.nodes.shard_status(&route.to).await?;
                } else {
                    self.check_two_shards(&route).await?;
                }
                let mut outcome = Mover::new(self, rate, progress)
                    .take_route(vec![uid], route, &Source::unless_abandoned(abandon_data))
                    .await?;
                outcome.errors.pop().map_or(Ok(()), Err)?;
                if outcome.moved == 0 {
                    own_move = outcome.begun.pop().map(|begun| begun.number);
                    continue;
                }
            }
            // Until its gate has opened, the new node turns the user away.
            self.gates
                .deliver_to(vec![uid], Some(to.as_str()))
                .await
                .into_iter()
                .next()
                .map_or(Ok(()), Err)?;
            return Ok(self.gates.delivery(uid).await);
        }
        Err(DirectoryError::Conflict(format!("others keep moving uid {uid}; try again when they are done")))
    }

    /// Fails if the move would give up data that is not lost, or overwrite data that the user left at `to`.
    pub async fn check_harmless(
        &self,
        uid: Uid,
        to: &BaseUrl,
        abandon_data: bool,
    ) -> Result<(), DirectoryError> {
        let target = to.to_string();
        let look = move |conn: &mut Connection| {
            let is_missing = crate::gates::is_data_missing(conn, uid)?;
            Ok((
                UserRow::by_uid(conn, uid)?.node_url,
                is_missing,
                bookkeeping::with_data_left_at(conn, &[uid], &target)?,
            ))
        };
        match self.store.read(look).await? {
            (Some(home), false, _) if abandon_data && canonical(&home) != to.as_str() => {
                self.nodes.check_lost(&home).await
            }
            (.., left) if !abandon_data && !left.is_empty() => {
                Err(bookkeeping::would_overwrite(uid, to.as_str()))
            }
            _ => Ok(()),
        }
    }

    /// Undoes the user's unfinished move. With a `number`, it leaves any later move alone.
    pub async fn cancel(&self, uid: Uid, number: Option<i64>) -> Result<Delivery, DirectoryError> {
        if self
            .unfinished_of(uid)
            .await?
            .is_some_and(|Unfinished { begun, .. }| begun.from_url == begun.to_url)
        {
            return Err(DirectoryError::Conflict(format!(
                "uid {uid} is being restored, and would be left without data; let that end, and then undo it"
            )));
        }
        if self.undo(uid, number).await?.is_none() {
            self.store.read(move |conn| UserRow::by_uid(conn, uid)).await?;
            return Err(DirectoryError::Conflict(format!(
                "the move of uid {uid} has ended already, or never began"
            )));
        }
        self.gates.deliver_to(vec![uid], None).await;
        Ok(self.gates.delivery(uid).await)
    }

    /// The status of a node that users are to be copied from.
    pub(super) async fn source_status(&self, url: &str) -> Result<NodeStatus, DirectoryError> {
        let cure = "if that node is lost for good, `eyrie nodes drain --from-backup` brings its users back, \
            or move them without their data (`--abandon-data`)";
        self.nodes.shard_status(url).await.map_err(|error| DirectoryError::Stuck(format!("{error}; {cure}")))
    }

    async fn check_two_shards(&self, Route { from, to, .. }: &Route) -> Result<(), DirectoryError> {
        let (source, target) = tokio::try_join!(self.source_status(from), self.nodes.shard_status(to))?;
        if source.shard_id == target.shard_id {
            return Err(DirectoryError::Conflict(format!("{from} and {to} serve the same shard")));
        }
        Ok(())
    }

    /// Gives the move that it has undone, whoever held its lease.
    async fn undo(&self, uid: Uid, number: Option<i64>) -> Result<Option<Move>, DirectoryError> {
        let now = self.store.clock.millis();
        let undo = move |conn: &mut Connection| {
            let is_meant = |found: &Unfinished| number.is_none_or(|number| number == found.begun.number);
            let Some(Unfinished { begun, holder, .. }) = Unfinished::of(conn, &[uid])?.pop().filter(is_meant)
            else {
                return Ok(None);
            };
            bookkeeping::end(conn, std::slice::from_ref(&begun), holder, false, now)?;
            if let Some(mut job) = Job::find(conn, begun.job)? {
                job.spared.push(uid);
                job.save(conn)?;
            }
            Ok(Some(begun))
        };
        self.store.change(undo).await
    }
}

/// Also gives the number of the user's latest move.
fn route_of(
    conn: &mut Connection,
    uid: Uid,
    to: &str,
    abandon_data: bool,
    now: i64,
) -> Result<(Route, i64), DirectoryError> {
    let record = UserRow::by_uid(conn, uid)?;
    bookkeeping::obstacle(&record).map_or(Ok(()), |why| Err(DirectoryError::Conflict(why)))?;
    let service = record.own_service();
    bookkeeping::own_node(conn, service, to)?;
    let mut account = record.settle(conn, now)?;
    // Naming their own node gives up data that is missing there.
    if abandon_data && account.home.as_deref() == Some(to) && crate::gates::is_data_missing(conn, uid)? {
        account.relocate(conn, to.to_owned(), now)?;
    }
    Ok((
        Route { service, from: account.home.unwrap_or_default(), to: to.to_owned(), job: 0 },
        account.move_number,
    ))
}
