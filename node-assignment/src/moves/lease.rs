//! Who works on a move. The holder renews its lease each second, and anyone may take over one that has run out.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::{move_leases as leases, moves};
use eyrie_shared::db::{Cached, Connection, ExecuteCached, Sql, SqlValue};
use eyrie_shared::{Uid, on_backend};
use serde::Serialize;

use super::{Move, Rate};
use crate::error::DirectoryError;
use crate::store::DirectoryDb;

/// Short, since a user who is fenced waits this long after their mover has died.
const LENGTH_MS: i64 = 3_000;
const RENEWAL_PAUSE: Duration = Duration::from_secs(1);

/// One mover's claim on some moves.
#[derive(Clone, Copy)]
pub(super) struct Lease {
    pub holder: i64,
    /// Stored with it, so that whoever takes over keeps to it.
    pub rate: Rate,
}

/// A move that has begun and not ended, with how far its copy has come.
#[derive(Clone, Debug, Queryable, Serialize)]
pub struct Unfinished {
    #[serde(flatten)]
    pub begun: Move,
    /// These three are `None` unless the user is large enough to be copied in pages.
    pub bytes_copied: Option<i64>,
    pub bytes_total: Option<i64>,
    pub seconds_left: Option<i64>,
    #[serde(skip)]
    pub(super) holder: i64,
    #[serde(skip)]
    expires_at: i64,
    #[serde(skip)]
    rate: Option<i64>,
}

/// The query for [`Unfinished`] moves, whose type is too long to write.
macro_rules! unfinished {
    () => {
        moves::table.inner_join(leases::table.on(leases::uid.eq(moves::uid))).select((
            moves::all_columns,
            leases::bytes_copied,
            leases::bytes_total,
            leases::seconds_left,
            leases::holder,
            leases::expires_at,
            leases::rate,
        ))
    };
}

impl Unfinished {
    pub(super) fn all(conn: &mut Connection) -> QueryResult<Vec<Self>> {
        on_backend!(conn, unfinished!().order(moves::started_at).load(conn))
    }

    pub(super) fn of(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Self>> {
        on_backend!(
            conn,
            Cached::for_list(uids.len(), unfinished!().filter(moves::uid.eq_any(uids))).load(conn)
        )
    }

    pub(super) fn is_deserted(&self, now: i64) -> bool {
        self.expires_at <= now
    }

    pub(super) fn rate(&self) -> Rate {
        self.rate.and_then(|rate| rate.unsigned_abs().try_into().ok())
    }
}

impl Lease {
    pub fn new(rate: Rate) -> Self {
        Self { holder: eyrie_shared::random_id(), rate }
    }

    pub fn grant(&self, conn: &mut Connection, begun: &[Move], now: i64) -> QueryResult<()> {
        let row = |begun: &Move| {
            [
                Some(begun.uid.get()),
                Some(begun.number),
                Some(self.holder),
                Some(now + LENGTH_MS),
                self.stored_rate(),
            ]
            .map(SqlValue::from)
        };
        let insert =
            Sql::new("INSERT INTO eyrie_move_leases (uid, number, holder, expires_at, rate) VALUES ");
        insert.push_rows(begun.iter().map(row)).execute(conn).map(drop)
    }

    /// Gives the user's move if its lease had run out.
    pub fn take_over(&self, conn: &mut Connection, uid: Uid, now: i64) -> QueryResult<Option<Unfinished>> {
        let Some(deserted) = Unfinished::of(conn, &[uid])?.pop().filter(|found| found.is_deserted(now))
        else {
            return Ok(None);
        };
        forget(conn, &[uid])?;
        self.grant(conn, std::slice::from_ref(&deserted.begun), now)?;
        let so_far =
            (leases::bytes_copied.eq(deserted.bytes_copied), leases::bytes_total.eq(deserted.bytes_total));
        diesel::update(leases::table.find(uid)).set(so_far).execute(conn)?;
        Ok(Some(deserted))
    }

    /// Runs `work`, and keeps renewing the lease meanwhile.
    pub async fn hold<T>(&self, store: &DirectoryDb, work: impl Future<Output = T>) -> T {
        let own = leases::table.filter(leases::holder.eq(self.holder));
        // If this keeps failing, another mover takes over, which is the right outcome.
        let renew = move |conn: &mut Connection, now| {
            diesel::update(own).set(leases::expires_at.eq(now + LENGTH_MS)).execute_cached(conn)
        };
        store.renewing(RENEWAL_PAUSE, renew, work).await
    }

    /// Shows others how far a copy has come. Tells whether this is still its lease.
    pub async fn report(
        &self,
        store: &DirectoryDb,
        uid: Uid,
        [copied, total]: [u64; 2],
        seconds_left: Option<u64>,
    ) -> Result<bool, DirectoryError> {
        let own = leases::table.find(uid).filter(leases::holder.eq(self.holder));
        let columns = (
            leases::bytes_copied.eq(copied as i64),
            leases::bytes_total.eq(total.max(copied) as i64),
            leases::seconds_left.eq(seconds_left.map(|seconds| seconds as i64)),
        );
        store.change(move |conn| Ok(diesel::update(own).set(columns).execute_cached(conn)? > 0)).await
    }

    fn stored_rate(&self) -> Option<i64> {
        self.rate.map(|rate| rate.get().try_into().unwrap_or(i64::MAX))
    }
}

pub(super) fn forget(conn: &mut Connection, uids: &[Uid]) -> QueryResult<()> {
    let delete = diesel::delete(leases::table.filter(leases::uid.eq_any(uids)));
    on_backend!(conn, Cached::for_list(uids.len(), delete).execute(conn)).map(drop)
}
