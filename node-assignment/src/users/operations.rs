//! What an operator, or a provider's event, can do to one user.

use diesel::prelude::*;
use eyrie_migrations::directory::users;
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{Reason, Step};

use super::{Account, NewUser, Place, UserRow, Users, create_one, passwords};
use crate::error::DirectoryError;
use crate::gates::Delivery;
use crate::nodes::{self, placement};
use crate::service::Service;
use crate::store::uids::UidScheme;

/// Nodes that a deletion tries, when the user's own does not answer.
const SPARE_NODES: usize = 3;

/// A provider's news about one of its accounts.
#[derive(Clone, Copy, Debug)]
pub enum AccountEvent {
    Deleted,
    /// Assertions that were issued before this time, in Unix milliseconds, are out of date.
    PasswordChanged(i64),
}

impl Users {
    /// Ends the user's tokens. They may fetch new ones.
    pub async fn revoke(&self, uid: Uid) -> Result<Delivery, DirectoryError> {
        self.change_user(uid, |conn, record, now| {
            if !record.has_gate() {
                let (uid, why) = (record.uid, "Mozilla's storage servers cannot be told of a revocation");
                return Err(DirectoryError::Conflict(format!(
                    "uid {uid} is on none of Eyrie's nodes, and {why}; a block refuses new tokens (`eyrie users block`)"
                )));
            }
            let rows = record.with_others(conn)?;
            Ok(revoke_all(conn, &rows, now)?)
        })
        .await
    }

    /// Like [`Users::revoke`] for many, of any node. It leaves telling their nodes to the outbox.
    pub async fn revoke_many(&self, uids: Vec<Uid>) -> Result<(), DirectoryError> {
        let now = self.store.clock.millis();
        self.store
            .change(move |conn| {
                let records = UserRow::by_uids(conn, &uids)?;
                Ok(revoke_all(conn, &records, now)?)
            })
            .await?;
        self.gates.deliver_soon();
        Ok(())
    }

    /// Refuses the user new tokens and ends those that they have, or lifts that.
    pub async fn set_blocked(&self, uid: Uid, blocked: bool) -> Result<Delivery, DirectoryError> {
        self.change_user(uid, move |conn, record, now| Ok(set_blocked(conn, record, blocked, now)?)).await
    }

    /// Finishes what an earlier run, or a plain SQL `DELETE`, left of a user who has no row.
    pub(crate) async fn finish_deletion(&self, uid: Uid) -> Result<Delivery, DirectoryError> {
        let now = self.store.clock.millis();
        self.store
            .change(move |conn| match Account::find(conn, uid)? {
                Some(account) if account.deleted => Ok(()),
                Some(mut account) => Ok(account.erase(conn, now)?),
                None => Err(DirectoryError::NoSuchUser(uid)),
            })
            .await?;
        Ok(self.gates.delivery(uid).await)
    }

    /// Deletes an `app-1.0` user, and erases their data.
    pub(crate) async fn delete(&self, uid: Uid) -> Result<Delivery, DirectoryError> {
        let uids = UidScheme::of(&self.store.settings, Service::App);
        let change = move |conn: &mut Connection, record: &UserRow, now| {
            delete(conn, record, now)?;
            keep_block(conn, record, uids, now)
        };
        let delivery = self.change_user(uid, change).await?;
        if !delivery.pending.is_empty() {
            // The user's node may never come back, so ask other nodes too. Any node can erase the user's
            // rows from the commons.
            let (nodes, now) = (
                self.store.read(|conn| Ok(nodes::of_service(conn, Service::App)?)).await?,
                self.store.clock.millis(),
            );
            for node in
                nodes.iter().filter(|node| node.downed == 0 && node.problem.is_none()).take(SPARE_NODES)
            {
                let url = nodes::canonical(&node.url);
                if self.nodes.client.status(&url).await.is_ok() {
                    let target = url.clone();
                    let post = move |conn: &mut Connection| {
                        Ok(Account::find(conn, uid)?
                            .map(|account| account.notify(conn, &target, Step::Erase, now))
                            .transpose()?)
                    };
                    self.store.change(post).await?;
                    self.gates.deliver_to(vec![uid], Some(&url)).await;
                    break;
                }
            }
        }
        Ok(delivery)
    }

