//! The `eyrie_copies` table: users whose rows are too many for one transaction, and are being copied
//! or deleted a page at a time. Lock the user's gate before you change their row.

use diesel::prelude::*;
use eyrie_migrations::shard::copies;
use eyrie_shared::db::{Cached, Connection};
use eyrie_shared::{Uid, on_backend};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The user lives here. Their changes are noted, for the copy that is leaving.
    Sending = 0,
    /// That copy has ended, and only the notes remain to be deleted.
    Ended = 1,
    /// The rows here are part of a copy that is arriving.
    Receiving = 2,
    /// The rows here, and any notes, remain to be deleted.
    Dropping = 3,
}

impl From<Role> for i32 {
    fn from(role: Role) -> Self {
        role as Self
    }
}

impl TryFrom<i32> for Role {
    type Error = String;

    fn try_from(code: i32) -> Result<Self, String> {
        let all = [Self::Sending, Self::Ended, Self::Receiving, Self::Dropping];
        all.into_iter()
            .find(|role| *role as i32 == code)
            .ok_or_else(|| format!("{code} is no role of a copy"))
    }
}

#[derive(Clone, Queryable, Insertable)]
#[diesel(table_name = copies, treat_none_as_default_value = false)]
pub(crate) struct CopyState {
    pub uid: Uid,
    #[diesel(deserialize_as = i32, serialize_as = i32)]
    pub role: Role,
    pub move_number: i64,
    pub copy_id: i64,
    pub last_change: i64,
    pub position: Option<String>,
}

impl CopyState {
    pub fn new(uid: Uid, role: Role) -> Self {
        Self { uid, role, move_number: 0, copy_id: 0, last_change: 0, position: None }
    }

    /// Whether the user's rows here are only some of them, and so must never be served.
    pub fn is_partial(&self) -> bool {
        matches!(self.role, Role::Receiving | Role::Dropping)
    }

    pub fn is_being_dropped(&self) -> bool {
        matches!(self.role, Role::Ended | Role::Dropping)
    }

    pub fn save(self, conn: &mut Connection) -> QueryResult<()> {
        forget(conn, self.uid)?;
        diesel::insert_into(copies::table).values(self).execute(conn).map(drop)
    }
}

pub(crate) fn find(conn: &mut Connection, uid: Uid) -> QueryResult<Option<CopyState>> {
    on_backend!(conn, copies::table.find(uid).get_result(conn)).optional()
}

pub(super) fn find_many(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<CopyState>> {
    if let [uid] = uids {
        return Ok(Vec::from_iter(find(conn, *uid)?));
    }
    on_backend!(conn, Cached::for_list(uids.len(), copies::table.filter(copies::uid.eq_any(uids))).load(conn))
}

/// Some of the users of whom something remains to be deleted.
pub(crate) fn being_dropped(conn: &mut Connection) -> QueryResult<Vec<Uid>> {
    let roles = copies::role.eq(i32::from(Role::Ended)).or(copies::role.eq(i32::from(Role::Dropping)));
    on_backend!(conn, copies::table.filter(roles).select(copies::uid).limit(64).load(conn))
}

/// Keeps the other columns, if the user has a row.
pub(super) fn set_role(conn: &mut Connection, uid: Uid, role: Role) -> QueryResult<()> {
    match diesel::update(copies::table.find(uid)).set(copies::role.eq(i32::from(role))).execute(conn)? {
        0 => CopyState::new(uid, role).save(conn),
        _ => Ok(()),
    }
}

pub(super) fn forget(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    diesel::delete(copies::table.find(uid)).execute(conn).map(drop)
}
