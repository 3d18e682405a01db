//! Writes, or reads, of many users that share their statements.

use std::collections::HashSet;
use std::time::Instant;

use eyrie_shared::Uid;
use eyrie_shared::db::{Batcher, Connection, DbError, StoreError};

use super::Context;
use crate::auth::{Nonce, User};
use crate::error::Error;
use crate::gate::{self, GateClaims};

/// One batch can run its statements while another waits for the disk.
const LANES: i64 = 2;

/// Sharing takes a few more round trips, so reads run by themselves until this many are under way.
const READS_BEFORE_SHARING: usize = 3;

/// A faster way for one very frequent write or read, made by [`Setup::batch`](crate::Setup::batch) or
/// [`Setup::batch_reads`](crate::Setup::batch_reads).
pub struct Batch<In, Out> {
    batcher: Option<Batcher<Request<In>, Option<Out>>>,
    node: Context,
    purpose: Purpose,
    apply: Apply<In, Out>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Reading,
    Writing,
}

pub(super) type Apply<In, Out> = fn(&mut Connection, &[(Uid, &In)]) -> Result<Vec<Option<Out>>, Error>;

struct Request<In> {
    claims: GateClaims,
    nonce: Option<Nonce>,
    input: In,
    /// After this the caller has been told 503, and may have saved something newer.
    deadline: Instant,
}

impl<In: Send + 'static, Out: Send + 'static> Batch<In, Out> {
    pub(super) fn start(node: Context, purpose: Purpose, apply: Apply<In, Out>) -> Self {
        let lanes = if purpose == Purpose::Writing { LANES } else { 1 };
        let batcher = Batcher::start(
            &node.stores().shard,
            lanes,
            move |shard, lane, requests: Vec<Request<In>>| async move {
                let count = requests.len();
                let work = move |conn: &mut Connection| run(conn, purpose, &requests, apply);
                let outcome = match purpose {
                    Purpose::Reading => shard.snapshot(work).await,
                    Purpose::Writing => shard.write(lane, work).await,
                };
                outcome.or_else(|error| {
                    error.as_db().cloned().map_or_else(|| Ok::<_, DbError>(nothing(count)), Err)
                })
            },
        );
        Self { batcher, node, purpose, apply }
    }

    /// Makes a write, and gives its output once that is durable. If it cannot share a batch, it is a batch of
    /// one, so the function is the write's only code. That must then give an output for each input.
    pub async fn write(&self, user: &User, input: In) -> Result<Out, Error>
    where
        In: Clone,
    {
        if self.batcher.is_some()
            && let Some(output) = self.submit(user, input.clone()).await?
        {
            return Ok(output);
        }
        self.write_alone(user, input).await
    }

    /// Like [`Batch::write`], for an input that is too large to share a transaction, or is likely to fail.
    pub async fn write_alone(&self, user: &User, input: In) -> Result<Out, Error> {
        let (uid, apply) = (user.id(), self.apply);
        let alone = move |conn: &mut Connection| {
            apply(conn, &[(uid, &input)])?
                .pop()
                .flatten()
                .ok_or_else(|| Error::internal("a batch of one gave no output"))
        };
        self.node.write(user, alone).await
    }

    /// Gives the output, once any write is durable. `None` means that nothing was done: go on with
    /// [`Context::write`](crate::Context::write) or a read, which also give the gate's reason if it refuses.
    ///
    /// On SQLite, which has no round trips to save, it is always `None`.
    pub async fn submit(&self, user: &User, input: In) -> Result<Option<Out>, Error> {
        let Some(batcher) = self.batcher.as_ref().filter(|batcher| self.pays_off(batcher.under_way())) else {
            return Ok(None);
        };
        let nonce = user.unsaved_nonce().filter(|_| self.purpose == Purpose::Writing);
        let request = Request { claims: user.claims(), nonce, input, deadline: batcher.deadline() };
        let Some(output) = Box::pin(batcher.submit(request)).await? else { return Ok(None) };
        if nonce.is_some() {
            user.note_saved_nonce();
        }
        user.note_admission(Ok(Some(output)))
    }

