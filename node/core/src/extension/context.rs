//! What an extension's handlers and background work can do.

use std::ops::Deref;
use std::sync::{Arc, Mutex};

use eyrie_shared::db::{Connection, Database};
use eyrie_shared::gate::State;
use eyrie_shared::http::{self, Limits};
use eyrie_shared::{Clock, Tasks, Uid, lock};
use serde::Deserialize;

use crate::auth::User;
use crate::commons::Operation;
use crate::error::Error;
use crate::gate::{self, Select, removals};
use crate::stores::Stores;
use crate::user_data::copies::{self, Role};

const USERS_SWEPT_AT_ONCE: usize = 16;

/// A node's stores, clock and limits. It is the `State` of an extension's handlers, and cheap to clone.
///
/// The methods that take a [`User`] fail with 401 if that user's gate does not admit the request,
/// because the token was revoked or the user has moved. During the last steps of a move they wait for
/// up to `[limits] move_hold`, and then fail with 503. If a handler calls none of them, the node
/// checks the gate before it sends a successful reply.
///
/// A closure may run on another thread, and more than once, so it must touch only its connection.
#[derive(Clone)]
pub struct Context(Arc<Shared>);

type Work<T> = Box<dyn Fn(&mut Connection) -> Result<T, Error> + Send>;

struct Shared {
    stores: Arc<Stores>,
    limits: Limits,
    clock: Clock,
    tasks: Tasks,
}

impl Context {
    pub(super) fn new(stores: Arc<Stores>, limits: Limits, clock: Clock, tasks: Tasks) -> Self {
        Self(Arc::new(Shared { stores, limits, clock, tasks }))
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.0.limits
    }

    pub(super) fn stores(&self) -> &Stores {
        &self.0.stores
    }

    /// Gives `work` to `run`, and once more each time that it meets a fence which is then lifted.
    async fn pass_gate<'a, T, Run: Future<Output = Result<T, Error>>>(
        &'a self,
        user: &User,
        work: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
        run: impl Fn(&'a Database, Work<T>) -> Run,
    ) -> Result<T, Error> {
        // The mutex only lets a closure that is not `Sync` be shared. The attempts never overlap.
        let (shard, work) = (&self.stores().shard, Arc::new(Mutex::new(work)));
        let attempt = || {
            let work = Arc::clone(&work);
            run(shard, Box::new(move |conn| lock(&work)(conn)))
        };
        user.pass_gate(shard, &self.0.limits, attempt).await
    }

    async fn write_through_gate<'a, T, Run: Future<Output = Result<T, Error>>>(
        &'a self,
        user: &User,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
        run: impl Fn(&'a Database, Work<T>) -> Run,
    ) -> Result<T, Error> {
        let enter = user.entrance();
        let write = move |conn: &mut Connection| enter(conn).and_then(|()| change(conn));
        self.pass_gate(user, write, run).await.inspect(|_| user.note_saved_nonce())
    }

    /// Checks the user's gate, and that the request is no replay. Call it before you act for them outside the shard.
    pub async fn admit(&self, user: &User) -> Result<(), Error> {
        user.admit(&self.stores().shard, &self.0.limits).await
    }

    /// Tells for each of `users` whether their gate admits them now. It waits for no move. Use it to
    /// find the long requests that a move or a revocation must end.
    pub async fn admits(&self, users: &[User]) -> Result<Vec<bool>, Error> {
        let claims: Vec<_> = users.iter().map(User::claims).collect();
        self.stores().shard.snapshot(move |conn| gate::check_all(conn, &claims)).await
    }

    /// Resolves when the node begins to stop. A request that waits for something should answer then.
    pub async fn stopping(&self) {
        self.0.tasks.stopping().await
    }

