//! The one place that creates users, for both services, alone or in a batch.

use std::collections::BTreeMap;

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, users};
use eyrie_shared::db::{Cached, Connection};
use eyrie_shared::gate::{GateCall, Step};
use eyrie_shared::{Uid, insert_rows, on_backend, random_id};

use super::Account;
use crate::error::DirectoryError;
use crate::gates::enqueue;
use crate::nodes::{Node, canonical};
use crate::service::Service;
use crate::store::is_recovery_pending;
use crate::store::uids::UidScheme;

/// Someone who needs a row in `users`.
pub(crate) struct NewUser {
    pub service: Service,
    pub email: String,
    pub generation: i64,
    pub keys_changed_at: Option<i64>,
    pub client_state: String,
    pub device: Option<String>,
    pub now: i64,
    pub uids: UidScheme,
}

/// The node that a new user will live on. The caller counts them there.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub service_id: i32,
    pub node_id: i64,
    pub url: &'a str,
    pub is_own_sync_node: bool,
}

impl<'a> From<&'a Node> for Place<'a> {
    fn from(node: &'a Node) -> Self {
        Self {
            service_id: node.service_id,
            node_id: node.id,
            url: &node.url,
            is_own_sync_node: node.own_sync_url.is_some(),
        }
    }
}

/// The user may have older rows.
pub(crate) fn create_one(
    conn: &mut Connection,
    user: &NewUser,
    place: Place,
) -> Result<Account, DirectoryError> {
    Ok(create(conn, &[(user, place)])?.pop().ok_or(diesel::NotFound)?)
}

/// For different users of one service. It fails if one of them has a row already.
pub(crate) fn create_all(
    conn: &mut Connection,
    placed: &[(&NewUser, Place)],
) -> Result<Vec<Account>, DirectoryError> {
    let theirs = users::table
        .filter(users::email.eq_any(placed.iter().map(|(user, _)| &user.email)))
        .filter(crate::service::of_user().eq(placed.first().map_or(0, |(_, place)| place.service_id)));
    if !on_backend!(conn, Cached::for_list(placed.len(), theirs.select(users::uid)).load::<Uid>(conn))?
        .is_empty()
    {
        return Err(DirectoryError::Conflict("a new user has been created meanwhile".to_owned()));
    }
    create(conn, placed)
}

/// Inserts each user's row, and gives their accounts in order. That of a user on Mozilla's node has only
/// the uid, and is not stored.
fn create(conn: &mut Connection, placed: &[(&NewUser, Place)]) -> Result<Vec<Account>, DirectoryError> {
    let Some((NewUser { uids, now, .. }, _)) = placed.first() else { return Ok(Vec::new()) };
    if is_recovery_pending(conn)? {
        return Err(DirectoryError::Recovering(
            "the directory has gone back, and cannot tell yet whether this user has an account; try again"
                .into(),
        ));
    }
    let uids: Vec<Uid> = (uids.next(conn, placed.len(), *now)?..).map(Uid::new).take(placed.len()).collect();
    let rows: Vec<NewUserRow> = (placed.iter().zip(&uids))
        .map(|((user, place), &uid)| NewUserRow {
            uid,
            service: place.service_id,
            email: &user.email,
            generation: user.generation,
            client_state: &user.client_state,
            created_at: user.now,
            nodeid: place.node_id,
            keys_changed_at: user.keys_changed_at,
        })
        .collect();
    insert_rows!(conn, users::table, rows)?;
    // For plain SQL and Mozilla's token server, which leave the uid to the database.
    conn.catch_up_id_counter("users", "uid")?;
    let account = |((user, place), uid): (&(&NewUser, Place), Uid)| {
        let bare = Account { uid, ..Account::default() };
        if user.service == Service::Sync && !place.is_own_sync_node {
            return bare;
        }
        Account { id: random_id(), home: Some(canonical(place.url)), device: user.device.clone(), ..bare }
    };
    let accounts: Vec<Account> = placed.iter().zip(uids).map(account).collect();
    insert_accounts(conn, accounts.iter().filter(|account| account.home.is_some()).collect(), *now)?;
    Ok(accounts)
}

fn insert_accounts(conn: &mut Connection, accounts: Vec<&Account>, now: i64) -> QueryResult<()> {
    if accounts.is_empty() {
        return Ok(());
    }
    let rows: Vec<_> = accounts.iter().map(|account| account.columns()).collect();
    insert_rows!(conn, accounts::table, rows)?;

    // Each gets a gate and a seal, whether they store anything or not.
    let mut calls = BTreeMap::<&str, Vec<GateCall>>::new();
    for account in &accounts {
        calls
            .entry(account.home.as_deref().unwrap_or_default())
            .or_default()
            .push(account.gate_call(Step::None));
    }
    calls.into_iter().try_for_each(|(url, calls)| enqueue(conn, url, &calls, now))
}

#[derive(Insertable)]
#[diesel(table_name = users, treat_none_as_default_value = false)]
struct NewUserRow<'a> {
    uid: Uid,
    service: i32,
    email: &'a str,
    generation: i64,
    client_state: &'a str,
    created_at: i64,
    nodeid: i64,
    keys_changed_at: Option<i64>,
}
