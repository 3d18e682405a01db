//! The commons, behind typed operations. Each is written once, and runs in a process that has the database: the node's
//! own, or else the token server.

mod access;
mod duties;
mod link;
mod local;
mod news;
mod operation;
mod whole_user;

pub use access::Access;
pub use duties::Duties;
pub(crate) use duties::{Members, members_of};
pub use link::Link;
pub use local::{Commons, Request};
pub use operation::{Caller, Operation};
pub(crate) use whole_user::{Erase, Export};
