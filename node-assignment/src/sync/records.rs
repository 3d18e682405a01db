//! Finding a user's current row, and storing what an accepted request changes.

use std::cmp::Reverse;
use std::sync::Arc;

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, nodes, own_sync_nodes, password_changes, services, users};
use eyrie_shared::Uid;
use eyrie_shared::db::{Cached, Connection, ExecuteCached};

use super::SyncUsers;
use super::{Refusal, SyncRequest, SyncUser};
use crate::error::DirectoryError;
use crate::nodes::placement::SyncPolicy;
use crate::nodes::{Node, placement};
use crate::service::{self, Service};
use crate::store::unindexed;
use crate::users::{Account, AccountEvent, NewUser, Place, UserRow, create_one, passwords, revoke_all};

/// Client states from before this many rows are forgotten.
const REMEMBERED_ROWS: usize = 20;

#[derive(Clone, Queryable)]
pub(crate) struct Row {
    pub uid: Uid,
    pub service_id: i32,
    pub generation: i64,
    pub keys_changed_at: Option<i64>,
    pub client_state: String,
    pub created_at: i64,
    pub replaced_at: Option<i64>,
    pub node_id: i64,
    pub node: Option<String>,
    account: Option<RowAccount>,
    own_sync_url: Option<String>,
    pub password_changed_at: Option<i64>,
}

#[derive(Clone, Queryable)]
pub(crate) struct RowAccount {
    blocked: bool,
    epoch: i64,
    home: Option<String>,
    id: i64,
    arrival: i64,
}

impl Row {
    /// Whether the row is on one of Eyrie's nodes, and its account does not say so yet. Plain SQL or a
    /// change of the node's kind leaves it so.
    fn is_unsettled(&self) -> bool {
        self.own_sync_url.is_some()
            && self.account.as_ref().is_none_or(|account| account.home != self.own_sync_url)
    }
}

/// An inner `Err` is a refusal that still commits what was written before it, as on Mozilla's server.
type Committed<T> = Result<Result<T, DirectoryError>, DirectoryError>;

impl SyncUsers {
    /// The user's current row. A new or unassigned user is placed first.
    pub async fn find_or_place(&self, request: &Arc<SyncRequest>) -> Result<SyncUser, DirectoryError> {
        let rows = ranked(self.rows.rows(request.email.clone()).await?);
        if rows.iter().any(|row| passwords::predates_change(request.issued_at, row.password_changed_at)) {
            return Err(Refusal::Generation.into());
        }
        match (current(&rows)?, &self.login.assignment_url) {
            (Some(user), _)
                if !rows[0].is_unsettled() && rows.iter().skip(1).all(|row| row.replaced_at.is_some()) =>
            {
                return Ok(user);
            }
            (None, Some(server)) => return self.login.delegate(server, Service::Sync, &**request).await,
            _ => {}
        }
        if rows.is_empty() && request.allow_new_user && self.store.settings.sync_spanner_node_id.is_none() {
            let SyncRequest { email, generation, keys_changed_at, client_state, .. } =
                SyncRequest::clone(request);
            let (generation, now) = (generation.unwrap_or(0), self.store.clock.millis());
            let new_user = NewUser {
                service: Service::Sync,
                email,
                generation,
                keys_changed_at,
                client_state,
                device: None,
                now,
                uids: self.policy().uids,
            };
            if let Some((account, node)) = self.login.new_users.place(new_user).await? {
                self.gates.deliver_soon();
                return Ok(request.copied_to(node, &[]).with_account(&account));
            }
        }
        let (request, policy, now) = (Arc::clone(request), self.policy(), self.store.clock.millis());
        let user = self.store.change(move |conn| find_or_place(conn, &request, policy, now)).await??;
        if rows.first().is_some_and(Row::is_unsettled) {
            self.gates.deliver_briefly(user.uid).await;
        } else {
            self.gates.deliver_soon();
        }
        Ok(user)
    }

    /// Checks `request` against the row that [`SyncUsers::find_or_place`] gave, and stores what it changes.
    pub async fn accept(
        &self,
        request: &Arc<SyncRequest>,
        user: SyncUser,
    ) -> Result<SyncUser, DirectoryError> {
        request.check(&user)?;
        if request.applied_to(&user) == user {
            return Ok(user);
        }
        let (request, policy, now) = (Arc::clone(request), self.policy(), self.store.clock.millis());
        // Another request may have come between, so look again under the lock.
        let user = self
            .store
            .change(move |conn| {
                let user = find_or_place(conn, &request, policy, now)??;
                request.check(&user)?;
                store(conn, &request.email, &user, request.applied_to(&user), policy, now)
            })
            .await?;
        self.gates.deliver_soon();
        Ok(user)
    }

