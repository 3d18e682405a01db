//! Signing an `app-1.0` user in: finding or placing them, and the generation rules.

use std::sync::Arc;

use diesel::prelude::*;
use eyrie_migrations::directory::users;
use eyrie_shared::db::{Connection, ExecuteCached};
use eyrie_shared::gate::Reason;
use eyrie_shared::{ShortDigest, Uid};
use serde::{Deserialize, Serialize};

use super::Login;
use crate::error::DirectoryError;
use crate::nodes::{self, canonical, placement};
use crate::service::Service;
use crate::store::uids::UidScheme;
use crate::users::{Account, NewUser, Place, UserRow, create_one, passwords};

/// A verified identity that asks for a token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignIn {
    /// From [`user_key`](crate::user_key).
    pub key: String,
    /// Missing and 0 mean the same.
    pub generation: Option<i64>,
    /// The provider leaves the generation out of some assertions, and those are not compared.
    pub generation_is_optional: bool,
    /// When the assertion was issued, in Unix seconds, if a change of password can outdate it.
    pub issued_at: Option<i64>,
    pub device: Option<String>,
    pub allow_new_user: bool,
    /// A new user is allowed all the same if the service has never had one.
    pub allow_first_user: bool,
    pub device_policy: DevicePolicy,
}

/// What a sign-in does to the user's other devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DevicePolicy {
    /// Nothing.
    Shared,
    /// It ends their tokens.
    EvictOthers,
    /// It is refused if another device has taken the sign-in. A client that replaces a token by
    /// itself asks for this, so that only a person's act evicts a device.
    KeepIfHeld,
}

/// What goes into the user's token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admission {
    pub uid: Uid,
    pub node: String,
    pub epoch: i64,
    /// The account's random id.
    pub account: i64,
    pub arrival: i64,
    /// The same for each account that this person has had, and it does not name them.
    pub identity: String,
}

impl Login {
    pub async fn sign_in(&self, request: SignIn) -> Result<Admission, DirectoryError> {
        let request = Arc::new(request);
        let record = UserRow::in_force(self.records.rows(request.key.clone()).await?);
        record.iter().for_each(|record| eyrie_shared::http::note_user(record.uid));
        request.check(record.as_ref())?;
        if let Some(admission) = record.as_ref().and_then(|record| request.admission_if_unchanged(record)) {
            return Ok(admission);
        }
        let unplaced = record.as_ref().is_none_or(UserRow::needs_node);
        if let Some(server) = self.assignment_url.as_ref().filter(|_| unplaced) {
            return self.delegate(server, Service::App, &*request).await;
        }
        let (now, uids) = (self.store.clock.millis(), UidScheme::of(&self.store.settings, Service::App));
        if record.is_none()
            && request.allow_new_user
            && let Some((account, _)) = self.new_users.place(request.new_user(uids, now)).await?
        {
            self.gates.deliver_soon();
            return Ok(request.admission(&account));
        }
        let admission = self.store.change(move |conn| request.apply(conn, uids, now)).await?;
        if record.is_some() {
            self.gates.deliver_briefly(admission.uid).await;
        } else {
            self.gates.deliver_soon();
        }
        Ok(admission)
    }
}

impl SignIn {
    fn generation(&self) -> i64 {
        self.generation.unwrap_or(0)
    }

    fn new_user(&self, uids: UidScheme, now: i64) -> NewUser {
        let (email, generation) = (self.key.clone(), self.generation());
        NewUser {
            service: Service::App,
            email,
            generation,
            keys_changed_at: None,
            client_state: String::new(),
            device: self.device.clone().filter(|_| self.device_policy != DevicePolicy::Shared),
            now,
            uids,
        }
    }

