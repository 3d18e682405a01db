//! Making a request that is sent twice count once.

use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_node_core::{Connection, Error, Location, Setup, Uid};
use eyrie_shared::db::Sql;
use eyrie_shared::{ShortDigest, on_backend};

use super::Quotas;

const MAX_KEY_BYTES: usize = 255;
const LIFETIME_MS: i64 = 24 * 3600 * 1000;
const SWEEP_PAUSE: Duration = Duration::from_secs(60);
const SWEPT_AT_ONCE: i64 = 500;

/// The digest of a request's `Idempotency-Key`, if it has one.
pub fn key_digest(headers: &HeaderMap) -> Result<Option<String>, Error> {
    match headers.get("idempotency-key").map(|key| key.as_bytes()) {
        Some(key) if key.is_empty() || key.len() > MAX_KEY_BYTES => {
            Err(Error::bad_request(format!("an Idempotency-Key has 1 to {MAX_KEY_BYTES} bytes"))
                .at(Location::Header, "Idempotency-Key"))
        }
        key => Ok(key.map(|key| ShortDigest::of(key).to_string())),
    }
}

/// A table of users' rows that remembers the number with which each request with a key was answered.
#[derive(Clone, Copy)]
pub struct Answers {
    table: &'static str,
    for_each_user: i64,
}

/// A request that has an `Idempotency-Key`.
pub struct KeyedRequest {
    key: String,
    body: String,
}

impl KeyedRequest {
    /// One key may be used once in each `scope`.
    pub fn of(headers: &HeaderMap, scope: &str, body: &[u8]) -> Result<Option<Self>, Error> {
        let request = |key: String| Self {
            key: ShortDigest::of((key + scope).as_bytes()).to_string(),
            body: ShortDigest::of(body).to_string(),
        };
        Ok(key_digest(headers)?.map(request))
    }
}

impl Answers {
    /// Starts the sweep of `table`.
    pub fn start(setup: &mut Setup, table: &'static str, quotas: &Quotas) -> Self {
        let answers = Self { table, for_each_user: quotas.idempotency_keys.get().into() };
        setup.repeat(&format!("sweeping {table}"), SWEEP_PAUSE, move |node| async move {
            let oldest_kept = node.now() - LIFETIME_MS;
            while let Some(last) =
                node.read_shard(move |conn| Ok(answers.end_of_expired(conn, oldest_kept)?)).await?
            {
                let delete = Sql::new(format!("DELETE FROM {table} WHERE created_at <= ?")).bind(last);
                node.write_shard(move |conn| Ok(delete.execute(conn)?)).await?;
            }
            Ok(())
        });
        answers
    }

    /// Runs `change`, unless this request has been answered before. Call it inside the user's write.
    pub fn once(
        self,
        conn: &mut Connection,
        uid: Uid,
        request: Option<&KeyedRequest>,
        now: i64,
        change: impl FnOnce(&mut Connection) -> Result<i64, Error>,
    ) -> Result<i64, Error> {
        let (table, Some(KeyedRequest { key, body })) = (self.table, request) else { return change(conn) };
        let own = |start: &str| {
            Sql::new(format!("{start} FROM {table} WHERE uid = ? AND digest = ?")).bind(uid).bind(&**key)
        };
        let find = own("SELECT body_digest, answer, created_at");
        let earlier: Option<(String, i64, i64)> =
            on_backend!(conn, find.rows::<(Text, BigInt, BigInt)>().get_result(conn)).optional()?;
        match earlier {
            Some((.., created_at)) if now - created_at >= LIFETIME_MS => drop(own("DELETE").execute(conn)?),
            Some((earlier_body, answer, _)) if earlier_body == *body => return Ok(answer),
            Some(_) => {
                let why = "this Idempotency-Key was used with another body; give each request its own";
                return Err(Error::new(StatusCode::UNPROCESSABLE_ENTITY, "key-reused", why)
                    .at(Location::Header, "Idempotency-Key"));
            }
            None => {}
        }
        let answer = change(conn)?;
        // Counting the keys costs more than the write, so it is done only now and then.
        if rand::random_range(0..=self.for_each_user / 16) == 0 {
            self.forget_oldest(conn, uid)?;
        }
        let insert = format!(
            "INSERT INTO {table} (uid, digest, body_digest, answer, created_at) VALUES (?, ?, ?, ?, ?)"
        );
        Sql::new(insert).bind(uid).bind(&**key).bind(&**body).bind(answer).bind(now).execute(conn)?;
        Ok(answer)
    }

    /// Leaves room for one more key.
    fn forget_oldest(self, conn: &mut Connection, uid: Uid) -> QueryResult<()> {
        let table = self.table;
        let surplus = format!(
            "SELECT digest FROM {table} WHERE uid = ? ORDER BY created_at DESC LIMIT {SWEPT_AT_ONCE} OFFSET ?"
        );
        let surplus: Vec<String> =
            Sql::new(surplus).bind(uid).bind(self.for_each_user - 1).rows::<Text>().load(conn)?;
        if !surplus.is_empty() {
            let delete = Sql::new(format!("DELETE FROM {table} WHERE uid = ? AND digest IN ")).bind(uid);
            delete.push_list(surplus.iter().map(String::as_str)).execute(conn)?;
        }
        Ok(())
    }

    /// The time up to which one transaction should delete, if any key has expired.
    fn end_of_expired(self, conn: &mut Connection, oldest_kept: i64) -> QueryResult<Option<i64>> {
        let query = format!(
            "SELECT created_at FROM {} WHERE created_at < ? ORDER BY created_at LIMIT {SWEPT_AT_ONCE}",
            self.table
        );
        Ok(Sql::new(query).bind(oldest_kept).rows::<BigInt>().load(conn)?.pop())
    }
}
