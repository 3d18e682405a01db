//! Serving a shard that also holds Mozilla's tables. A user is copied out of them at their first request,
//! and everyone else in the background from the first request on. Mozilla's tables are only read.
//!
//! Nobody is served before their copy is whole. An empty store would make each of their devices upload
//! all it has, and lose the rest.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use eyrie_node_core::{Background, Connection, Context, Error, Event, Setup, Uid, User};
use eyrie_records_engine::UserRecords;
use eyrie_shared::lock;

use super::import::{self, Step};
use super::imports::{EVERYONE, IN_PLACE, Import, RESTORED, has_own_writes};
use super::tables::{self, TheirStore};
use crate::time::Timestamp;

/// `eyrie sync import` waits longer than this, so that a running node has noticed it before it copies.
pub(super) const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_A_FAILURE: Duration = Duration::from_secs(10);
/// How long a request goes on copying. Proxies commonly give up after 30 or 60 s.
const PATIENCE: Duration = Duration::from_secs(25);
const USERS_IN_A_PAGE: i64 = 200;
const REMEMBERED_USERS: usize = 50_000;

pub struct Takeover {
    node: Context,
    /// Set by the first request. Until then the tables may belong to a server that is still running.
    is_wanted: AtomicBool,
    /// True until the shard is found to have none of Mozilla's tables.
    has_tables: AtomicBool,
    /// The background has been through all users in them.
    is_complete: AtomicBool,
    /// There are no such tables and no unfinished copy, so requests cost nothing more. While the tables
    /// exist, another replica may begin to copy a user anew.
    is_idle: AtomicBool,
    /// Users for whom Mozilla's tables were found to hold nothing new, each with the version that was copied.
    copied: Mutex<HashMap<Uid, i64>>,
}

impl Takeover {
    pub fn start(setup: &mut Setup) -> Arc<Self> {
        let takeover = Arc::new(Self {
            node: setup.context(),
            is_wanted: AtomicBool::new(false),
            has_tables: AtomicBool::new(true),
            is_complete: AtomicBool::new(false),
            is_idle: AtomicBool::new(false),
            copied: Mutex::default(),
        });
        let own = Arc::clone(&takeover);
        setup.repeat("copying from Mozilla's tables", PAUSE, move |node| Arc::clone(&own).go_on(node));
        let own = Arc::clone(&takeover);
        setup.before_move(move |conn, uid| own.refuse_unless_copied(conn, uid));
        let node = setup.background();
        setup.listen(move |event| note_restore(node.clone(), event));
        takeover
    }

    /// The middleware in front of each of the users' routes.
    pub async fn guard(
        State(takeover): State<Arc<Self>>,
        user: User,
        request: Request,
        next: Next,
    ) -> Result<Response, Error> {
        if takeover.is_idle() {
            return Ok(next.run(request).await);
        }
        if request.method().is_safe() {
            return takeover.read_whole(&user, request, next).await;
        }
        takeover.make_whole(&user).await?;
        Ok(next.run(request).await)
    }

    /// If not, another process may begin to copy a user anew at any moment. Each write must then check in
    /// its own transaction that none has.
    pub fn is_idle(&self) -> bool {
        self.is_idle.load(Relaxed)
    }

    pub fn refuse_during_copy(&self, conn: &mut Connection, uid: Uid) -> Result<(), Error> {
        if self.is_idle() || copied_version(conn, uid, false)?.is_some() {
            return Ok(());
        }
        Err(still_copying())
    }

    /// A reply is sent only if the user's copy was the same whole one before it and after it.
    async fn read_whole(&self, user: &User, request: Request, next: Next) -> Result<Response, Error> {
        let (uid, (head, _)) = (user.id(), request.into_parts());
        for _ in 0..2 {
            let remembered = lock(&self.copied).get(&uid).copied();
            let before = match remembered {
                Some(version) => version,
                None => self.make_whole(user).await?,
            };
            let response = next.clone().run(Request::from_parts(head.clone(), Body::empty())).await;
            if self.node.read_shard(move |conn| copied_version(conn, uid, false)).await? == Some(before) {
                return Ok(response);
            }
            lock(&self.copied).remove(&uid);
        }
        Err(still_copying())
    }

