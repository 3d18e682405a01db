//! One module for each command, or each family of them.

mod addresses;
pub mod apps;
pub mod audit;
pub mod backup;
pub mod call;
pub mod dev;
pub mod doctor;
pub mod import;
pub mod init;
pub mod jobs;
pub mod join;
pub mod leaderboards;
pub mod migrate;
mod moving;
pub mod nodes;
pub mod providers;
mod records;
pub mod recover;
pub mod restore;
pub mod serve;
pub mod sync;
pub mod users;
