//! What an extension adds to a node as it starts.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::routing::MethodRouter;
use eyrie_shared::db::Connection;
use eyrie_shared::http::Limits;
use eyrie_shared::insight::{Contents, Look};
use eyrie_shared::{Clock, Tasks, Uid};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde_json::Value;

use super::batch::Purpose;
use super::{Background, Batch, Context, Job, Trigger};
use crate::commons::Duties;
use crate::error::Error;
use crate::stores::Stores;
use crate::user_data::Notice;
use crate::user_data::export::Exporter;

/// Given to [`Extension::start`](crate::Extension::start).
pub struct Setup {
    pub(super) extension: &'static str,
    context: Context,
    added: Registrations,
}

/// Something that has happened to all of a user's rows, or to all of the shard's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A move has copied them to this shard, and the old shard still has them too. If a listener
    /// fails, the move is undone.
    Arrived(Uid),
    /// They were erased, in the commons too. If a listener fails, the caller is told to try again.
    Erased(Uid),
    /// An older copy of the shard has taken its place. This comes before [`Setup::after_restore`] runs. If a
    /// listener fails, it is told again.
    Restored,
}

/// All that was added to a [`Setup`].
#[derive(Default)]
pub(crate) struct Registrations {
    pub routes: Vec<(String, MethodRouter)>,
    pub documents: Vec<serde_json::Result<Value>>,
    pub jobs: Vec<Job>,
    pub shard_exporters: Vec<Exporter>,
    pub commons: Duties,
    pub move_preparers: Vec<Arc<UserChange>>,
    pub restorers: Vec<Arc<UserChange>>,
    pub notice_handlers: Vec<Box<NoticeHandler>>,
    pub gauges: Vec<Arc<Gauge>>,
    pub viewer: Option<Viewer>,
    pub listeners: Vec<Box<Listener>>,
}

type UserChange = dyn Fn(&mut Connection, Uid) -> Result<(), Error> + Send + Sync;
type NoticeHandler = dyn Fn(&mut Connection, Notice, &[Uid]) -> Result<(), Error> + Send + Sync;
type Gauge = dyn Fn(&mut Connection, Uid) -> Result<u64, Error> + Send + Sync;
type Viewer = fn(&mut Connection, &Look, i64) -> Result<Contents, Error>;
type Listener = dyn Fn(Event) -> BoxFuture<'static, Result<(), Error>> + Send + Sync;

impl Setup {
    /// The node's stores, for state of your own.
    pub fn context(&self) -> Context {
        self.context.clone()
    }

    /// Like [`Setup::context`], for listeners and tasks of your own. Keep it out of handlers.
    pub fn background(&self) -> Background {
        Background(self.context())
    }

    /// Serves `path`, such as `/inventory/{item}`, below each user's `api_endpoint`.
    ///
    /// A handler can take the [`User`](crate::User), and the [`Context`] as its `State`. The uid is
    /// the path's first parameter, so take yours as `Path<(Uid, String)>`, or by name in a struct.
    /// A path's first segment belongs to one extension.
    pub fn route(&mut self, path: &str, handlers: MethodRouter<Context>) {
        self.added.routes.push((path.to_owned(), handlers.with_state(self.context())));
    }

    /// Adds the `paths` and the `components` of an OpenAPI 3.1 document to the node's own.
    ///
    /// Write paths as for [`Setup::route`]; the node adds the uid and its own refusals. The properties
    /// of a schema named `Export` are added to those of the user's export.
    pub fn describe(&mut self, document: impl Serialize) {
        self.added.documents.push(serde_json::to_value(document));
    }

