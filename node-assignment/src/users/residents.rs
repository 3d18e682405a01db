//! Who a restore is about, in the terms that a backup knows them by.

use diesel::prelude::*;
use eyrie_migrations::directory::{shards, users};
use eyrie_shared::db::Connection;
use eyrie_shared::{BaseUrl, Uid};

use super::{UserRow, Users};
use crate::error::DirectoryError;
use crate::nodes;
use crate::service::Service;

const USERS_IN_A_STATEMENT: usize = 500;

#[derive(Clone, Debug)]
pub struct Resident {
    pub uid: Uid,
    pub email: String,
    /// The account's random id, or 0.
    pub account: i64,
    /// Whether a move brought their data to the node that they live on.
    pub has_moved_in: bool,
}

impl From<UserRow> for Resident {
    fn from(UserRow { uid, email, account, .. }: UserRow) -> Self {
        let account = account.unwrap_or_default();
        Self { uid, email, account: account.id, has_moved_in: account.arrival > 0 }
    }
}

impl Users {
    pub async fn resident(&self, uid: Uid) -> Result<(Service, Resident), DirectoryError> {
        let record = self.store.read(move |conn| UserRow::by_uid(conn, uid)).await?;
        Ok((record.own_service(), record.into()))
    }

    /// Those whom a drain of this node would move.
    pub async fn residents(&self, service: Service, url: &BaseUrl) -> Result<Vec<Resident>, DirectoryError> {
        let url = url.to_string();
        let read = move |conn: &mut Connection| {
            let living = users::table.filter(users::nodeid.eq(nodes::get(conn, service, &url)?.id));
            let mut residents = Vec::new();
            for uids in living.select(users::uid).load::<Uid>(conn)?.chunks(USERS_IN_A_STATEMENT) {
                let rows = UserRow::by_uids(conn, uids)?.into_iter();
                residents
                    .extend(rows.filter(|row| row.is_app() || row.replaced_at.is_none()).map(Resident::from));
            }
            Ok(residents)
        };
        self.store.database.long_snapshot(read).await
    }

    /// Each node's URL, with the id of the shard that it is known to have.
    pub async fn shard_ids(&self) -> Result<Vec<(String, String)>, DirectoryError> {
        self.store.read(|conn| Ok(shards::table.load(conn)?)).await
    }
}