    /// Gives the version that was copied.
    async fn make_whole(&self, user: &User) -> Result<i64, Error> {
        self.is_wanted.store(true, Relaxed);
        let (uid, now, deadline) = (user.id(), self.node.now(), Instant::now() + PATIENCE);
        let mut looks = self.has_tables.load(Relaxed) && !lock(&self.copied).contains_key(&uid);
        while Instant::now() < deadline {
            if let Some(version) = self.node.read_shard(move |conn| copied_version(conn, uid, looks)).await? {
                self.remember(uid, version);
                return Ok(version);
            }
            looks = self.node.write(user, move |conn| copy_chunk(conn, uid, now)).await? == Step::Continue;
        }
        Err(still_copying())
    }

    fn remember(&self, uid: Uid, version: i64) {
        let mut copied = lock(&self.copied);
        if copied.len() >= REMEMBERED_USERS {
            copied.clear();
        }
        copied.insert(uid, version);
    }

    async fn go_on(self: Arc<Self>, node: Background) -> Result<(), Error> {
        let unfinished = node.read_shard(|conn| Ok(Import::unfinished(conn)?)).await?;
        if !self.is_complete.load(Relaxed) && !unfinished.contains(&EVERYONE) {
            if !node.read_shard(|conn| Ok(tables::exist(conn)?)).await? {
                self.has_tables.store(false, Relaxed);
                self.is_complete.store(true, Relaxed);
            } else if self.is_wanted.load(Relaxed) || !unfinished.is_empty() {
                let outcome = copy_everyone(&node).await;
                if outcome.is_err() {
                    tokio::time::sleep(PAUSE_AFTER_A_FAILURE).await;
                }
                self.is_complete.store(outcome?, Relaxed);
            }
        }
        self.is_idle.store(!self.has_tables.load(Relaxed) && unfinished.is_empty(), Relaxed);
        Ok(())
    }

    fn refuse_unless_copied(&self, conn: &mut Connection, uid: Uid) -> Result<(), Error> {
        if self.is_idle() {
            return Ok(());
        }
        // A move starts the copying as a request does, so that the next try can succeed.
        self.is_wanted.store(true, Relaxed);
        let import = Import::find(conn, uid)?;
        if copied_version(conn, uid, true)?.is_none()
            && !has_own_writes(&UserRecords::load(conn, uid)?, import.as_ref(), IN_PLACE)
        {
            let why = format!(
                "uid {uid} has not been copied from Mozilla's tables yet; try again later, or run `eyrie sync import`"
            );
            return Err(Error::new(StatusCode::CONFLICT, "cannot-move", why));
        }
        Ok(())
    }
}

/// How many users Mozilla's tables in a shard have, and how many of them have yet to be copied.
#[allow(missing_docs)]
pub struct TakeoverStatus {
    pub users: i64,
    pub waiting: i64,
}

impl TakeoverStatus {
    /// `None` if the shard has no such tables. It fails while an import keeps everyone out.
    pub fn of(shard: &mut Connection) -> Result<Option<Self>, Error> {
        let is_migrated = !shard.columns_of("eyrie_sync_imports")?.is_empty();
        if is_migrated {
            copied_version(shard, EVERYONE, false)?;
        }
        if !tables::exist(shard)? {
            return Ok(None);
        }
        let (users, mut waiting, mut after) =
            (tables::count_users(shard)?, HashSet::new(), is_migrated.then_some(EVERYONE));
        while let Some(start) = after {
            let due;
            (due, after) = next_due(shard, start)?;
            for uid in due {
                let import = Import::find(shard, uid)?;
                if !has_own_writes(&UserRecords::load(shard, uid)?, import.as_ref(), IN_PLACE)
                    && !import::has_left(shard, uid)?
                {
                    waiting.insert(uid);
                }
            }
        }
        Ok(Some(Self { users, waiting: if is_migrated { waiting.len() as i64 } else { users } }))
    }
}