    /// Runs `job` until the node stops, with `pause` between two runs. A pause may be cut short by up to a
    /// second, so that jobs wake the node together. The log names the job as `what` when it starts to fail, and
    /// when it works again.
    ///
    /// Before it serves, the node waits up to a second for the first run. Each replica runs its own.
    pub fn repeat<Run>(
        &mut self,
        what: &str,
        pause: Duration,
        job: impl Fn(Background) -> Run + Send + Sync + 'static,
    ) where
        Run: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let background = self.background();
        self.added.jobs.push(Job::new(what, pause, None, move || job(background.clone())));
    }

    /// Like [`Setup::repeat`], and it leaves out the runs for which `trigger` gives no cause.
    #[doc(hidden)]
    pub fn repeat_after<Run>(
        &mut self,
        trigger: Trigger,
        what: &str,
        pause: Duration,
        job: impl Fn(Background) -> Run + Send + Sync + 'static,
    ) where
        Run: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let background = self.background();
        self.added.jobs.push(Job::new(what, pause, Some(trigger), move || job(background.clone())));
    }

    /// Lets concurrent writes of one kind share their statements, which is several times faster on
    /// a database server. Most writes do not need this.
    ///
    /// `apply` runs in one transaction with the gates of the users whom it is given, each user at
    /// most once. It gives an output for each input, in order. An input that it leaves alone gets `None`, and so
    /// do all if it fails with an error of its own. [`Batch::write`] then applies each of those by itself, and
    /// such a lone input must get an output or an error.
    #[expect(clippy::type_complexity, reason = "an alias would be one more name in the public interface")]
    pub fn batch<In: Send + 'static, Out: Send + 'static>(
        &mut self,
        apply: fn(&mut Connection, &[(Uid, &In)]) -> Result<Vec<Option<Out>>, Error>,
    ) -> Batch<In, Out> {
        Batch::start(self.context(), Purpose::Writing, apply)
    }

    /// Like [`Setup::batch`], for one kind of read. `apply` sees the shard at one moment, and cannot write.
    /// Reads share statements only while the node is busy.
    #[expect(clippy::type_complexity, reason = "an alias would be one more name in the public interface")]
    pub fn batch_reads<In: Send + 'static, Out: Send + 'static>(
        &mut self,
        apply: fn(&mut Connection, &[(Uid, &In)]) -> Result<Vec<Option<Out>>, Error>,
    ) -> Batch<In, Out> {
        Batch::start(self.context(), Purpose::Reading, apply)
    }

    /// Chooses how the user's rows look in their export. `export` gives an object, whose members are
    /// added to it.
    ///
    /// Without this, the export has a member of the extension's name, with the rows of each table.
    pub fn export<T: Serialize>(
        &mut self,
        export: impl Fn(&mut Connection, Uid) -> Result<T, Error> + Send + Sync + 'static,
    ) {
        self.added.shard_exporters.push(Exporter::new(self.extension, export));
    }

    /// Like [`Setup::export`], for data that may be too large for memory. `write` writes one JSON value, which
    /// becomes the member of this `name`.
    pub fn export_as_stream(
        &mut self,
        name: &'static str,
        write: impl Fn(&mut Connection, Uid, &mut dyn Write) -> Result<(), Error> + Send + Sync + 'static,
    ) {
        self.added.shard_exporters.push(Exporter::streaming(self.extension, name, write));
    }

    /// Like [`Setup::export`], for what the user has in the commons.
    pub fn export_from_commons<T: Serialize>(
        &mut self,
        export: impl Fn(&mut Connection, Uid) -> Result<T, Error> + Send + Sync + 'static,
    ) {
        self.added.commons.export(self.extension, export);
    }

    /// Deletes what the user has in the commons, when they are erased. It may run more than once,
    /// and on any node.
    pub fn erase_from_commons(
        &mut self,
        erase: impl Fn(&mut Connection, Uid) -> Result<(), Error> + Send + Sync + 'static,
    ) {
        self.added.commons.erase(erase);
    }

    /// Changes a user's rows just before a move copies them, in the transaction that stops serving them.
    /// Use it to hand over work that this shard still owes the user.
    ///
    /// It may run more than once, and the move may still be undone.
    pub fn before_move(
        &mut self,
        prepare: impl Fn(&mut Connection, Uid) -> Result<(), Error> + Send + Sync + 'static,
    ) {
        self.added.move_preparers.push(Arc::new(prepare));
    }

    /// Changes each user's rows once the node finds that an older copy of the shard has taken its place, and one
    /// user's when they have come from a backup. Use it to let their devices notice. They are not served meanwhile,
    /// and it may run more than once.
    pub fn after_restore(
        &mut self,
        change: impl Fn(&mut Connection, Uid) -> Result<(), Error> + Send + Sync + 'static,
    ) {
        self.added.restorers.push(Arc::new(change));
    }

    /// Changes some users' rows in the transaction in which their gates learn a [`Notice`]. Use it to
    /// take what others see of a blocked user out of view. One notice may come many times.
    pub fn on_notice(
        &mut self,
        change: impl Fn(&mut Connection, Notice, &[Uid]) -> Result<(), Error> + Send + Sync + 'static,
    ) {
        self.added.notice_handlers.push(Box::new(change));
    }

    /// Tells the operator how many bytes a user stores. It is asked for many users at once, so keep a
    /// total instead of adding rows up.
    pub fn measure(
        &mut self,
        bytes: impl Fn(&mut Connection, Uid) -> Result<u64, Error> + Send + Sync + 'static,
    ) {
        self.added.gauges.push(Arc::new(bytes));
    }

    /// Lets the operator see a user's records. `view` is also given the time.
    #[doc(hidden)]
    pub fn show_records(&mut self, view: Viewer) {
        self.added.viewer = Some(view);
    }

    /// Calls `listener` after each [`Event`], in the process that caused it. One event may come twice.
    pub fn listen<Run>(&mut self, listener: impl Fn(Event) -> Run + Send + Sync + 'static)
    where
        Run: Future<Output = Result<(), Error>> + Send + 'static,
    {
        self.added.listeners.push(Box::new(move |event| listener(event).boxed()));
    }
}

impl Registrations {
    /// Starts `extension`, and gives what it added.
    pub fn of(
        extension: &dyn super::Extension,
        stores: &Arc<Stores>,
        limits: Limits,
        clock: &Clock,
        tasks: &Tasks,
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let context = Context::new(Arc::clone(stores), limits, clock.clone(), tasks.clone());
        let mut setup = Setup { extension: extension.name(), context, added: Self::default() };
        extension.start(&mut setup).map(|()| setup.added)
    }
}