    /// Runs one `SELECT` of the user's own rows. It shares a statement with the gate, which makes it
    /// the fastest way to read, above all with a [`Lookup`](crate::Lookup).
    ///
    /// The rows come in no particular order. Select at least one column that cannot be null.
    pub async fn select<Row: Send + 'static>(
        &self,
        user: &User,
        query: impl Select<Row>,
    ) -> Result<Vec<Row>, Error> {
        let claims = user.claims();
        let read = move |conn: &mut Connection| query.load_through_gate(conn, claims);
        self.pass_gate(user, read, |shard, read| shard.read(read)).await
    }

    /// Runs any number of queries for the user. They all see the shard at one moment, and cannot write.
    pub async fn read<T: Send + 'static>(
        &self,
        user: &User,
        queries: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let claims = user.claims();
        let read = move |conn: &mut Connection| gate::check(conn, claims).and_then(|()| queries(conn));
        self.pass_gate(user, read, |shard, read| shard.snapshot(read)).await
    }

    /// Changes the user's rows in one transaction with their gate, and returns once that is durable.
    /// An error undoes all of `change`.
    ///
    /// No other write for this user runs meanwhile, on any replica, and a move cannot miss this one.
    /// That holds for this user's rows only, so change nobody else's. Writes share their commits:
    /// keep `change` short, and open no transaction in it.
    pub async fn write<T: Send + 'static>(
        &self,
        user: &User,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.write_through_gate(user, change, |shard, write| shard.write(user.uid(), write)).await
    }

    /// Like [`Context::read`], for queries that may outlast `[database] timeout`. It opens a connection of
    /// its own, so bound how many run at once.
    pub async fn long_read<T: Send + 'static>(
        &self,
        user: &User,
        queries: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let claims = user.claims();
        let read = move |conn: &mut Connection| gate::check(conn, claims).and_then(|()| queries(conn));
        self.pass_gate(user, read, |shard, read| shard.long_snapshot(read)).await
    }

    /// Like [`Context::write`], for a change that must be atomic and may outlast `[database] timeout`. It
    /// shares no commit, and on SQLite every other write waits for it.
    pub async fn long_write<T: Send + 'static>(
        &self,
        user: &User,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.write_through_gate(user, change, |shard, write| shard.long_write(write)).await
    }

    /// Like [`Context::write`], and in the same transaction ends the tokens that the user's `device` has.
    pub async fn sign_out_device<T: Send + 'static>(
        &self,
        user: &User,
        device: &str,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (uid, device, now) = (user.id(), device.to_owned(), self.now());
        self.write(user, move |conn| {
            removals::add(conn, uid, &device, now)?;
            change(conn)
        })
        .await
    }

    /// Runs short, indexed queries across the shard's users, through no gate. They cannot write.
    pub async fn read_shard<T: Send + 'static>(
        &self,
        queries: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.stores().shard.read(queries).await
    }

    /// Like [`Context::read_shard`], for longer queries. They run on another thread, and see the shard at one moment.
    pub async fn scan_shard<T: Send + 'static>(
        &self,
        queries: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.stores().shard.snapshot(queries).await
    }

    #[doc(hidden)]
    pub async fn ask_commons<Op: Operation>(&self, operation: Op) -> Result<Op::Reply, Error> {
        self.stores().ask_commons(operation).await
    }

    /// Runs the jobs that wait for a [`Trigger`](crate::Trigger).
    #[doc(hidden)]
    pub fn wake_jobs(&self) {
        self.stores().wake_jobs();
    }

    /// Runs queries on the commons, the database that all nodes share. They see it at one moment.
    /// The node's settings must have `[commons]`.
    pub async fn read_commons<T: Send + 'static>(
        &self,
        queries: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.stores().commons_database().await?.snapshot(queries).await
    }

    /// Changes the commons in one transaction, and returns once that is durable.
    ///
    /// The commons has no gates, so call [`Context::admit`] first. Name the user for whom the change
    /// is made, if any: this process runs one user's changes in order. Other nodes commit meanwhile.
    pub async fn write_commons<T: Send + 'static>(
        &self,
        for_user: Option<Uid>,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.stores().commons_database().await?.write(for_user.map_or(0, Uid::get), change).await
    }

    /// Reads a body that must be a JSON object, within the node's `json_depth`. The error is a 400
    /// that names the fault.
    pub fn parse_json<'a, T: Deserialize<'a>>(&self, body: &'a [u8]) -> Result<T, Error> {
        Ok(http::parse_json(body, &self.0.limits)?)
    }

    /// The node's time, in Unix milliseconds.
    pub fn now(&self) -> i64 {
        self.0.clock.millis()
    }

    /// A number that changes whenever the node connects anew to write to its shard. After a failover that may be
    /// an older copy of it.
    pub fn shard_connections(&self) -> u64 {
        self.stores().shard.writer_connections()
    }

    /// Whether the shard served nobody at `time`, in Unix milliseconds. If a device heard from it then, it has gone
    /// back since. Only a `sync-1.5` node keeps the record that this takes.
    pub fn was_down_at(&self, time: i64) -> bool {
        self.stores().downtimes.iter().any(|downtime| downtime.contains(&time))
    }

    /// The shard's random id. It is the same on each replica, and after a change of address.
    pub fn shard_id(&self) -> &str {
        &self.stores().shard_id
    }
}

