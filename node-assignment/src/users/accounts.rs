//! A user's record, and the changes to it that their gates must hear of.

use diesel::prelude::*;
use eyrie_migrations::directory::{
    accounts, leftovers, move_leases, moves, nodes, own_sync_nodes, password_changes, put_backs, services,
    users,
};
use eyrie_shared::Uid;
use eyrie_shared::db::{Cached, Connection, ExecuteCached};
use eyrie_shared::gate::{GateCall, Reason, Step};

use super::{end_sign_ons, passwords};
use crate::error::DirectoryError;
use crate::gates::{enqueue, note_missing_data};
use crate::nodes::{canonical, placement};
use crate::service::Service;
use crate::store::unindexed;

/// A row of `eyrie_accounts`.
#[derive(Clone, Debug, Default, PartialEq, Queryable)]
pub(crate) struct Account {
    pub uid: Uid,
    pub epoch: i64,
    #[diesel(deserialize_as = i32)]
    pub reason: Reason,
    pub move_number: i64,
    pub home: Option<String>,
    pub device: Option<String>,
    pub blocked: bool,
    pub deleted: bool,
    pub id: i64,
    pub placement: i64,
    pub arrival: i64,
    pub block_changed_at: i64,
}

/// A row of `users`, with its node and its account.
#[derive(Clone, Debug, Queryable)]
pub(crate) struct UserRow {
    pub uid: Uid,
    pub service: Option<String>,
    pub email: String,
    pub generation: i64,
    pub created_at: i64,
    pub replaced_at: Option<i64>,
    pub node_id: i64,
    /// Missing if the node's row was deleted.
    pub node_url: Option<String>,
    /// Missing if the user's row was added by plain SQL.
    pub account: Option<Account>,
    pub password_changed_at: Option<i64>,
    own_sync_url: Option<String>,
}

/// The query for [`UserRow`]s, whose type is too long to write.
macro_rules! records {
    () => {
        users::table
            .inner_join(services::table.on(services::id.eq(crate::service::of_user())))
            .left_join(nodes::table.on(nodes::id.eq(unindexed(users::nodeid))))
            .left_join(accounts::table.on(accounts::uid.eq(unindexed(users::uid))))
            .left_join(password_changes::table.on(password_changes::uid.eq(unindexed(users::uid))))
            .left_join(own_sync_nodes::table.on(own_sync_nodes::url.eq(nodes::node)))
            .select((
                users::uid,
                services::service,
                users::email,
                users::generation,
                users::created_at,
                users::replaced_at,
                users::nodeid,
                nodes::node.nullable(),
                accounts::all_columns.nullable(),
                password_changes::changed_at.nullable(),
                own_sync_nodes::url.nullable(),
            ))
    };
}

impl UserRow {
    /// The `app-1.0` user with this key.
    pub fn by_key(conn: &mut Connection, key: &str) -> QueryResult<Option<Self>> {
        Ok(Self::in_force(Self::by_keys(conn, &[key.to_owned()])?.into_iter().map(|(_, row)| row)))
    }

    pub fn by_keys(conn: &mut Connection, keys: &[String]) -> QueryResult<Vec<(String, Self)>> {
        let ours = records!().filter(services::service.eq(Service::App.name()));
        let rows: Vec<Self> = match keys {
            // For a single key, Diesel caches the statement by its Rust type and need not build the SQL.
            [key] => eyrie_shared::on_backend!(conn, ours.filter(users::email.eq(key)).load(conn))?,
            _ => eyrie_shared::on_backend!(
                conn,
                Cached::for_list(keys.len(), ours.filter(users::email.eq_any(keys))).load(conn)
            )?,
        };
        Ok(rows.into_iter().map(|row| (row.email.clone(), row)).collect())
    }

    /// Should plain SQL have added a second row for one key, the first counts.
    pub fn in_force(rows: impl IntoIterator<Item = Self>) -> Option<Self> {
        rows.into_iter().min_by_key(|row| (row.replaced_at.is_some(), row.uid))
    }

    /// A user of any service.
    pub fn by_uid(conn: &mut Connection, uid: Uid) -> Result<Self, DirectoryError> {
        records!()
            .filter(users::uid.eq(uid))
            .get_result(conn)
            .optional()?
            .ok_or(DirectoryError::NoSuchUser(uid))
    }

