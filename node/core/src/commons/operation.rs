//! One piece of work on the commons, and whom its caller may touch with it.

use std::collections::HashMap;
use std::sync::Arc;

use eyrie_shared::Uid;
use eyrie_shared::commons::Tie;
use eyrie_shared::db::Connection;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Duties;
use crate::error::Error;

/// It may come from a stolen node, so [`Operation::run`] must trust none of its fields.
pub trait Operation: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Its name in the internal protocol.
    const NAME: &'static str;
    const WRITES: bool = false;
    type Reply: Serialize + DeserializeOwned + Send + 'static;

    /// The user for whom it is done. It runs only if they live on the caller.
    fn user(&self) -> Option<Uid> {
        None
    }

    /// The other users whom it asks the [`Caller`] about.
    fn concerns(&self) -> Vec<Uid> {
        Vec::new()
    }

    /// Runs in one transaction, perhaps more than once.
    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<Self::Reply, Error>;
}

/// The node that asks for an operation.
pub struct Caller {
    pub shard: String,
    /// Unix milliseconds.
    pub now: i64,
    /// `None` for a node that has the database itself.
    pub(super) ties: Option<HashMap<Uid, Tie>>,
    pub(super) duties: Arc<Duties>,
}

impl Caller {
    pub fn is_trusted(&self) -> bool {
        self.ties.is_none()
    }

    /// Whether it may write in this user's name.
    pub fn has(&self, uid: Uid) -> bool {
        self.allows(uid, |tie| tie == Some(Tie::Own))
    }

    pub fn may_erase(&self, uid: Uid) -> bool {
        self.allows(uid, |tie| matches!(tie, Some(Tie::Own | Tie::Deleted)))
    }

    /// Whether it may take back what its shard has published of this user.
    pub fn may_withdraw(&self, uid: Uid) -> bool {
        self.allows(uid, |tie| tie != Some(Tie::Sibling))
    }

    fn allows(&self, uid: Uid, rule: impl Fn(Option<Tie>) -> bool) -> bool {
        self.ties.as_ref().is_none_or(|ties| rule(ties.get(&uid).copied()))
    }
}

/// An honest node meets this only just after a move, so its client is told to try again.
pub(super) fn not_yours(uid: Uid) -> Error {
    eyrie_shared::db::DbError::Unavailable(format!("uid {uid} does not live on the node that asked for them"))
        .into()
}

/// An [`Operation`] with its types erased.
pub(super) trait AnyOperation: Send + Sync {
    fn writes(&self) -> bool;
    fn user(&self) -> Option<Uid>;
    fn concerns(&self) -> Vec<Uid>;
    fn run(
        &self,
        commons: &mut Connection,
        caller: &Caller,
    ) -> Result<Box<serde_json::value::RawValue>, Error>;
}

impl<Op: Operation> AnyOperation for Op {
    fn writes(&self) -> bool {
        Op::WRITES
    }

    fn user(&self) -> Option<Uid> {
        Operation::user(self)
    }

    fn concerns(&self) -> Vec<Uid> {
        Operation::concerns(self)
    }

    fn run(
        &self,
        commons: &mut Connection,
        caller: &Caller,
    ) -> Result<Box<serde_json::value::RawValue>, Error> {
        serde_json::value::to_raw_value(&Operation::run(self, commons, caller)?).map_err(Error::internal)
    }
}
