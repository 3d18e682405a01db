//! Making the directory and the shards agree again after any of them has gone back.

mod learn;
mod mend;
mod repeat;
mod report;
mod reseal;
mod roster;
mod round;
mod scan;
mod watch;

pub use report::{RecoveryReport, ShardReport};
pub use round::RecoveryOptions;

use crate::gates::Gates;
use crate::nodes::Nodes;
use crate::store::DirectoryDb;

#[derive(Clone)]
pub struct Recovery {
    store: DirectoryDb,
    nodes: Nodes,
    gates: Gates,
}

impl Recovery {
    pub(crate) fn new(store: &DirectoryDb, nodes: &Nodes, gates: &Gates) -> Self {
        Self { store: store.clone(), nodes: nodes.clone(), gates: gates.clone() }
    }
}
