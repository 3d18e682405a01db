//! Exporting and erasing all that a user has in the commons.

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use serde::{Deserialize, Serialize};

use super::operation::not_yours;
use super::{Caller, Duties, Members, Operation};
use crate::error::Error;

#[derive(Serialize, Deserialize)]
pub(crate) struct Export {
    pub uid: Uid,
    /// Those of outside extensions, which only a node with `[commons]` can have.
    #[serde(skip)]
    pub more: Duties,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Erase {
    pub uid: Uid,
    /// Fails at its end, and so is rolled back.
    pub is_trial: bool,
    #[serde(skip)]
    pub more: Duties,
}

impl Operation for Export {
    const NAME: &'static str = "export";
    type Reply = Vec<Members>;

    fn user(&self) -> Option<Uid> {
        Some(self.uid)
    }

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<Self::Reply, Error> {
        caller
            .duties
            .exporters
            .iter()
            .chain(&self.more.exporters)
            .map(|export| export(commons, self.uid))
            .collect()
    }
}

impl Operation for Erase {
    const NAME: &'static str = "erase";
    const WRITES: bool = true;
    type Reply = ();

    fn concerns(&self) -> Vec<Uid> {
        vec![self.uid]
    }

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<(), Error> {
        if !caller.may_erase(self.uid) {
            return Err(not_yours(self.uid));
        }
        caller
            .duties
            .erasers
            .iter()
            .chain(&self.more.erasers)
            .try_for_each(|erase| erase(commons, self.uid))?;
        if self.is_trial { Err(Error::internal("rolled back")) } else { Ok(()) }
    }
}
