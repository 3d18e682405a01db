//! A write stores its nonce in its own transaction, so that no replica and no later process repeats it.

use diesel::prelude::*;
use eyrie_migrations::shard::write_nonces;
use eyrie_shared::db::{Connection, Database, DbError, LONGEST_PREPARED_LIST, Sql, SqlValue};
use eyrie_shared::http::ApiError;

use super::nonce::{Nonce, NonceError};
use crate::error::Error;

/// Another replica's clock may be behind ours.
const MARGIN_SECONDS: i64 = 30;
const SWEPT_AT_ONCE: i64 = 2000;

impl Nonce {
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
            return Err(ApiError::from(NonceError::Replayed).into());
        }
        Ok(())
    }
}

pub(super) async fn sweep(shard: &Database, now: i64) -> Result<(), DbError> {
    use write_nonces::{expires, fingerprint, table};
    let old = table.filter(expires.lt(now - MARGIN_SECONDS)).order((expires, fingerprint));
    let oldest = move |conn: &mut Connection| {
        Ok::<_, DbError>(old.limit(SWEPT_AT_ONCE).load::<(i64, i64)>(conn)?.pop())
    };
    while let Some((second, last)) = shard.read(oldest).await? {
        let rows = table.filter(expires.le(second).and(expires.lt(second).or(fingerprint.le(last))));
        shard.write(0, move |conn| Ok::<_, DbError>(diesel::delete(rows).execute(conn)?)).await?;
    }
    Ok(())
}