    /// Applies a provider's event to the `app-1.0` user with `key`, if there is one. A deleted
    /// account is retired at once, and `purge` later erases it.
    pub async fn apply_event(&self, key: String, event: AccountEvent) -> Result<(), DirectoryError> {
        let now = self.store.clock.millis();
        let revoked = self.store.change(move |conn| {
            let Some(record) = UserRow::by_key(conn, &key)? else { return Ok(None) };
            let is_news = match event {
                AccountEvent::Deleted if record.generation == i64::MAX => false,
                AccountEvent::Deleted => {
                    let retired = (users::generation.eq(i64::MAX), users::replaced_at.eq(now));
                    diesel::update(users::table.find(record.uid)).set(retired).execute(conn)? > 0
                }
                AccountEvent::PasswordChanged(time) => passwords::note_change(conn, record.uid, time)?,
            };
            // An event that comes late or twice must not end the tokens issued since.
            if !is_news {
                return Ok(None);
            }
            record.settle(conn, now)?.raise_epoch(conn, Reason::Revoked, now)?;
            Ok(Some(record.uid))
        });
        if let Some(uid) = revoked.await? {
            self.gates.deliver_briefly(uid).await;
        }
        Ok(())
    }

    async fn change_user(
        &self,
        uid: Uid,
        change: impl Fn(&mut Connection, &UserRow, i64) -> Result<(), DirectoryError> + Send + 'static,
    ) -> Result<Delivery, DirectoryError> {
        let now = self.store.clock.millis();
        self.store
            .change(move |conn| UserRow::by_uid(conn, uid).and_then(|record| change(conn, &record, now)))
            .await?;
        Ok(self.gates.delivery(uid).await)
    }
}

/// Ends the tokens of those of `rows` that are on Eyrie's own nodes.
pub(crate) fn revoke_all(conn: &mut Connection, rows: &[UserRow], now: i64) -> QueryResult<()> {
    rows.iter()
        .filter(|row| row.has_gate())
        .try_for_each(|row| row.settle(conn, now)?.raise_epoch(conn, Reason::Revoked, now))
}

pub(crate) fn set_blocked(
    conn: &mut Connection,
    record: &UserRow,
    blocked: bool,
    now: i64,
) -> QueryResult<()> {
    for row in record.with_others(conn)? {
        let account = row.account_or_new(conn, now)?;
        if row.has_gate() && (blocked || account.blocked) {
            account.with_block(blocked, now).raise_epoch(conn, Reason::Revoked, now)?;
        } else {
            account.with_block(blocked, now).save(conn)?;
        }
    }
    Ok(())
}

/// A block needs a row, so a blocked `app-1.0` user who is deleted gets a new, empty account.
fn keep_block(
    conn: &mut Connection,
    deleted: &UserRow,
    uids: UidScheme,
    now: i64,
) -> Result<(), DirectoryError> {
    if !deleted.account.as_ref().is_some_and(|account| account.blocked) || deleted.generation == i64::MAX {
        return Ok(());
    }
    let node =
        match nodes::of_service(conn, Service::App)?.into_iter().find(|node| node.id == deleted.node_id) {
            Some(node) => placement::count_in(conn, node.id).map(|()| node)?,
            None => placement::place_app_user(conn)?,
        };
    let user = NewUser {
        service: Service::App,
        email: deleted.email.clone(),
        generation: deleted.generation,
        keys_changed_at: None,
        client_state: String::new(),
        device: None,
        now,
        uids,
    };
    let uid = create_one(conn, &user, Place::from(&node))?.uid;
    let record = UserRow::by_uid(conn, uid)?;
    Ok(set_blocked(conn, &record, true, now)?)
}

pub(crate) fn delete(conn: &mut Connection, record: &UserRow, now: i64) -> QueryResult<()> {
    record.account_or_new(conn, now)?.erase(conn, now)?;
    diesel::delete(users::table.find(record.uid)).execute(conn)?;
    placement::count_out(conn, record.node_id, 0)
}
