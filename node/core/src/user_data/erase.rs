//! Deleting a user's rows from the shard. Those of a large user go in many short transactions.

use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind::ForeignKeyViolation, Error::DatabaseError};
use eyrie_migrations::shard::copy_changes;
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::db::table::{Cursor, Extent};

use super::Catalog;
use super::catalog::{SMALL, in_use};
use super::copies::{self, CopyState, Role};
use crate::error::Error;
use crate::gate::{self, removals};

/// For a user who erases their data and keeps their account. Removed devices stay removed.
/// Tells whether all is gone; if not, call it again in another transaction.
pub(crate) fn some_content(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    now: i64,
) -> Result<bool, Error> {
    // These deletions are not noted, so a copy that is under way would bring the rows back.
    if copies::find(conn, uid)?.is_some_and(|copy| copy.role == Role::Sending) {
        copies::set_role(conn, uid, Role::Ended)?;
    }
    removals::note_erasure(conn, uid, now)?;
    delete_some_rows(conn, catalog, uid, SMALL)
}

/// Deletes up to `limit` of what a user's row in `eyrie_copies` gives up. Tells whether nothing is left to delete.
pub(crate) fn drop_some(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    limit: Extent,
) -> Result<bool, Error> {
    gate::lock(conn, uid)?;
    let Some(copy) = copies::find(conn, uid)?.filter(CopyState::is_being_dropped) else { return Ok(true) };
    let notes = copy_changes::table.filter(copy_changes::uid.eq(uid));
    if let Some(first) =
        notes.select(diesel::dsl::min(copy_changes::number)).get_result::<Option<i64>>(conn)?
    {
        diesel::delete(notes.filter(copy_changes::number.lt(first + SMALL.rows as i64))).execute(conn)?;
        return Ok(false);
    }
    if copy.role == Role::Dropping {
        if !delete_some_rows(conn, catalog, uid, limit)? {
            return Ok(false);
        }
        catalog.removals.delete(conn, &[uid])?;
    }
    copies::forget(conn, uid)?;
    Ok(true)
}

/// For users who have left the shard or were deleted, and whose rows are few.
pub(super) fn everything(conn: &mut Connection, catalog: &Catalog, uids: &[Uid]) -> Result<(), Error> {
    if uids.is_empty() {
        return Ok(());
    }
    delete_extensions_rows(conn, catalog, uids)?;
    Ok(catalog.removals.delete(conn, uids)?)
}

/// Tells whether the extensions' tables have none of the user's rows left.
fn delete_some_rows(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    limit: Extent,
) -> Result<bool, Error> {
    let (foreign, mut deleted) = (catalog.foreign(conn)?, Extent::default());
    for entry in catalog.own.iter().chain(&foreign).rev() {
        let mut cursor = Cursor::default();
        while let Some(page) = entry.table.page(conn, uid, &cursor)? {
            if deleted.rows > 0 && !(deleted + page.extent).is_within(limit) {
                return Ok(false);
            }
            match entry.table.delete_page(conn, &page) {
                // What cannot go by its key goes with the rest below.
                Ok(0) | Err(DatabaseError(ForeignKeyViolation, _)) => break,
                outcome => outcome?,
            };
            deleted += page.extent;
            cursor = page.next;
        }
    }
    delete_extensions_rows(conn, catalog, &[uid]).map(|()| true)
}

/// Also those of extensions that this binary lacks: an erasure must leave nothing.
fn delete_extensions_rows(conn: &mut Connection, catalog: &Catalog, uids: &[Uid]) -> Result<(), Error> {
    let foreign = catalog.foreign(conn)?;
    // Backwards, since a later table may refer to an earlier one. The order of foreign tables is not
    // known, so one that others still refer to is tried again after them.
    let mut left = in_use(conn, catalog.own.iter().chain(&foreign).rev().map(|entry| &entry.table), uids)?;
    while !left.is_empty() {
        let mut referenced = Vec::new();
        for &table in &left {
            match table.delete(conn, uids) {
                Err(DatabaseError(ForeignKeyViolation, _)) if referenced.len() + 1 < left.len() => {
                    referenced.push(table)
                }
                deleted => deleted?,
            }
        }
        left = referenced;
    }
    Ok(())
}
