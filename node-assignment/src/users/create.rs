//! The one place that creates users, for both services, alone or in a batch.

use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind::UniqueViolation, Error::DatabaseError};
use eyrie_migrations::directory::{accounts, users};
use eyrie_shared::db::{Cached, Connection};
use eyrie_shared::{Uid, insert_rows, on_backend};

use super::Account;
use crate::error::DirectoryError;
use crate::nodes::{Node, canonical};
use crate::service::Service;
use crate::store::uids::{last_uid, skip_uids_through};

/// Someone who needs a row in `users`.
pub(crate) struct NewUser {
    pub service: Service,
    pub email: String,
    pub generation: i64,
    pub keys_changed_at: Option<i64>,
    pub client_state: String,
    pub device: Option<String>,
    pub now: i64,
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

/// Finds the uids of rows that were just inserted, in their order.
type FindUids<E> = fn(&mut Connection, &[(&NewUser, Place)]) -> Result<Vec<Uid>, E>;

/// The user may have older rows.
pub(crate) fn create_one(conn: &mut Connection, user: &NewUser, place: Place) -> QueryResult<Uid> {
    let find: FindUids<diesel::result::Error> = |conn, _| Ok(vec![Uid::new(conn.last_insert_id("users")?)]);
    create(conn, &[(user, place)], find)?.pop().ok_or(diesel::NotFound)
}

/// For different users of one service. If one of them has a row already, it fails, and the transaction must be undone.
pub(crate) fn create_all(
    conn: &mut Connection,
    placed: &[(&NewUser, Place)],
) -> Result<Vec<Uid>, DirectoryError> {
    create(conn, placed, read_back)
}

/// Inserts each user's row, with an account if they are on one of Eyrie's nodes, and gives their uids in order.
fn create<E: From<diesel::result::Error>>(
    conn: &mut Connection,
    placed: &[(&NewUser, Place)],
    find_uids: FindUids<E>,
) -> Result<Vec<Uid>, E> {
    match insert_users(conn, placed) {
        // Plain SQL has inserted rows with uids that the counter had yet to give out.
        Err(DatabaseError(UniqueViolation, _)) => {
            conn.catch_up_id_counter("users", "uid")?;
            insert_users(conn, placed)?
        }
        inserted => inserted?,
    };
    let uids = find_uids(conn, placed)?;
    match insert_accounts(conn, placed, &uids) {
        // The auto-increment counter of `users` was set back, so one of these uids was used before and
        // may have data on some shard. Skip past all known uids, and insert again.
        Err(DatabaseError(UniqueViolation, _)) => {
            diesel::delete(users::table.filter(users::uid.eq_any(&uids))).execute(conn)?;
            let last = last_uid(conn)?;
            skip_uids_through(conn, last)?;
            insert_users(conn, placed)?;
            let uids = find_uids(conn, placed)?;
            Ok(insert_accounts(conn, placed, &uids).map(|()| uids)?)
        }
        inserted => Ok(inserted.map(|()| uids)?),
    }
}

fn insert_users(conn: &mut Connection, placed: &[(&NewUser, Place)]) -> QueryResult<()> {
    let rows: Vec<UserRow> = placed
        .iter()
        .map(|(user, place)| UserRow {
            service: place.service_id,
            email: &user.email,
            generation: user.generation,
            client_state: &user.client_state,
            created_at: user.now,
            nodeid: place.node_id,
            keys_changed_at: user.keys_changed_at,
        })
        .collect();
    insert_rows!(conn, users::table, rows).map(drop)
}

/// The ids of one statement need not be consecutive, so they are read back. That also shows who had a row before,
/// which saves asking first.
fn read_back(conn: &mut Connection, placed: &[(&NewUser, Place)]) -> Result<Vec<Uid>, DirectoryError> {
    let [(_, first), ..] = placed else { return Ok(Vec::new()) };
    let emails = placed.iter().map(|(user, _)| &user.email);
    let theirs = users::table
        .filter(users::email.eq_any(emails.clone()))
        .filter(crate::service::of_user().eq(first.service_id));
    let theirs = Cached::for_list(placed.len(), theirs.select((users::email, users::uid)));
    let stored: Vec<(String, Uid)> = on_backend!(conn, theirs.load(conn))?;
    if stored.len() > placed.len() {
        return Err(DirectoryError::Conflict("a new user has been created meanwhile".to_owned()));
    }
    let uid_of = |email: &String| {
        stored.iter().find(|(found, _)| found == email).map(|(_, uid)| *uid).ok_or(diesel::NotFound)
    };
    Ok(emails.map(uid_of).collect::<QueryResult<_>>()?)
}

fn insert_accounts(conn: &mut Connection, placed: &[(&NewUser, Place)], uids: &[Uid]) -> QueryResult<()> {
    let with_account = placed
        .iter()
        .zip(uids)
        .filter(|((user, place), _)| user.service == Service::App || place.is_own_sync_node);
    let accounts: Vec<Account> = with_account
        .map(|((user, place), &uid)| Account {
            uid,
            home: Some(canonical(place.url)),
            device: user.device.clone(),
            ..Account::default()
        })
        .collect();
    let rows: Vec<_> = accounts.iter().map(Account::columns).collect();
    if rows.is_empty() { Ok(()) } else { insert_rows!(conn, accounts::table, rows).map(drop) }
}

#[derive(Insertable)]
#[diesel(table_name = users, treat_none_as_default_value = false)]
struct UserRow<'a> {
    service: i32,
    email: &'a str,
    generation: i64,
    client_state: &'a str,
    created_at: i64,
    nodeid: i64,
    keys_changed_at: Option<i64>,
}
