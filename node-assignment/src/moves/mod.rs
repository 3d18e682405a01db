//! Moving users between nodes, with their data and their uid.
//!
//! Every step can be repeated, and one compare-and-set decides the outcome: the move either "flips" (the
//! directory now names the new node) or is undone. A lease keeps all but one mover away from a move. It
//! only saves work: a mover that has lost its lease can do no harm with the calls that it still makes.

mod at_once;
mod bookkeeping;
mod bulk;
mod from_backup;
mod job;
mod jobs;
mod lease;
mod mover;
mod one_user;
mod pages;
mod plan;
mod progress;
mod takeover;
mod throttle;

use std::num::NonZeroU64;
use std::sync::Arc;

use tokio::sync::Semaphore;

pub use bookkeeping::Move;
pub use bulk::{DEFAULT_CONCURRENCY, Goal};
pub use from_backup::SavedUsers;
pub use job::{JobInfo, JobState};
pub use jobs::Runner;
pub use lease::Unfinished;
pub use plan::{Plan, Transfer};
pub use progress::{Progress, ProgressReport};
use throttle::Throttle;

use crate::gates::Gates;
use crate::nodes::Nodes;
use crate::store::DirectoryDb;

/// More would share the same disks, and only make each copy longer.
const PAGED_COPIES_AT_ONCE: usize = 4;

/// The most bytes a second that a process copies, or no limit.
pub type Rate = Option<NonZeroU64>;

/// Where the data of users who move comes from.
#[derive(Clone, Debug)]
pub enum Source {
    OldNode,
    /// It is abandoned.
    Nowhere,
    Backup(Arc<dyn SavedUsers>),
}

impl Source {
    pub fn unless_abandoned(abandon_data: bool) -> Self {
        if abandon_data { Self::Nowhere } else { Self::OldNode }
    }
}

#[derive(Clone)]
pub struct Moves {
    store: DirectoryDb,
    nodes: Nodes,
    gates: Gates,
    throttle: Arc<Throttle>,
    paged_copies: Arc<Semaphore>,
}

impl Moves {
    pub(crate) fn new(store: &DirectoryDb, nodes: &Nodes, gates: &Gates) -> Self {
        Self {
            store: store.clone(),
            nodes: nodes.clone(),
            gates: gates.clone(),
            throttle: Arc::default(),
            paged_copies: Arc::new(Semaphore::new(PAGED_COPIES_AT_ONCE)),
        }
    }
}