    /// Those of these users, of any service, that exist.
    pub fn by_uids(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Self>> {
        let theirs = records!().filter(users::uid.eq_any(uids)).order(users::uid);
        eyrie_shared::on_backend!(conn, Cached::for_list(uids.len(), theirs).load(conn))
    }

    /// The rows, of any service, whose `email` is `key`.
    pub fn all_by_key(conn: &mut Connection, key: &str) -> QueryResult<Vec<Self>> {
        records!().filter(users::email.eq(key)).order(users::uid.desc()).limit(50).load(conn)
    }

    /// The next unreplaced rows, of any service, in the order of their uids.
    pub fn page(conn: &mut Connection, after: Uid, limit: u16) -> QueryResult<Vec<Self>> {
        records!()
            .filter(users::uid.gt(after).and(users::replaced_at.is_null()))
            .order(users::uid)
            .limit(limit.into())
            .load(conn)
    }

    pub fn is_app(&self) -> bool {
        self.service.as_deref() == Some(Service::App.name())
    }

    pub fn own_service(&self) -> Service {
        if self.is_app() { Service::App } else { Service::Sync }
    }

    /// Whether the user lives on one of Eyrie's own nodes.
    pub fn has_gate(&self) -> bool {
        self.is_app() || self.own_sync_url.is_some()
    }

    /// This row and the user's others. A `sync-1.5` user has a new uid after each change of keys.
    pub fn with_others(&self, conn: &mut Connection) -> QueryResult<Vec<Self>> {
        if self.is_app() {
            return Ok(vec![self.clone()]);
        }
        Ok(Self::all_by_key(conn, &self.email)?
            .into_iter()
            .filter(|row| row.service == self.service)
            .collect())
    }

    pub fn needs_node(&self) -> bool {
        self.node_url.is_none() || self.replaced_at.is_some()
    }

    /// The account, if it agrees with `users` on where the user lives.
    pub fn settled(&self) -> Option<&Account> {
        let url = self.node_url.as_deref()?;
        let at_home = |home: &str| home == url || home == canonical(url);
        self.account.as_ref().filter(|account| account.home.as_deref().is_some_and(at_home))
    }

    /// Like [`UserRow::settle`], for a user on any node. On Mozilla's, the account has no home.
    pub fn account_or_new(&self, conn: &mut Connection, now: i64) -> QueryResult<Account> {
        match self.account.clone() {
            _ if self.has_gate() => self.settle(conn, now),
            Some(account) => Ok(account),
            None => {
                let account = Account { uid: self.uid, ..Account::default() };
                account.insert(conn).map(|()| account)
            }
        }
    }

    /// The account, after catching up with what plain SQL did to the user's node.
    pub fn settle(&self, conn: &mut Connection, now: i64) -> QueryResult<Account> {
        let home = self.node_url.as_deref().map(canonical);
        let Some(mut account) = self.account.clone() else {
            let account = Account { uid: self.uid, home, ..Account::default() };
            account.insert(conn)?;
            return account.tell_home(conn, now).map(|()| account);
        };
        if let Some(home) = home.filter(|home| account.home.as_ref() != Some(home)) {
            account.relocate(conn, home, now)?;
        }
        Ok(account)
    }
}

impl Account {
    pub fn find(conn: &mut Connection, uid: Uid) -> QueryResult<Option<Self>> {
        accounts::table.find(uid).get_result(conn).optional()
    }

