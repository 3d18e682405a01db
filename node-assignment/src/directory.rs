//! The directory as a whole: one handle for each of its parts.

use eyrie_shared::db::DatabaseSettings;
use eyrie_shared::{BaseUrl, Clock, Uid};

use crate::error::DirectoryError;
use crate::gates::{Delivery, Gates};
use crate::login::Login;
use crate::moves::Moves;
use crate::nodes::Nodes;
use crate::recovery::Recovery;
use crate::settings::DirectorySettings;
use crate::store::DirectoryDb;
use crate::sync::SyncUsers;
use crate::users::{UserRow, Users};

#[derive(Clone)]
pub struct Directory {
    pub store: DirectoryDb,
    pub nodes: Nodes,
    pub gates: Gates,
    pub users: Users,
    pub login: Login,
    pub moves: Moves,
    pub sync: SyncUsers,
    pub recovery: Recovery,
}

impl Directory {
    /// Connects, and applies the migrations.
    pub async fn open(
        settings: DirectorySettings,
        database: DatabaseSettings,
        clock: Clock,
    ) -> Result<Self, DirectoryError> {
        let directory = Self::open_without_migrating(settings, database, clock)?;
        eyrie_migrations::StoreKind::Directory.migrate(&directory.store.database).await?;
        Ok(directory)
    }

    /// Connects without migrating. Read-only commands use this, since they must change nothing.
    pub fn open_without_migrating(
        settings: DirectorySettings,
        database: DatabaseSettings,
        clock: Clock,
    ) -> Result<Self, DirectoryError> {
        let store = DirectoryDb::new(settings, database, clock);
        let nodes = Nodes::new(&store)?;
        let gates = Gates::new(&store, &nodes);
        let users = Users::new(&store, &nodes, &gates);
        let login = Login::new(&store, &nodes, &gates);
        Ok(Self {
            moves: Moves::new(&store, &nodes, &gates),
            sync: SyncUsers::new(&store, &nodes, &gates, &users, &login),
            recovery: Recovery::new(&store, &nodes, &gates),
            store,
            nodes,
            gates,
            users,
            login,
        })
    }

    /// This directory, but one that leaves the placement of new users to the assignment server at `url`.
    pub fn delegating_to(self, url: Option<BaseUrl>) -> Self {
        let login = self.login.delegating_to(url);
        Self { sync: self.sync.with_login(&login), login, ..self }
    }

    pub fn settings(&self) -> &DirectorySettings {
        &self.store.settings
    }

    /// Deletes a user of either service, and erases their data. If they sign in again, they are a new user.
    /// A blocked one stays blocked, as an empty account with a new uid. Of a Sync uid that was replaced, only
    /// that uid goes.
    pub async fn delete_user(&self, uid: Uid) -> Result<Delivery, DirectoryError> {
        match self.store.read(move |conn| UserRow::by_uid(conn, uid)).await {
            Ok(record) if !record.is_app() => self.sync.delete(record).await,
            Ok(_) => self.users.delete(uid).await,
            Err(DirectoryError::NoSuchUser(_)) => self.users.finish_deletion(uid).await,
            Err(error) => Err(error),
        }
    }
}
