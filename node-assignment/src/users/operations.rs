//! What an operator, or a provider's event, can do to one user.

use std::collections::HashMap;

use diesel::prelude::*;
use eyrie_migrations::directory::{fits_email_column, leftovers, moves, outbox, users};
use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, Query};
use eyrie_shared::gate::{Reason, Step};
use serde::Serialize;

use super::{Account, NewUser, Place, UserRow, Users, create_one, passwords, user_key};
use crate::error::DirectoryError;
use crate::gates::Delivery;
use crate::nodes::{self, placement};
use crate::service::{self, Service};
use crate::store::uids::UidScheme;

/// Nodes that a deletion tries, when the user's own does not answer.
const SPARE_NODES: usize = 3;

/// A user, as an operator sees them.
#[derive(Clone, Debug, Serialize)]
pub struct UserInfo {
    pub uid: Uid,
    pub service: String,
    /// `users.email`: for `app-1.0`, the subject and the provider.
    pub email: String,
    pub node: Option<String>,
    pub generation: i64,
    pub epoch: i64,
    pub blocked: bool,
    /// The device that holds the sign-in, under `one_device`.
    pub device: Option<String>,
    /// Unix milliseconds.
    pub created_at: i64,
    pub replaced_at: Option<i64>,
    pub moving_to: Option<String>,
    /// Nodes that the user left without a copy.
    pub data_left_on: Vec<String>,
    /// Their shard has gone back to before their data came, so they get 503.
    pub data_missing: bool,
    /// Calls about this user that a node has not yet confirmed.
    pub pending_calls: i64,
    /// The payloads that a `sync-1.5` user stores, if their node is Eyrie's and answers.
    pub stored_bytes: Option<u64>,
}

/// A provider's news about one of its accounts.
#[derive(Clone, Copy, Debug)]
pub enum AccountEvent {
    Deleted,
    /// Assertions that were issued before this time, in Unix milliseconds, are out of date.
    PasswordChanged(i64),
}

impl Users {
    pub async fn get(&self, uid: Uid) -> Result<UserInfo, DirectoryError> {
        self.describe_all(move |conn| Ok(vec![UserRow::by_uid(conn, uid)?]))
            .await?
            .pop()
            .ok_or(DirectoryError::NoSuchUser(uid))
    }

    /// The next users after a uid, in order, without the rows that were replaced.
    pub async fn list(&self, after: Uid, limit: u16) -> Result<Vec<UserInfo>, DirectoryError> {
        self.describe_all(move |conn| Ok(UserRow::page(conn, after, limit)?)).await
    }

    /// The users that `text` names: a uid, `subject@provider`, or a `users.email`.
    pub async fn find(&self, text: &str) -> Result<Vec<UserInfo>, DirectoryError> {
        let text = text.trim().to_owned();
        self.describe_all(move |conn| {
            let mut records = match text.parse().map(|uid| UserRow::by_uid(conn, uid)) {
                Ok(Err(DirectoryError::NoSuchUser(_))) | Err(_) => Vec::new(),
                Ok(record) => vec![record?],
            };
            if let Some((subject, provider)) =
                text.rsplit_once('@').filter(|(_, provider)| fits_email_column(provider))
            {
                records.extend(UserRow::by_key(conn, &user_key(provider, subject))?);
            }
            // Other text may not fit the column's character set, and names no one anyway.
            if records.is_empty() && fits_email_column(&text) {
                records = UserRow::all_by_key(conn, &text)?;
            }
            Ok(records)
        })
        .await
    }

    /// The unreplaced rows that were made by `until` (Unix milliseconds), of one service or of all.
    pub async fn count(&self, service: Option<Service>, until: i64) -> Result<i64, DirectoryError> {
        let count = move |conn: &mut Connection| {
            let current =
                users::table.filter(users::replaced_at.is_null()).filter(users::created_at.le(until));
            Ok(match service.map(|service| service::find_id(conn, service)).transpose()? {
                None => current.count().get_result(conn)?,
                Some(None) => 0,
                Some(Some(id)) => current.filter(users::service.eq(id)).count().get_result(conn)?,
            })
        };
        self.store.database.maintain(count).await
    }

    /// Ends the user's tokens. They may fetch new ones.
    pub async fn revoke(&self, uid: Uid) -> Result<Delivery, DirectoryError> {
        self.change_user(uid, |conn, record, now| {
            if !record.has_gate() {
let why = "Mozilla's storage servers cannot be told of a revocation; `eyrie users block` refuses new tokens";
return Err(DirectoryError::Conflict(format!("uid {} is on none of Eyrie's nodes, and {why}", record.uid)));
}
let rows = record.with_others(conn)?;
Ok(revoke_all(conn, &rows, now)?)
}).await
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

    async fn describe_all(
        &self,
        find: impl Query<Vec<UserRow>, DirectoryError>,
    ) -> Result<Vec<UserInfo>, DirectoryError> {
        let read = move |conn: &mut Connection| {
            let found =
                find(conn)?.into_iter().map(|record| Ok((record.has_gate(), describe(conn, record)?)));
            Ok(found.collect::<QueryResult<Vec<_>>>()?)
        };
        let mut users = self.store.snapshot(read).await?;
        let mut by_node = HashMap::<String, Vec<&mut UserInfo>>::new();
        for (has_gate, user) in users.iter_mut().filter(|(_, user)| user.service == Service::Sync.name()) {
            let url = nodes::canonical(user.node.as_deref().unwrap_or_default());
            if *has_gate || self.store.settings.local_nodes.contains_key(&url) {
                by_node.entry(url).or_default().push(user);
            }
        }
        let client = &self.nodes.client.assuming(Service::Sync);
        let measure = async |(url, users): (String, Vec<&mut UserInfo>)| {
            let sizes = client
                .usage(&url, &users.iter().map(|user| user.uid).collect::<Vec<_>>())
                .await
                .unwrap_or_default();
            users.into_iter().zip(sizes).for_each(|(user, bytes)| user.stored_bytes = Some(bytes));
        };
        let measuring: Vec<_> = by_node.into_iter().map(measure).collect();
        futures_util::future::join_all(measuring).await;
        Ok(users.into_iter().map(|(_, user)| user).collect())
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

fn describe(conn: &mut Connection, record: UserRow) -> QueryResult<UserInfo> {
    let (uid, account) = (record.uid, record.account.unwrap_or_default());
    Ok(UserInfo {
        uid,
        service: record.service.unwrap_or_default(),
        email: record.email,
        node: record.node_url,
        generation: record.generation,
        epoch: account.epoch,
        blocked: account.blocked,
        device: account.device,
        created_at: record.created_at,
        replaced_at: record.replaced_at,
        moving_to: moves::table.find(uid).select(moves::to_url).get_result(conn).optional()?,
        data_left_on: leftovers::table.filter(leftovers::uid.eq(uid)).select(leftovers::url).load(conn)?,
        stored_bytes: None,
        data_missing: crate::gates::is_data_missing(conn, uid)?,
        pending_calls: outbox::table.filter(outbox::uid.eq(uid)).count().get_result(conn)?,
    })
}
