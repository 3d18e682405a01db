//! The operator's ways to place and unplace `sync-1.5` users by hand.

use diesel::prelude::*;
use eyrie_migrations::directory::users;
use eyrie_shared::db::Connection;
use eyrie_shared::{BaseUrl, Uid};

use super::SyncUsers;
use super::records::{self, find_or_place, supersede};
use super::{SyncRequest, SyncUser};
use crate::error::DirectoryError;
use crate::nodes::{self, placement};
use crate::service::Service;
use crate::users::{UserRow, set_blocked};

/// Rows in one transaction, so that logins are not kept waiting.
const PAGE: i64 = 1000;

impl SyncUsers {
    /// Marks every row on a node replaced, and gives their number. Its users get a new uid, with no
    /// data, on their next request.
    pub async fn unassign_node(&self, url: &BaseUrl) -> Result<usize, DirectoryError> {
        let (url, now) = (url.clone(), self.store.clock.millis());
        let node = self.store.read(move |conn| nodes::get(conn, Service::Sync, url.as_str())).await?.id;
        let on_node = users::table.filter(users::nodeid.eq(node));
        // Users who return meanwhile may be placed here again, under later uids.
        let last = self.store.snapshot(move |conn| {
            Ok(on_node.select(diesel::dsl::max(users::uid)).get_result::<Option<Uid>>(conn)?)
        });
        let (last, mut after, mut total) = (last.await?.unwrap_or_default(), Uid::MIN, 0);
        while after < last {
            let (end, count) = self
                .store
                .change(move |conn| {
                    let rest = on_node.filter(users::uid.gt(after));
                    let uids: Vec<Uid> = rest.order(users::uid).limit(PAGE).select(users::uid).load(conn)?;
                    let end = uids.last().map_or(last, |&uid| uid.min(last));
                    Ok((
                        end,
                        diesel::update(rest.filter(users::uid.le(end)))
                            .set(users::replaced_at.eq(now))
                            .execute(conn)?,
                    ))
                })
                .await?;
            (after, total) = (end, total + count);
        }
        Ok(total)
    }

    /// Fails if the user has a uid on a node that answers, whose data a new uid would leave behind.
    pub async fn check_data_lost(&self, email: &str) -> Result<(), DirectoryError> {
        if !eyrie_migrations::directory::fits_email_column(email) {
            return Ok(());
        }
        let email = email.to_owned();
        let rows = self.store.read(move |conn| Ok(records::rows(conn, &email)?)).await?;
        match rows.into_iter().find(|row| row.replaced_at.is_none()).and_then(|row| row.node) {
            Some(url) => self.nodes.check_lost(&url).await,
            None => Ok(()),
        }
    }

    /// If `uid` is a blocked user's current row, gives them a new, blocked one. Tells whether it did.
    pub(super) async fn keep_block(&self, email: String, uid: Uid) -> Result<bool, DirectoryError> {
        let (policy, now) = (self.policy(), self.store.clock.millis());
        let replace = move |conn: &mut Connection| {
            let (record, rows) = (UserRow::by_uid(conn, uid)?, records::rows(conn, &email)?);
            let is_blocked = record.account.is_some_and(|account| account.blocked);
            let current =
                rows.first().filter(|row| row.uid == uid && row.generation != i64::MAX && is_blocked);
            let Some(row) = current else { return Ok(false) };
            let user = records::as_user(&rows, row, row.node.clone().unwrap_or_default());
            placement::count_in(conn, row.node_id)?;
            let new = supersede(conn, &email, user, policy, now)?;
            let new = UserRow::by_uid(conn, new.uid)?;
            set_blocked(conn, &new, true, now)?;
            Ok(true)
        };
        self.store.change(replace).await
    }

    /// Gives a user a row before their first request, or a new one on `node`. Naming a node skips
    /// its flags and leaves its counts alone.
    pub async fn allocate(&self, email: String, node: Option<BaseUrl>) -> Result<SyncUser, DirectoryError> {
        if !self.store.settings.offers(Service::Sync) {
            return Err(DirectoryError::Invalid(
                "sync-1.5 is off, since [directory] has no `sync_secret`".into(),
            ));
        }
        if email.is_empty() || !eyrie_migrations::directory::fits_email_column(&email) {
            return Err(DirectoryError::Invalid(
                "a sync-1.5 user is UID@DOMAIN, in at most 255 ASCII characters".into(),
            ));
        }
        let request = SyncRequest {
            email,
            generation: None,
            keys_changed_at: Some(0),
            client_state: String::new(),
            allow_new_user: true,
            allow_first_user: false,
            issued_at: None,
        };
        let (policy, now) = (self.policy(), self.store.clock.millis());
        self.store
            .change(move |conn| {
                let Some(url) = &node else { return find_or_place(conn, &request, policy, now)? };
                let node = nodes::get(conn, Service::Sync, url.as_str())?;
                let user = request.copied_to(node, &records::rows(conn, &request.email)?);
                supersede(conn, &request.email, user, policy, now)
            })
            .await
    }
}