/// The [`Context`] of background work, which can also write to the shard without a gate.
/// No handler is given one.
#[derive(Clone)]
pub struct Background(pub(super) Context);

impl Background {
    /// Changes one user's rows, with no other write of theirs running. While they are being moved it
    /// changes nothing, and gives `None`.
    pub async fn write_user<T: Send + 'static>(
        &self,
        uid: Uid,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<Option<T>, Error> {
        let write = move |conn: &mut Connection| match gate::lock(conn, uid)? {
            Some(gate) if matches!(gate.state, State::Fenced | State::Missing) => Ok(None),
            _ if !gate::unfinished::among(conn, &[uid])?.is_empty() => Ok(None),
            _ if copies::find(conn, uid)?.is_some_and(|copy| copy.role != Role::Ended) => Ok(None),
            _ => change(conn).map(Some),
        };
        self.stores().shard.write(uid.get(), write).await
    }

    /// Clears up in short transactions, until `due` finds nobody. That gives some users who have something to
    /// clear up, apart from those that it is given. `step` does a little for one, and tells whether it got further.
    /// Users who are being moved are left for the next sweep.
    pub async fn sweep(
        &self,
        due: impl Fn(&mut Connection, &[Uid]) -> Result<Vec<Uid>, Error> + Clone + Send + 'static,
        step: impl Fn(&mut Connection, Uid) -> Result<bool, Error> + Clone + Send + 'static,
    ) -> Result<(), Error> {
        let mut skipped = Vec::new();
        loop {
            let (due, except) = (due.clone(), skipped.clone());
            let mut uids = self.scan_shard(move |conn| due(conn, &except)).await?;
            uids.sort();
            uids.dedup();
            if uids.is_empty() {
                return Ok(());
            }
            for some in uids.chunks(USERS_SWEPT_AT_ONCE) {
                let steps = some.iter().map(|&uid| {
                    let step = step.clone();
                    self.write_user(uid, move |conn| step(conn, uid))
                });
                let outcomes = some.iter().zip(futures_util::future::try_join_all(steps).await?);
                skipped.extend(outcomes.filter(|(_, outcome)| *outcome != Some(true)).map(|(uid, _)| *uid));
            }
        }
    }

    /// Changes the shard in one transaction, and returns once that is durable.
    ///
    /// Use it for tables that hold no user's rows, and to delete expired rows from tables that are not
    /// copied ahead. Any other change to a user's rows could be lost in a move.
    pub async fn write_shard<T: Send + 'static>(
        &self,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.stores().shard.write(0, change).await
    }
}

impl Deref for Background {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.0
    }
}
