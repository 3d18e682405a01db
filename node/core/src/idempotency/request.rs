use std::borrow::Cow;
use std::collections::HashMap;
use std::num::NonZeroU16;

use axum::http::{HeaderMap, StatusCode};
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_shared::db::{Connection, LONGEST_PREPARED_LIST, Sql, SqlValue};
use eyrie_shared::http::Location;
use eyrie_shared::{ShortDigest, Uid, on_backend};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::answers::{self, IN_COMMONS, IN_SHARD, LIFETIME_MS};
use crate::error::Error;
use crate::extension::Context;

const HEADER: &str = "Idempotency-Key";
const MAX_KEY_BYTES: usize = 255;

/// A request's `Idempotency-Key`, if it has one. [`Context::idempotency`] reads it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Idempotency {
    /// Only a key for the commons ever comes from another process.
    #[serde(skip, default = "commons_table")]
    table: Table,
    kind: Cow<'static, str>,
    digest: Option<String>,
    body_digest: String,
    now: i64,
    /// How many keys of this kind a user keeps.
    limit: NonZeroU16,
}

type Table = &'static str;

fn commons_table() -> Table {
    IN_COMMONS
}

/// The digest of the body that a key came with, the answer as JSON, and its time.
type Earlier = (String, String, i64);

impl Context {
    /// Reads a request's `Idempotency-Key`. Each `kind` of request, such as your extension's name, has its own keys,
    /// and each user keeps about `[limits] idempotency_keys` of them for a day. A key that comes again with another
    /// `body` gives 422.
    pub fn idempotency(
        &self,
        kind: &'static str,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Idempotency, Error> {
        let key = headers.get(HEADER).map(|key| key.as_bytes());
        if key.is_some_and(|key| key.is_empty() || key.len() > MAX_KEY_BYTES) {
            return Err(Error::bad_request(format!("an {HEADER} has 1 to {MAX_KEY_BYTES} bytes"))
                .at(Location::Header, HEADER));
        }
        Ok(Idempotency {
            table: IN_SHARD,
            kind: kind.into(),
            digest: key.map(digest),
            body_digest: key.map(|_| digest(body)).unwrap_or_default(),
            now: self.now(),
            limit: self.limits().idempotency_keys,
        })
    }
}

impl Idempotency {
    /// Lets one key be used once in each `scope`, such as the item that the path names.
    pub fn within(self, scope: &str) -> Self {
        Self { digest: self.digest.map(|key| digest((key + scope).as_bytes())), ..self }
    }

    /// For a change inside [`Context::write_commons`].
    pub fn in_commons(self) -> Self {
        Self { table: IN_COMMONS, ..self }
    }

    /// A short text that stands for the key, to store with something that must remember it for longer.
    pub fn digest(&self) -> Option<&str> {
        self.digest.as_deref()
    }

