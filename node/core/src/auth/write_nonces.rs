//! A write stores its nonce in its own transaction, so that no replica and no later process repeats it.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::shard::write_nonces;
use eyrie_shared::db::{Connection, Database, DbError, LONGEST_PREPARED_LIST, Sql, SqlValue};
use eyrie_shared::{Clock, Tasks};
use sha2::{Digest, Sha256};

use super::nonces::NonceError;
use super::verifier::nonce_refusal;
use crate::error::Error;

const SWEEP_PAUSE: Duration = Duration::from_secs(10);
/// Another replica's clock may be behind ours.
const MARGIN_SECONDS: i64 = 30;
const SWEPT_AT_ONCE: i64 = 2000;

/// One request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Nonce {
    /// From when it is refused as too old, in Unix seconds.
    pub(super) expires: i64,
    pub(super) fingerprint: i64,
}

impl Nonce {
    pub(super) fn new(token: &str, ts: i64, nonce: &str, expires: i64) -> Self {
        let digest =
            Sha256::new().chain_update(token).chain_update(ts.to_be_bytes()).chain_update(nonce).finalize();
        Self { expires, fingerprint: i64::from_be_bytes(std::array::from_fn(|index| digest[index])) }
    }

    /// Fails if one of them is stored already.
    pub fn save_all(conn: &mut Connection, all: &[Self]) -> Result<(), Error> {
        if all.is_empty() {
            return Ok(());
        }
        let (insert, ending) = conn.dialect().insert_unless_present();
        let rows = all.iter().map(|nonce| [nonce.expires, nonce.fingerprint].map(SqlValue::from));
        let insert = Sql::new(format!("{insert} eyrie_write_nonces (expires, fingerprint) VALUES "));
        let insert = insert.frequent(all.len() <= LONGEST_PREPARED_LIST).push_rows(rows).push(ending);
        if insert.execute(conn)? < all.len() {
            return Err(nonce_refusal(NonceError::Replayed).into());
        }
        Ok(())
    }
}

pub(super) fn start_sweeping(shard: &Database, clock: &Clock, tasks: &Tasks) {
    tasks.repeat(
        "sweeping the nonces of writes",
        SWEEP_PAUSE,
        &(shard.clone(), clock.clone()),
        |(shard, clock)| async move {
            use write_nonces::{expires, fingerprint, table};
            let old =
                table.filter(expires.lt(clock.seconds() - MARGIN_SECONDS)).order((expires, fingerprint));
            let oldest = move |conn: &mut Connection| {
                Ok::<_, DbError>(old.limit(SWEPT_AT_ONCE).load::<(i64, i64)>(conn)?.pop())
            };
            while let Some((second, last)) = shard.read(oldest).await? {
                let rows = table.filter(expires.le(second).and(expires.lt(second).or(fingerprint.le(last))));
                shard.write(0, move |conn| Ok::<_, DbError>(diesel::delete(rows).execute(conn)?)).await?;
            }
            Ok::<(), DbError>(())
        },
    );
}
