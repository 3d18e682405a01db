//! Eyrie's directory: who lives where, and all that changes it. A part of Eyrie's implementation.
//!
//! Every change takes one lock, so placement is exact across processes. Returning users only read,
//! and changes that wait together share a commit, so the lock is no bottleneck.

// Each module imports only those above it.
mod service;

mod error;

mod settings;

mod store;

mod nodes;

mod gates;

mod users;

mod login;

mod moves;

pub mod sync;

mod recovery;

mod directory;

mod background;

mod metrics;

mod server;

pub use directory::Directory;
pub use error::{CallError, DirectoryError};
pub use gates::{Backlog, Delivery};
pub use login::{Admission, DevicePolicy, SignIn, epoch_is};
pub use moves::{
    DEFAULT_CONCURRENCY, Goal, JobInfo, JobState, Move, Plan, Progress, ProgressReport, Rate, Runner,
    SavedUsers, Source, Transfer, Unfinished,
};
pub use nodes::{
    Download, Guest, Invitation, Kind, MAX_URL_CHARACTERS, NodeChange, NodeInfo, ShardClaims, Standing,
    canonical,
};
pub use recovery::{RecoveryOptions, RecoveryReport, ShardReport};
pub use server::{AssignmentSettings, Joining, assignment_server};
pub use service::Service;
pub use settings::DirectorySettings;
pub use store::audit::{AuditEntry, Deed};
pub use store::backup_log::{BackupLease, BackupLog};
pub use sync::{PurgeOptions, PurgeReport};
pub use users::{AccountEvent, Fate, MissingData, ProviderFacts, Resident, UserFilter, UserInfo, user_key};