/// Users who are only in Mozilla's tables would find an empty store in a copy of Eyrie's.
pub fn refuse_unfinished_takeover(shard: &mut Connection) -> Result<(), Error> {
    match TakeoverStatus::of(shard)?.map_or(0, |status| status.waiting) {
        0 => Ok(()),
        waiting => Err(Error::bad_request(format!(
            "{waiting} user(s) there are still only in Mozilla's tables; first run `eyrie sync import` on that database, with the settings that name it"
        ))),
    }
}

async fn note_restore(node: Background, event: Event) -> Result<(), Error> {
    if event != Event::Restored {
        return Ok(());
    }
    let their_version = Timestamp::from_millis(node.now()).0;
    let mark = Import { uid: RESTORED, their_version, own_version: Some(0), ..Import::default() };
    node.write_shard(move |conn| Ok(mark.save(conn)?)).await
}

/// The version of the user's store in Mozilla's tables that was copied, or 0 if they had none. It is `None` if they
/// must be copied first. Unless it `looks` into Mozilla's tables, only an unfinished copy counts.
fn copied_version(conn: &mut Connection, uid: Uid, looks: bool) -> Result<Option<i64>, Error> {
    let mut imports = Import::concerning(conn, uid)?;
    if imports.iter().any(|import| import.uid == EVERYONE) {
        return Err(unavailable("`eyrie sync import` has begun on this shard, and must be run to its end"));
    }
    let import = imports.pop();
    let is_due = import.as_ref().is_some_and(|import| !import.is_finished())
        || (looks
            && tables::exist(conn)?
            && import::is_due(import.as_ref(), TheirStore::load(conn, uid)?.times.version()));
    Ok((!is_due).then(|| import.map_or(0, |import| import.their_version)))
}

fn copy_chunk(conn: &mut Connection, uid: Uid, now: i64) -> Result<Step, Error> {
    let before = Import::find(conn, uid)?;
    let step = import::read_chunk(conn, IN_PLACE, uid, before, now)?
        .map_or(Ok(Step::Finished), |chunk| chunk.write(conn, now))?;
    if step == Step::Diverged {
        tracing::warn!(%uid, "this user has also written to Mozilla's server since they were last copied; those writes are not served");
    }
    Ok(step)
}

/// Tells whether nobody is left. One user's failure holds up no other.
async fn copy_everyone(node: &Background) -> Result<bool, Error> {
    let (mut after, mut failure, mut is_complete, mut count) = (Some(EVERYONE), None, true, 0);
    while let Some(start) = after {
        let due;
        (due, after) = node.read_shard(move |conn| next_due(conn, start)).await?;
        if due.contains(&EVERYONE) {
            return Ok(false);
        }
        for uid in due {
            count += 1;
            match copy_in_background(node, uid).await {
                Ok(is_copied) => is_complete &= is_copied,
                Err(error) => failure = Some(Error::internal(format!("uid {uid}: {error}"))),
            }
        }
    }
    if is_complete && failure.is_none() {
        tracing::info!(copied_now = count, "every user in Mozilla's tables has been copied");
    }
    failure.map_or(Ok(is_complete), Err)
}

/// Those of the next users who are due, and the last of them. Unfinished copies come first, since a
/// request that ran out of time has left them.
fn next_due(conn: &mut Connection, after: Uid) -> Result<(Vec<Uid>, Option<Uid>), Error> {
    let users = tables::users(conn, after, USERS_IN_A_PAGE)?;
    let (mut due, last) = (Import::unfinished(conn)?, users.last().map(|(uid, _)| *uid));
    let imports = Import::between(conn, after, last.unwrap_or(after))?;
    let is_due = |&(uid, version): &(Uid, i64)| {
        import::is_due(imports.iter().find(|import| import.uid == uid), version)
    };
    due.extend(users.into_iter().filter(is_due).map(|(uid, _)| uid));
    Ok((due, last))
}

/// `false` if the user is being moved.
async fn copy_in_background(node: &Background, uid: Uid) -> Result<bool, Error> {
    let now = node.now();
    loop {
        match node.write_user(uid, move |conn| copy_chunk(conn, uid, now)).await? {
            Some(Step::Continue) => {}
            step => return Ok(step.is_some()),
        }
    }
}

fn still_copying() -> Error {
    unavailable("this user is still being copied from Mozilla's tables")
}

fn unavailable(why: &'static str) -> Error {
    Error::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", why)
}
