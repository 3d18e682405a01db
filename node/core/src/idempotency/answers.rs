//! The tables of remembered answers. They are an extension's, so that they move and are erased with their users.

use std::time::Duration;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};
use eyrie_migrations::{Migration, migration};
use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, Sql};

use crate::commons::Duties;
use crate::error::Error;
use crate::extension::{Extension, Setup};
use crate::user_data::UserTable;

pub(super) const IN_SHARD: &str = "eyrie_answers";
pub(super) const IN_COMMONS: &str = "eyrie_commons_answers";
pub(super) const LIFETIME_MS: i64 = 24 * 3600 * 1000;
const SWEEP_PAUSE: Duration = Duration::from_secs(10);
const DELETED_AT_ONCE: i64 = 500;

/// List it before any extension whose migrations name its tables.
pub struct Answers;

impl Extension for Answers {
    fn name(&self) -> &'static str {
        "eyrie-answers"
    }

    fn migrations(&self) -> Vec<Migration> {
        vec![migration!(Migration::shard(), "0001.shard"), migration!(Migration::commons(), "0001.commons")]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new(IN_SHARD)]
    }

    fn commons_duties(&self) -> Option<Duties> {
        let mut duties = Duties::default();
        duties.erase(|conn, uid| {
            Ok(Sql::new(format!("DELETE FROM {IN_COMMONS} WHERE uid = ?"))
                .bind(uid)
                .execute(conn)
                .map(drop)?)
        });
        duties.sweep(
            "expiring the commons' idempotency keys",
            SWEEP_PAUSE,
            |conn, now| Ok(expiry(conn, IN_COMMONS, now)?.is_some()),
            |conn, now| {
                expiry(conn, IN_COMMONS, now)?.map_or(Ok(()), |delete| Ok(delete.execute(conn).map(drop)?))
            },
        );
        Some(duties)
    }

    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        setup.export(|_, _| Ok(serde_json::Map::new()));
        setup.repeat("expiring idempotency keys", SWEEP_PAUSE, |node| async move {
            let now = node.now();
            while let Some(delete) = node.read_shard(move |conn| expiry(conn, IN_SHARD, now)).await? {
                node.write_shard(move |conn| Ok(delete.execute(conn)?)).await?;
            }
            Ok(())
        });
        Ok(())
    }
}

/// The statement that deletes the next answers that have expired, if any have.
fn expiry(conn: &mut Connection, table: &str, now: i64) -> Result<Option<Sql<'static>>, Error> {
    let oldest = format!(
        "SELECT created_at FROM {table} WHERE created_at <= ? ORDER BY created_at LIMIT {DELETED_AT_ONCE}"
    );
    let last = Sql::new(oldest).bind(now - LIFETIME_MS).rows::<BigInt>().load::<i64>(conn)?.pop();
    Ok(last.map(|last| Sql::new(format!("DELETE FROM {table} WHERE created_at <= ?")).bind(last)))
}

/// Deletes a user's answers of one kind, but for the newest.
pub(super) fn forget_oldest(
    conn: &mut Connection,
    table: &str,
    uid: Uid,
    kind: &str,
    kept: i64,
) -> QueryResult<()> {
    let own = |start: &str| {
        Sql::new(format!("{start} FROM {table} WHERE uid = ? AND kind = ?")).bind(uid).bind(kind)
    };
    let surplus = own("SELECT digest")
        .push(" ORDER BY created_at DESC LIMIT ? OFFSET ?")
        .bind(DELETED_AT_ONCE)
        .bind(kept);
    let surplus: Vec<String> = surplus.rows::<Text>().load(conn)?;
    if !surplus.is_empty() {
        own("DELETE").push(" AND digest IN ").push_list(surplus.iter().map(String::as_str)).execute(conn)?;
    }
    Ok(())
}