    /// Applies a provider's event to the unreplaced rows of `email`.
    pub async fn apply_event(&self, email: String, event: AccountEvent) -> Result<(), DirectoryError> {
        let now = self.store.clock.millis();
        let apply = move |conn: &mut Connection| {
            let service =
                service::find_id(conn, Service::Sync)?.ok_or(DirectoryError::NoService(Service::Sync))?;
            let mut affected = Vec::new();
            for uid in unreplaced(service, &email).select(users::uid).load(conn)? {
                let retired = (users::generation.eq(i64::MAX), users::replaced_at.eq(now));
                let is_news = match event {
                    AccountEvent::Deleted => {
                        diesel::update(users::table.find(uid)).set(retired).execute(conn)? > 0
                    }
                    AccountEvent::PasswordChanged(time) => passwords::note_change(conn, uid, time)?,
                };
                if is_news {
                    affected.push(UserRow::by_uid(conn, uid)?);
                }
            }
            revoke_all(conn, &affected, now)?;
            Ok(affected)
        };
        for record in self.store.change(apply).await?.iter().filter(|record| record.has_gate()) {
            self.gates.deliver_briefly(record.uid).await;
        }
        Ok(())
    }
}

/// The user's newest rows, the current one first.
pub(crate) fn rows(conn: &mut Connection, email: &str) -> QueryResult<Vec<Row>> {
    Ok(ranked(rows_of_each(conn, &[email.to_owned()])?.into_iter().map(|(_, row)| row).collect()))
}

pub(crate) fn rows_of_each(conn: &mut Connection, emails: &[String]) -> QueryResult<Vec<(String, Row)>> {
    let row = (
        users::uid,
        users::service,
        users::generation,
        users::keys_changed_at,
        users::client_state,
        users::created_at,
        users::replaced_at,
        users::nodeid,
        nodes::node.nullable(),
        (accounts::blocked, accounts::epoch, accounts::home, accounts::id, accounts::arrival).nullable(),
        own_sync_nodes::url.nullable(),
        password_changes::changed_at.nullable(),
    );
    let ours = users::table
        .inner_join(services::table.on(services::id.eq(crate::service::of_user())))
        .left_join(nodes::table.on(nodes::id.eq(unindexed(users::nodeid))))
        .left_join(accounts::table.on(accounts::uid.eq(unindexed(users::uid))))
        .left_join(password_changes::table.on(password_changes::uid.eq(unindexed(users::uid))))
        .left_join(own_sync_nodes::table.on(own_sync_nodes::url.eq(nodes::node)))
        .filter(services::service.eq(Service::Sync.name()))
        .select((users::email, row));
    match emails {
        // For a single email, Diesel caches the statement by its Rust type and need not build the SQL.
        [email] => eyrie_shared::on_backend!(conn, ours.filter(users::email.eq(email)).load(conn)),
        _ => eyrie_shared::on_backend!(
            conn,
            Cached::for_list(emails.len(), ours.filter(users::email.eq_any(emails))).load(conn)
        ),
    }
}

/// Sorted here: a user has few rows, and MySQL would make a temporary table for it.
fn ranked(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_by_key(|row| Reverse((row.created_at, row.uid)));
    rows.truncate(REMEMBERED_ROWS);
    rows.sort_by_key(|row| Reverse(row.generation));
    rows
}

/// The current row, if there is one and it can be used as it is.
fn current(rows: &[Row]) -> Result<Option<SyncUser>, DirectoryError> {
    if rows.iter().any(|row| row.account.as_ref().is_some_and(|account| account.blocked)) {
        return Err(DirectoryError::Blocked);
    }
    let Some(row) = rows.first() else { return Ok(None) };
    let retired = row.generation == i64::MAX;
    match &row.node {
        Some(node) if retired || row.replaced_at.is_none() => Ok(Some(as_user(rows, row, node.clone()))),
        None if retired => Err(Refusal::RetiredWithoutNode.into()),
        _ => Ok(None),
    }
}

pub(super) fn find_or_place(
    conn: &mut Connection,
    request: &SyncRequest,
    policy: SyncPolicy,
    now: i64,
) -> Committed<SyncUser> {
    let rows = rows(conn, &request.email)?;
    if let [newest, older @ ..] = &rows[..] {
        // Mozilla's server leaves several unreplaced rows after a race.
        for row in older.iter().filter(|row| row.replaced_at.is_none()) {
            diesel::update(users::table.find(row.uid))
                .set(users::replaced_at.eq(newest.created_at))
                .execute_cached(conn)?;
        }
    }
    if let Some(user) = current(&rows)? {
        if rows[0].is_unsettled() {
            let account = UserRow::by_uid(conn, user.uid)?.settle(conn, now)?;
            return Ok(Ok(user.with_account(&account)));
        }
        return Ok(Ok(user));
    }
    let may_place = !rows.is_empty()
        || request.allow_new_user
        || (request.allow_first_user && !service::has_had_users(conn, Service::Sync)?);
    let node = if may_place { placement::place_sync_user(conn, policy)? } else { None };
    let Some(node) = node else {
        return Ok(Err(match service::find_id(conn, Service::Sync)? {
            None => DirectoryError::NoService(Service::Sync),
            Some(_) if may_place => DirectoryError::NoRoom(Service::Sync),
            Some(_) => DirectoryError::NewUsersDisabled,
        }));
    };
    insert(conn, &request.email, request.copied_to(node, &rows), policy, after(&rows, now)).map(Ok)
}

