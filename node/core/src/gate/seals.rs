//! Keeping the directory's seals, from which it can be rebuilt.

use std::collections::HashMap;

use diesel::prelude::*;
use eyrie_migrations::shard::{roster, seals};
use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, Sql, SqlValue};
use eyrie_shared::gate::{ListedGate, Sealed};

/// For different users, whose gates are locked.
pub(crate) fn save(conn: &mut Connection, mut all: Vec<(Uid, &Sealed)>) -> QueryResult<()> {
    if all.is_empty() {
        return Ok(());
    }
    let theirs = seals::table.filter(seals::uid.eq_any(all.iter().map(|(uid, _)| *uid)));
    let stored: HashMap<Uid, i64> =
        theirs.select((seals::uid, seals::revision)).load(conn)?.into_iter().collect();
    all.retain(|(uid, seal)| stored.get(uid).is_none_or(|revision| *revision <= seal.revision));
    if all.is_empty() {
        return Ok(());
    }
    let rows =
        all.iter().map(|(uid, seal)| [SqlValue::from(*uid), seal.revision.into(), seal.text.as_str().into()]);
    let insert = Sql::new("INSERT INTO eyrie_seals (uid, revision, seal) VALUES ").push_rows(rows);
    insert.push(&conn.dialect().or_replace("uid", &["revision", "seal"])).execute(conn).map(drop)
}

/// The gates of the uids above `after`, in order, each with its seal.
pub(crate) fn page(conn: &mut Connection, after: Uid, limit: i64) -> QueryResult<Vec<ListedGate>> {
    let gates = super::page(conn, after, limit)?;
    let last = gates.last().map_or(after, |gate| gate.uid);
    let theirs = seals::table.filter(seals::uid.gt(after).and(seals::uid.le(last)));
    let mut seals: HashMap<Uid, String> =
        theirs.select((seals::uid, seals::seal)).load(conn)?.into_iter().collect();
    Ok(gates.into_iter().map(|gate| ListedGate { seal: seals.remove(&gate.uid), gate }).collect())
}

pub(crate) fn save_roster(conn: &mut Connection, seal: &str) -> QueryResult<()> {
    let insert = Sql::new("INSERT INTO eyrie_roster (one, seal) VALUES (1, ?)").bind(seal);
    insert.push(&conn.dialect().or_replace("one", &["seal"])).execute(conn).map(drop)
}

pub(crate) fn roster(conn: &mut Connection) -> QueryResult<Option<String>> {
    roster::table.select(roster::seal).get_result(conn).optional()
}