    fn check(&self, record: Option<&UserRow>) -> Result<(), DirectoryError> {
        let Some(record) = record else {
            return if self.allow_new_user || self.allow_first_user {
                Ok(())
            } else {
                Err(DirectoryError::NewUsersDisabled)
            };
        };
        if record.account.as_ref().is_some_and(|account| account.blocked) {
            return Err(DirectoryError::Blocked);
        }
        let retired = record.generation == i64::MAX && record.replaced_at.is_some();
        let outdated = passwords::predates_change(self.issued_at, record.password_changed_at);
        let compared = self.generation() != 0 || !self.generation_is_optional;
        if retired || outdated || (compared && self.generation() < record.generation) {
            return Err(DirectoryError::InvalidGeneration);
        }
        let taken = |account: &Account| {
            self.evicts(account) && (account.device.is_some() || account.reason == Reason::SignedInElsewhere)
        };
        if self.device_policy == DevicePolicy::KeepIfHeld && record.account.as_ref().is_some_and(taken) {
            return Err(DirectoryError::SignedInElsewhere);
        }
        Ok(())
    }

    /// The usual case: a returning user for whom nothing changes.
    fn admission_if_unchanged(&self, record: &UserRow) -> Option<Admission> {
        let account = record.settled()?;
        let unchanged =
            record.replaced_at.is_none() && self.generation() <= record.generation && !self.evicts(account);
        unchanged.then(|| self.admission(account))
    }

    /// A request that names no device counts as a new one.
    fn evicts(&self, account: &Account) -> bool {
        self.device_policy != DevicePolicy::Shared && (self.device.is_none() || self.device != account.device)
    }

    fn apply(&self, conn: &mut Connection, uids: UidScheme, now: i64) -> Result<Admission, DirectoryError> {
        let record = UserRow::by_key(conn, &self.key)?;
        self.check(record.as_ref())?;
        let Some(mut record) = record else { return self.create(conn, uids, now) };
        if record.needs_node() {
            record = reassign(conn, &record)?;
        }
        let mut account = record.settle(conn, now)?;
        if self.generation() > record.generation {
            diesel::update(users::table.find(record.uid))
                .set(users::generation.eq(self.generation()))
                .execute_cached(conn)?;
            account.raise_epoch(conn, Reason::Revoked, now)?;
        }
        if self.evicts(&account) {
            account.device.clone_from(&self.device);
            account.raise_epoch(conn, Reason::SignedInElsewhere, now)?;
        }
        Ok(self.admission(&account))
    }

    fn create(&self, conn: &mut Connection, uids: UidScheme, now: i64) -> Result<Admission, DirectoryError> {
        if !self.allow_new_user && crate::service::has_had_users(conn, Service::App)? {
            return Err(DirectoryError::NewUsersDisabled);
        }
        let node = placement::place_app_user(conn)?;
        Ok(self.admission(&create_one(conn, &self.new_user(uids, now), Place::from(&node))?))
    }

    fn admission(&self, account: &Account) -> Admission {
        let Account { uid, epoch, id, arrival, .. } = *account;
        let (node, identity) =
            (account.home.clone().unwrap_or_default(), ShortDigest::of(self.key.as_bytes()).to_string());
        Admission { uid, node, epoch, account: id, arrival, identity }
    }
}

/// Finds a node for a user whom plain SQL unassigned, or whose node's row it deleted.
/// They stay with their data if that node is registered and not down.
fn reassign(conn: &mut Connection, record: &UserRow) -> Result<UserRow, DirectoryError> {
    let home = record.node_url.as_deref().map(canonical).or_else(|| record.account.as_ref()?.home.clone());
    let old = home.map(|home| nodes::find(conn, Service::App, &home)).transpose()?.flatten();
    placement::count_out(conn, record.node_id, 0)?;
    let node = match old.filter(|node| node.downed == 0) {
        Some(node) => placement::count_in(conn, node.id).map(|()| node)?,
        None => placement::place_app_user(conn)?,
    };
    let columns = (users::nodeid.eq(node.id), users::replaced_at.eq(None::<i64>));
    diesel::update(users::table.find(record.uid)).set(columns).execute(conn)?;
    UserRow::by_uid(conn, record.uid)
}