impl SyncUser {
    fn with_account(self, &Account { uid, epoch, id, arrival, .. }: &Account) -> Self {
        Self { uid, epoch, account: id, arrival, ..self }
    }
}

impl SyncRequest {
    /// The values of a new row on `node`: the current row's, or for a new user the request's.
    pub(super) fn copied_to(&self, node: Node, rows: &[Row]) -> SyncUser {
        match rows.first() {
            Some(row) => SyncUser {
                node_id: node.id,
                on_own_node: node.own_sync_url.is_some(),
                ..as_user(rows, row, node.url)
            },
            None => SyncUser {
                uid: Uid::default(),
                on_own_node: node.own_sync_url.is_some(),
                epoch: 0,
                account: 0,
                arrival: 0,
                node: node.url,
                generation: self.generation.unwrap_or(0),
                keys_changed_at: self.keys_changed_at,
                client_state: self.client_state.clone(),
                old_client_states: Vec::new(),
                service_id: node.service_id,
                node_id: node.id,
            },
        }
    }
}

fn store(
    conn: &mut Connection,
    email: &str,
    old: &SyncUser,
    mut new: SyncUser,
    policy: SyncPolicy,
    now: i64,
) -> Result<SyncUser, DirectoryError> {
    if new.client_state != old.client_state {
        // New keys cannot read the old data, so they get a new uid, on the same node.
        new.node_id = policy.only_node.unwrap_or(new.node_id);
        return supersede(conn, email, new, policy, now);
    }
    if new != *old {
        let keys = new.keys_changed_at.unwrap_or(0);
        let not_newer = users::keys_changed_at.le(keys).or(users::keys_changed_at.is_null());
        diesel::update(
            unreplaced(new.service_id, email).filter(users::generation.le(new.generation)).filter(not_newer),
        )
        .set((users::generation.eq(new.generation), users::keys_changed_at.eq(new.keys_changed_at)))
        .execute_cached(conn)?;
    }
    Ok(new)
}

/// Inserts `user` as the current row, marks the others replaced, and gives it with its new uid.
pub(super) fn supersede(
    conn: &mut Connection,
    email: &str,
    user: SyncUser,
    policy: SyncPolicy,
    now: i64,
) -> Result<SyncUser, DirectoryError> {
    let now = after(&rows(conn, email)?, now);
    diesel::update(unreplaced(user.service_id, email))
        .set(users::replaced_at.eq(now))
        .execute_cached(conn)?;
    insert(conn, email, user, policy, now)
}

/// A new row must sort first even if another server's clock is ahead of ours.
fn after(rows: &[Row], now: i64) -> i64 {
    rows.iter().map(|row| row.created_at).fold(now, i64::max)
}

fn insert(
    conn: &mut Connection,
    email: &str,
    user: SyncUser,
    policy: SyncPolicy,
    created_at: i64,
) -> Result<SyncUser, DirectoryError> {
    let SyncUser { service_id, node_id, generation, keys_changed_at, .. } = user;
    let (email, client_state) = (email.to_owned(), user.client_state.clone());
    let row = NewUser {
        service: Service::Sync,
        email,
        generation,
        keys_changed_at,
        client_state,
        device: None,
        now: created_at,
        uids: policy.uids,
    };
    let account = create_one(
        conn,
        &row,
        Place { service_id, node_id, url: &user.node, is_own_sync_node: user.on_own_node },
    )?;
    Ok(user.with_account(&account))
}

pub(super) fn as_user(rows: &[Row], row: &Row, node: String) -> SyncUser {
    let states = rows.iter().map(|old| &old.client_state).filter(|state| **state != row.client_state);
    SyncUser {
        uid: row.uid,
        node,
        generation: row.generation,
        keys_changed_at: row.keys_changed_at,
        client_state: row.client_state.clone(),
        on_own_node: row.own_sync_url.is_some(),
        epoch: row.account.as_ref().map_or(0, |account| account.epoch),
        account: row.account.as_ref().map_or(0, |account| account.id),
        arrival: row.account.as_ref().map_or(0, |account| account.arrival),
        old_client_states: states.cloned().collect(),
        service_id: row.service_id,
        node_id: row.node_id,
    }
}

#[diesel::dsl::auto_type(no_type_alias)]
fn unreplaced<'a>(service: i32, email: &'a str) -> _ {
    users::table
        .filter(users::email.eq(email))
        .filter(users::service.eq(service))
        .filter(users::replaced_at.is_null())
}