    /// On SQLite there is a batcher only for tests, which want it used.
    fn pays_off(&self, sharing: usize) -> bool {
        self.purpose == Purpose::Writing
            || self.node.stores().shard.url().dialect().is_embedded()
            || self.node.stores().shard.pool_load().0 + sharing >= READS_BEFORE_SHARING
    }
}

fn run<In, Out>(
    conn: &mut Connection,
    purpose: Purpose,
    requests: &[Request<In>],
    apply: Apply<In, Out>,
) -> Result<Vec<Option<Out>>, Error> {
    // A user's second request in one batch is left for the ordinary path.
    let mut seen = HashSet::new();
    let firsts: Vec<usize> =
        (0..requests.len()).filter(|&index| seen.insert(requests[index].claims.uid)).collect();
    let claims: Vec<GateClaims> = firsts.iter().map(|&index| requests[index].claims).collect();
    let admitted = firsts.into_iter().zip(match purpose {
        Purpose::Reading => gate::check_all(conn, &claims)?,
        Purpose::Writing => gate::enter_all(conn, &claims)?,
    });
    // Read after the gates are locked, since that may have taken long.
    let now = Instant::now();
    let taken: Vec<usize> = admitted
        .filter(|&(index, admitted)| admitted && now < requests[index].deadline)
        .map(|(index, _)| index)
        .collect();

    let mut outputs = nothing(requests.len());
    if !taken.is_empty() {
        let inputs: Vec<_> =
            taken.iter().map(|&index| (requests[index].claims.uid, &requests[index].input)).collect();
        let applied = apply(conn, &inputs)?;
        if applied.len() != taken.len() {
            return Err(DbError::unexpected("a batch did not give one output for each input").into());
        }
        taken.into_iter().zip(applied).for_each(|(index, output)| outputs[index] = output);
    }
    let done = requests.iter().zip(&outputs).filter(|(_, output)| output.is_some());
    Nonce::save_all(conn, &done.filter_map(|(request, _)| request.nonce).collect::<Vec<_>>())?;
    Ok(outputs)
}

fn nothing<Out>(count: usize) -> Vec<Option<Out>> {
    std::iter::repeat_with(|| None).take(count).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use diesel::connection::SimpleConnection;
    use eyrie_shared::db::{Database, DatabaseUrl};

    use super::*;

    /// Runs a batch of `(uid, seconds left)`, on a shard where uid 1 has a gate. Tells who was written.
    async fn run_after(sql: &str, users: &[(i64, u64)]) -> Result<Vec<Option<()>>, Error> {
        let folder = tempfile::tempdir().unwrap();
        let url = DatabaseUrl::Sqlite(folder.path().join("shard.db"));
        eyrie_migrations::StoreKind::Shard
            .migrate(&Database::new(url.clone(), Default::default()))
            .await
            .unwrap();
        let mut conn = Connection::open(&url).unwrap();
        conn.batch_execute(&format!("INSERT INTO gates VALUES (1, 0, 0, 0, 0, 0, 0, 0, 0, FALSE); {sql}"))
            .unwrap();
        let request = |&(uid, seconds): &(i64, u64)| Request {
            claims: GateClaims { uid: Uid::new(uid), issued_at: 1, ..GateClaims::default() },
            nonce: None,
            input: (),
            deadline: Instant::now() + Duration::from_secs(seconds),
        };
        run(&mut conn, Purpose::Writing, &users.iter().map(request).collect::<Vec<_>>(), |_, inputs| {
            Ok(vec![Some(()); inputs.len()])
        })
    }

    #[tokio::test]
    async fn a_request_whose_caller_has_been_told_503_is_not_written() {
        assert_eq!(run_after("", &[(1, 0), (2, 3600)]).await.unwrap(), [None, Some(())]);
    }

    #[tokio::test]
    async fn a_gate_that_appears_after_the_others_were_locked_undoes_the_batch() {
        // The second update of gate 1 is the one that locks all; gate 2 appears just after it.
        let intruder = "CREATE TRIGGER intruder AFTER UPDATE ON gates WHEN new.writes = 2 \
            BEGIN INSERT INTO gates VALUES (2, 0, 0, 0, 0, 0, 0, 0, 0, FALSE); END";
        let error = run_after(intruder, &[(1, 3600), (2, 3600)]).await.unwrap_err();
        assert!(matches!(error.as_db(), Some(DbError::Conflict(_))), "{error}");
    }
}
