//! Choosing uids. They follow the clock, so that none is issued twice even if the directory goes back.
//!
//! A long uid is the time in milliseconds. Mozilla's storage server takes ten digits at most, so users whom it
//! may have to serve get short ones, which rise by ten a second. While users sign up faster than that, uids
//! run ahead of the clock.

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Nullable};
use eyrie_migrations::directory::{accounts, nodes, own_sync_nodes, services};
use eyrie_shared::db::{Connection, Sql};
use eyrie_shared::{Service, Uid, on_backend};

use crate::settings::DirectorySettings;

const SHORT_UIDS_END: i64 = 10_000_000_000;
/// The short uid of 2026-01-01, and that time. It is above the time in seconds, which a directory may hold as uids.
const SHORT_UIDS_START: (i64, i64) = (2_000_000_000, 1_767_225_600_000);
const MS_IN_A_SHORT_UID: i64 = 100;
/// How far sign-ups can be believed to have run ahead of the clock.
const LARGEST_LEAD: i64 = 100_000_000;

/// Which uids a user may get.
#[derive(Clone, Copy)]
pub(crate) enum UidScheme {
    Counted,
    Short,
    Long,
    /// Mozilla's token server may share the directory, and it counts on from the highest uid.
    ShortBesideMozilla,
}

impl UidScheme {
    pub fn of(settings: &DirectorySettings, service: Service) -> Self {
        match service {
            _ if settings.small_uids => Self::Counted,
            Service::Sync => Self::Short,
            Service::App if settings.offers(Service::Sync) => Self::ShortBesideMozilla,
            Service::App => Self::Long,
        }
    }

    /// The first of `count` uids in a row that nobody has had. Call it under the directory's lock.
    pub fn next(self, conn: &mut Connection, count: usize, now: i64) -> QueryResult<i64> {
        match self {
            Self::Counted => first_unused(conn, i64::MAX),
            Self::Long => Ok(first_unused(conn, i64::MAX)?.max(now)),
            Self::ShortBesideMozilla if !has_mozillas_node(conn)? => Self::Long.next(conn, count, now),
            Self::Short | Self::ShortBesideMozilla => {
                match first_unused(conn, SHORT_UIDS_END)?.max(short_uid_at(now)) {
                    first if first + count as i64 <= SHORT_UIDS_END => Ok(first),
                    _ => Self::Long.next(conn, count, now),
                }
            }
        }
    }
}

/// Whether a directory can have issued this uid by now. New uids follow the highest that is known, so a node's
/// word must not be able to use them up.
pub(crate) fn is_plausible(uid: Uid, now: i64) -> bool {
    uid.get() <= LARGEST_LEAD + if uid.get() < SHORT_UIDS_END { short_uid_at(now) } else { now }
}

/// The highest uid that has an account. An account outlasts its user.
pub(crate) fn last_uid(conn: &mut Connection) -> QueryResult<Uid> {
    let last: Option<Uid> = accounts::table.select(diesel::dsl::max(accounts::uid)).get_result(conn)?;
    Ok(last.unwrap_or_default())
}

fn short_uid_at(now: i64) -> i64 {
    SHORT_UIDS_START.0 + (now - SHORT_UIDS_START.1) / MS_IN_A_SHORT_UID
}

/// The uid after the highest below `end`.
fn first_unused(conn: &mut Connection, end: i64) -> QueryResult<i64> {
    let highest =
        |table| format!("(SELECT {} FROM {table} WHERE uid < ?)", conn.dialect().as_integer("MAX(uid)"));
    let query =
        Sql::new(format!("SELECT {}, {}", highest("users"), highest("eyrie_accounts"))).bind(end).bind(end);
    let rows = query.rows::<(Nullable<BigInt>, Nullable<BigInt>)>();
    let (user, account): (Option<i64>, Option<i64>) = on_backend!(conn, rows.get_result(conn))?;
    Ok(user.max(account).unwrap_or(0).max(0) + 1)
}

fn has_mozillas_node(conn: &mut Connection) -> QueryResult<bool> {
    let mozillas = nodes::table
        .inner_join(services::table.on(services::id.eq(nodes::service)))
        .left_join(own_sync_nodes::table.on(own_sync_nodes::url.eq(nodes::node)))
        .filter(services::service.eq(Service::Sync.name()))
        .filter(own_sync_nodes::url.nullable().is_null());
    Ok(on_backend!(conn, mozillas.count().get_result::<i64>(conn))? > 0)
}
