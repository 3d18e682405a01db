//! What the extensions need of a process that has the commons.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use indexmap::IndexMap;
use serde::Serialize;
use serde_json::value::RawValue;

use super::operation::{AnyOperation, Operation};
use crate::error::Error;

/// Members of a user's export. They stay text, so that numbers of any size come out as they went in.
pub(crate) type Members = IndexMap<String, Box<RawValue>>;

type Parse = fn(&[u8]) -> serde_json::Result<Box<dyn AnyOperation>>;
type ForUser<T> = Arc<dyn Fn(&mut Connection, Uid) -> Result<T, Error> + Send + Sync>;
type AtTime<T> = fn(&mut Connection, i64) -> Result<T, Error>;

#[derive(Clone, Default)]
pub struct Duties {
    pub(super) operations: HashMap<&'static str, Parse>,
    pub(super) signals: Vec<&'static str>,
    pub(super) sweeps: Vec<Sweep>,
    pub(super) exporters: Vec<ForUser<Members>>,
    pub(super) erasers: Vec<ForUser<()>>,
}

#[derive(Clone, Copy)]
pub(super) struct Sweep {
    pub what: &'static str,
    pub pause: Duration,
    pub is_due: AtTime<bool>,
    pub step: AtTime<()>,
}

impl Duties {
    /// Lets other nodes ask for it.
    pub fn serve<Op: Operation>(&mut self) -> &mut Self {
        self.operations.insert(Op::NAME, |body| Ok(Box::new(serde_json::from_slice::<Op>(body)?)));
        self
    }

    /// `select` gives one `BIGINT`. When that changes, each node runs the jobs that follow the commons.
    pub fn signal(&mut self, select: &'static str) -> &mut Self {
        self.signals.push(select);
        self
    }

    /// After each `pause`, runs `step` in short transactions for as long as it `is_due`. Both are given the time.
    pub fn sweep(
        &mut self,
        what: &'static str,
        pause: Duration,
        is_due: AtTime<bool>,
        step: AtTime<()>,
    ) -> &mut Self {
        self.sweeps.push(Sweep { what, pause, is_due, step });
        self
    }

    pub fn export<T: Serialize>(
        &mut self,
        extension: &'static str,
        export: impl Fn(&mut Connection, Uid) -> Result<T, Error> + Send + Sync + 'static,
    ) -> &mut Self {
        self.exporters.push(Arc::new(move |conn, uid| members_of(extension, &export(conn, uid)?)));
        self
    }

    pub fn erase(
        &mut self,
        erase: impl Fn(&mut Connection, Uid) -> Result<(), Error> + Send + Sync + 'static,
    ) -> &mut Self {
        self.erasers.push(Arc::new(erase));
        self
    }

    pub(crate) fn touch_users(&self) -> bool {
        !self.exporters.is_empty() || !self.erasers.is_empty()
    }

    pub(crate) fn add(&mut self, more: Self) {
        self.operations.extend(more.operations);
        self.signals.extend(more.signals);
        self.sweeps.extend(more.sweeps);
        self.exporters.extend(more.exporters);
        self.erasers.extend(more.erasers);
    }
}

pub(crate) fn members_of(extension: &str, export: &impl Serialize) -> Result<Members, Error> {
    serde_json::from_str(&serde_json::to_string(export).map_err(Error::internal)?)
        .map_err(|_| Error::internal(format!("the export of `{extension}` is no JSON object")))
}
