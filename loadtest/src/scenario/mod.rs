//! What a user does in each scenario.

mod firefox;
mod leaderboards;
mod records;
mod single_paths;

use std::sync::LazyLock;
use std::time::Instant;

pub(crate) use leaderboards::BOARD;
pub(crate) use single_paths::{RECORDS_IN_A_GET, RECORDS_IN_A_POST};

use crate::connection::Connections;
use crate::options::Scenario;
use crate::user::{Cause, User};

static SET: LazyLock<String> = LazyLock::new(|| format!(r#"{{"text":"{}"}}"#, "x".repeat(1013)));

impl Scenario {
    pub(crate) fn is_for_sync(self) -> bool {
        matches!(self, Self::SyncFirstLogins | Self::SyncReturningLogins) || self.uses_sync_storage()
    }

    pub(crate) fn uses_sync_storage(self) -> bool {
        matches!(self, Self::Sync | Self::SyncInfo | Self::SyncPuts | Self::SyncPosts | Self::SyncGets)
    }

    /// Each user acts once, and is unknown to the server before.
    pub(crate) fn uses_users_up(self) -> bool {
        matches!(self, Self::FirstLogins | Self::SyncFirstLogins)
    }

    /// Users increment their numbers.
    pub(crate) fn plays(self) -> bool {
        matches!(self, Self::Game | Self::Increments | Self::Mix | Self::Drain | Self::AddNodes)
    }

    /// Users' data is checked afterwards.
    pub(crate) fn is_checked(self) -> bool {
        self.plays() || matches!(self, Self::Records | Self::Leaderboards | Self::Sync)
    }

    /// Tells whether all that the user has written is there, and all that they were told was right.
    pub(crate) async fn check(
        self,
        user: &mut User,
        connections: &mut Connections,
        run_ended: Instant,
    ) -> Result<bool, Cause> {
        let outcome = match self {
            Self::Records => records::catch_up(user, connections).await,
            Self::Leaderboards => leaderboards::check(user, connections, run_ended).await,
            Self::Sync => firefox::catch_up(user, connections).await,
            _ => return user.check(connections).await,
        };
        if user.ledger.has_seen_wrong_answer { Ok(false) } else { outcome.map(|()| true) }
    }

    pub(crate) async fn prepare(self, user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
        if self.uses_users_up() || self == Self::Floor {
            return Ok(());
        }
        user.sign_in(connections).await?;
        match self {
            // So that each finds a row, and an open connection to the node.
            Self::Reads | Self::Increments => user.increment(connections, rand::random()).await,
            Self::Preferences | Self::Mix | Self::Drain | Self::AddNodes => save_set(user, connections).await,
            Self::Sync => firefox::prepare(user, connections).await,
            Self::SyncInfo => single_paths::fill_collections(user, connections).await,
            Self::SyncGets => single_paths::fill_history(user, connections).await,
            Self::SyncPuts | Self::SyncPosts => single_paths::put_sync_record(user, connections).await,
            Self::RecordReads | Self::RecordWrites => single_paths::write_record(user, connections).await,
            Self::Leaderboards => {
                leaderboards::submit(user, connections, rand::random()).await.map_err(|cause| {
                    match cause.starts_with("404") {
                        true => format!("{cause}; first run `eyrie leaderboards add {BOARD} --keep sum`"),
                        false => cause,
                    }
                })
            }
            _ => Ok(()),
        }
    }

    pub(crate) async fn act(self, user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
        let mixed = matches!(self, Self::Mix | Self::Drain | Self::AddNodes);
        let path = match (self, rand::random_range(0..100)) {
            (Self::Records, _) => return records::act(user, connections).await,
            (Self::Leaderboards, _) => return leaderboards::act(user, connections).await,
            (Self::Sync, _) => return firefox::act(user, connections).await,
            (Self::SyncInfo, _) => "/info/collections",
            (Self::SyncPuts, _) => return single_paths::put_sync_record(user, connections).await,
            (Self::SyncPosts, _) => return single_paths::post_sync_records(user, connections).await,
            (Self::SyncGets, _) => return single_paths::get_sync_records(user, connections).await,
            (Self::RecordReads, _) => single_paths::RECORD,
            (Self::RecordWrites, _) => return single_paths::write_record(user, connections).await,
            (Self::Reads, _) | (Self::Game, 0..80) => "/game",
            (Self::Increments | Self::Game, _) => return user.increment(connections, rand::random()).await,
            (Self::Preferences, 0..80) => "/preferences/load",
            (Self::Preferences, _) => return save_set(user, connections).await,
            _ if !mixed => return user.ask(connections).await.map(drop),
            (_, 0..45) => "/game",
            (_, 45..65) => return user.increment(connections, rand::random()).await,
            (_, 65..80) => "/preferences/load",
            (_, 80..85) => return save_set(user, connections).await,
            (_, 85..90) => "/game/leaderboard",
            (_, 90..97) => return user.sign_in(connections).await,
            (_, roll) => return user.misbehave(connections, roll - 97).await,
        };
        user.call(connections, ["GET", path, ""], "").await.map(drop)
    }
}

async fn save_set(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    user.call(connections, ["PUT", "/preferences/load", &SET], "").await.map(drop)
}