    pub fn find_many(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Self>> {
        let theirs = accounts::table.filter(accounts::uid.eq_any(uids));
        eyrie_shared::on_backend!(conn, Cached::for_list(uids.len(), theirs).load(conn))
    }

    pub fn insert(&self, conn: &mut Connection) -> QueryResult<()> {
        diesel::insert_into(accounts::table).values(self.columns()).execute_cached(conn).map(drop)
    }

    pub fn save(&self, conn: &mut Connection) -> QueryResult<()> {
        diesel::update(accounts::table.find(self.uid)).set(self.columns()).execute_cached(conn).map(drop)
    }

    /// A call that carries the account's epoch and move number as they are now.
    pub fn gate_call(&self, step: Step) -> GateCall {
        let Self { uid, id: account, epoch, reason, move_number, .. } = *self;
        GateCall { uid, account, epoch, reason, move_number, step, ..GateCall::default() }
    }

    /// Puts such a call into the outbox.
    pub fn notify(&self, conn: &mut Connection, url: &str, step: Step, now: i64) -> QueryResult<()> {
        enqueue(conn, url, &[self.gate_call(step)], now)
    }

    /// Sends the account as it is now to its own shard.
    pub fn tell_home(&self, conn: &mut Connection, now: i64) -> QueryResult<()> {
        self.home.as_deref().map_or(Ok(()), |home| self.notify(conn, home, Step::None, now))
    }

    /// Ends the tokens that were issued so far. The epoch follows the clock, so that this includes those of
    /// a lost stretch.
    pub fn raise_epoch(&mut self, conn: &mut Connection, reason: Reason, now: i64) -> QueryResult<()> {
        (self.epoch, self.reason) = (now.max(self.epoch + 1), reason);
        if reason == Reason::Revoked {
            end_sign_ons(conn, self.uid, now)?;
        }
        self.save(conn)?;
        self.tell_home(conn, now)
    }

    pub fn with_block(self, blocked: bool, now: i64) -> Self {
        Self { blocked, block_changed_at: now.max(self.block_changed_at + 1), ..self }
    }

    /// Makes `url` the user's home without a copy. Their old node keeps the data, and serves it no more.
    pub fn relocate(&mut self, conn: &mut Connection, url: String, now: i64) -> QueryResult<()> {
        let mut left: Vec<String> = self.home.take().into_iter().chain(self.cancel_move(conn)?).collect();
        left.retain(|old| *old != url);
        self.move_number += 1;
        // Open the new gate before closing the old ones. If two URLs lead to one shard, the closing call
        // is then ignored as late.
        self.notify(conn, &url, Step::Open, now)?;
        diesel::delete(leftovers::table.find((self.uid, &url))).execute(conn)?;
        for old in left {
            self.abandon(conn, &old, now)?;
        }
        (self.home, self.deleted, self.placement, self.arrival) = (Some(url), false, self.move_number, 0);
        note_missing_data(conn, self.uid, false)?;
        self.save(conn)
    }

    /// Closes the gate at `url`, and remembers that data stays there.
    pub fn abandon(&self, conn: &mut Connection, url: &str, now: i64) -> QueryResult<()> {
        self.remember_data_at(conn, url)?;
        self.notify(conn, url, Step::Abandon, now)
    }

    /// Makes a later deletion reach `url` too.
    pub fn remember_data_at(&self, conn: &mut Connection, url: &str) -> QueryResult<()> {
        diesel::delete(leftovers::table.find((self.uid, url))).execute(conn)?;
        diesel::insert_into(leftovers::table)
            .values((leftovers::uid.eq(self.uid), leftovers::url.eq(url)))
            .execute(conn)
            .map(drop)
    }

    /// Erases the user's data on every node that may have some. The account stays as a tombstone.
    pub fn erase(&mut self, conn: &mut Connection, now: i64) -> QueryResult<()> {
        end_sign_ons(conn, self.uid, now)?;
        passwords::forget(conn, self.uid)?;
        diesel::delete(put_backs::table.find(self.uid)).execute(conn)?;
        let left_behind = leftovers::table.filter(leftovers::uid.eq(self.uid));
        let mut urls: Vec<String> = left_behind.select(leftovers::url).load(conn)?;
        diesel::delete(left_behind).execute(conn)?;
        urls.extend(self.home.take().into_iter().chain(self.cancel_move(conn)?));
        urls.sort();
        urls.dedup();
        (self.move_number, self.device, self.deleted) = (self.move_number + 1, None, true);
        (self.placement, self.arrival) = (self.move_number, 0);
        note_missing_data(conn, self.uid, false)?;
        urls.iter().try_for_each(|url| self.notify(conn, url, Step::Erase, now))?;
        self.save(conn)
    }

    /// Ends any unfinished move, frees its place, and gives the node that it was heading for.
    /// The caller must then send a later step to the gates at both ends, or they stay fenced.
    pub fn cancel_move(&self, conn: &mut Connection) -> QueryResult<Option<String>> {
        let unfinished = moves::table.find(self.uid);
        let Some((url, node)) =
            unfinished.select((moves::to_url, moves::to_node)).get_result(conn).optional()?
        else {
            return Ok(None);
        };
        diesel::delete(unfinished).execute(conn)?;
        diesel::delete(move_leases::table.find(self.uid)).execute(conn)?;
        placement::count_out(conn, node, 0)?;
        Ok(Some(url))
    }

    pub fn columns(&self) -> Columns<'_> {
        Columns {
            uid: self.uid,
            epoch: self.epoch,
            reason: self.reason.into(),
            move_number: self.move_number,
            home: self.home.as_deref(),
            device: self.device.as_deref(),
            blocked: self.blocked,
            deleted: self.deleted,
            id: self.id,
            placement: self.placement,
            arrival: self.arrival,
            block_changed_at: self.block_changed_at,
        }
    }
}

#[derive(Insertable, AsChangeset)]
#[diesel(table_name = accounts, primary_key(uid), treat_none_as_default_value = false, treat_none_as_null = true)]
pub(crate) struct Columns<'a> {
    uid: Uid,
    epoch: i64,
    reason: i32,
    move_number: i64,
    home: Option<&'a str>,
    device: Option<&'a str>,
    blocked: bool,
    deleted: bool,
    id: i64,
    placement: i64,
    arrival: i64,
    block_changed_at: i64,
}