    /// Runs `change` and remembers its answer, or gives the answer that this key got before. Call it inside the
    /// user's write. The answer is stored as JSON, so keep it short.
    pub fn once<T: Serialize + DeserializeOwned>(
        &self,
        conn: &mut Connection,
        uid: Uid,
        change: impl FnOnce(&mut Connection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        Self::once_each(conn, &[(uid, self)], |conn, _| Ok(vec![change(conn)?]))?.pop().ok_or_else(no_answer)
    }

    /// [`Idempotency::once`] for different users' requests of one kind, in statements that they share. `change` is
    /// given the users whose requests are new, if there are any, and gives their answers in that order.
    pub fn once_each<T: Serialize + DeserializeOwned>(
        conn: &mut Connection,
        requests: &[(Uid, &Self)],
        change: impl FnOnce(&mut Connection, &[Uid]) -> Result<Vec<T>, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut earlier = find(conn, requests)?;
        let mut repeated = HashMap::new();
        for &(uid, request) in requests {
            if let Some(found) = earlier.remove(&uid) {
                repeated.extend(request.repeat::<T>(conn, uid, found)?.map(|answer| (uid, answer)));
            }
        }
        let new: Vec<_> = requests.iter().copied().filter(|(uid, _)| !repeated.contains_key(uid)).collect();
        let uids: Vec<Uid> = new.iter().map(|(uid, _)| *uid).collect();
        let answers = if uids.is_empty() { Vec::new() } else { change(conn, &uids)? };
        remember(conn, &new, &answers)?;
        let mut answers = answers.into_iter();
        requests
            .iter()
            .map(|(uid, _)| repeated.remove(uid).or_else(|| answers.next()).ok_or_else(no_answer))
            .collect()
    }

    /// The earlier answer, unless it has expired.
    fn repeat<T: DeserializeOwned>(
        &self,
        conn: &mut Connection,
        uid: Uid,
        (body_digest, answer, created_at): Earlier,
    ) -> Result<Option<T>, Error> {
        if self.now.saturating_sub(created_at) >= LIFETIME_MS {
            let delete =
                Sql::new(format!("DELETE FROM {} WHERE uid = ? AND kind = ? AND digest = ?", self.table));
            self.key(uid).into_iter().flatten().fold(delete, Sql::bind).execute(conn)?;
            return Ok(None);
        }
        if body_digest != self.body_digest {
            let why = "this Idempotency-Key was used with another body; give each request its own";
            return Err(
                Error::new(StatusCode::UNPROCESSABLE_ENTITY, "key-reused", why).at(Location::Header, HEADER)
            );
        }
        serde_json::from_str(&answer).map(Some).map_err(Error::internal)
    }

    fn key(&self, uid: Uid) -> Option<[SqlValue<'_>; 3]> {
        Some([uid.into(), (&*self.kind).into(), self.digest()?.into()])
    }
}

fn find(conn: &mut Connection, requests: &[(Uid, &Idempotency)]) -> QueryResult<HashMap<Uid, Earlier>> {
    let (keys, mut found): (Vec<_>, _) =
        (requests.iter().filter_map(|(uid, request)| request.key(*uid)).collect(), HashMap::new());
    let Some((_, Idempotency { table, .. })) = requests.first() else { return Ok(found) };
    let columns = "uid, body_digest, answer, created_at";
    for query in Sql::select_by_keys(conn.dialect(), columns, table, ["uid", "kind", "digest"], &keys) {
        found.extend(on_backend!(
            conn,
            query.rows::<(BigInt, (Text, Text, BigInt))>().load::<(Uid, Earlier)>(conn)
        )?);
    }
    Ok(found)
}

fn remember(
    conn: &mut Connection,
    requests: &[(Uid, &Idempotency)],
    answers: &[impl Serialize],
) -> Result<(), Error> {
    let mut rows = Vec::new();
    for (&(uid, request), answer) in requests.iter().zip(answers) {
        let Some(key) = request.key(uid) else { continue };
        let limit = i64::from(request.limit.get());
        // Counting the keys costs more than the write, so it is done only now and then.
        if rand::random_range(0..=limit / 16) == 0 {
            answers::forget_oldest(conn, request.table, uid, &request.kind, limit - 1)?;
        }
        let answer = SqlValue::Text(Some(serde_json::to_string(answer).map_err(Error::internal)?.into()));
        rows.push(key.into_iter().chain([request.body_digest.as_str().into(), answer, request.now.into()]));
    }
    if let Some((_, Idempotency { table, .. })) = requests.first().filter(|_| !rows.is_empty()) {
        let insert =
            format!("INSERT INTO {table} (uid, kind, digest, body_digest, answer, created_at) VALUES ");
        Sql::new(insert).frequent(rows.len() <= LONGEST_PREPARED_LIST).push_rows(rows).execute(conn)?;
    }
    Ok(())
}

fn digest(bytes: &[u8]) -> String {
    ShortDigest::of(bytes).to_string()
}

fn no_answer() -> Error {
    Error::internal("a change did not give one answer for each request")
}
