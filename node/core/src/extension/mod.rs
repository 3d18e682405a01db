//! The interface between a node's core and the applications on it.

mod batch;
mod context;
mod jobs;
mod setup;
mod stepwise;

use eyrie_migrations::{History, Migration};

pub use batch::Batch;
pub use context::{Background, Context};
pub(crate) use jobs::Job;
pub use jobs::Trigger;
pub(crate) use setup::Registrations;
pub use setup::{Event, Setup};
pub(crate) use stepwise::RESUMING_PAUSE;
pub use stepwise::StepwiseWrite;

use crate::commons::Duties;
use crate::user_data::UserTable;

/// An application on a node.
///
/// The node authenticates its requests, passes its reads and writes through each user's gate, and
/// moves, exports, erases and backs up the rows of its [`tables`](Extension::tables).
pub trait Extension: Send + Sync + 'static {
    /// Up to 32 characters from `a-z`, `0-9` and `_`. It is stored in the databases, so never change it.
    fn name(&self) -> &'static str;

    /// All of its migrations, the oldest first. Add to the end, and never edit one that has been applied.
    fn migrations(&self) -> Vec<Migration> {
        Vec::new()
    }

    /// The tables of the shard that hold users' rows. Put a table after any that it refers to.
    fn tables(&self) -> Vec<UserTable> {
        Vec::new()
    }

    /// The tables of the shard that have a `uid` column, and whose rows must stay when that user moves or is
    /// erased. The node refuses to start with such a table that is in neither list.
    fn unowned_tables(&self) -> Vec<&'static str> {
        Vec::new()
    }

    /// A built-in app reaches the commons through these alone, and so also runs on a node without `[commons]`.
    #[doc(hidden)]
    fn commons_duties(&self) -> Option<Duties> {
        None
    }

    /// Adds its routes and its background work to a node whose migrations are done.
    ///
    /// One process can run several nodes, and calls this once for each. State that belongs to one
    /// node is made here, and not kept in `self`. An error stops the node from starting.
    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>>;
}

#[doc(hidden)]
pub fn history(extension: &dyn Extension) -> History {
    History { extension: extension.name(), migrations: extension.migrations() }
}
