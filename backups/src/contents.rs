//! Asking a copy of a store what it holds. It may have any release's schema, and is never changed.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::ensure;
use diesel::dsl::sql;
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Integer, Nullable, Text};
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::canonical;
use eyrie_shared::db::{Connection, DatabaseUrl, Sql};
use eyrie_shared::gate::State;
use eyrie_shared::{Service, Uid};

use crate::manifest::{Facts, Manifest, label};

pub(crate) fn open(file: &Path) -> anyhow::Result<Connection> {
    Ok(Connection::open_as_it_is(&DatabaseUrl::Sqlite(file.to_owned()))?)
}

/// Fails unless `conn` holds a store of this kind that this build knows.
pub(crate) fn facts(conn: &mut Connection, kind: StoreKind) -> anyhow::Result<Facts> {
    let version = kind.stored_version(conn)?;
    ensure!(version > 0, "it holds no {kind}");
    ensure!(version <= kind.version(), "its {kind} is of a newer Eyrie than this one");
    let (table, column, users) = match kind {
        StoreKind::Directory => {
            ("eyrie_backups", "cluster_id", Some("users WHERE replaced_at IS NULL".to_owned()))
        }
        StoreKind::Shard => ("shard", "id", Some(format!("gates WHERE state <> {}", i32::from(State::Gone)))),
        StoreKind::Commons => ("eyrie_commons", "id", None),
    };
    let count = |rows| sql::<BigInt>(&format!("SELECT COUNT(*) FROM {rows}")).get_result::<i64>(conn);
    let users = users.map(count).transpose()?.map(i64::unsigned_abs);
    Ok(Facts { id: texts(conn, table, column)?.pop(), users })
}

/// A node, as a directory has it.
pub(crate) struct Placement {
    pub url: String,
    pub shard_id: Option<String>,
    pub users: i64,
    pub is_eyries: bool,
}

pub(crate) fn placements(directory: &mut Connection) -> anyhow::Result<Vec<Placement>> {
    let ids: HashMap<String, String> =
        sql::<(Text, Text)>("SELECT url, id FROM eyrie_shards").load(directory)?.into_iter().collect();
    let own_sync: HashSet<String> = texts(directory, "eyrie_own_sync_nodes", "url")?.into_iter().collect();
    let nodes = "SELECT node, s.service, (SELECT COUNT(*) FROM users WHERE nodeid = n.id AND replaced_at IS NULL) \
        FROM nodes n JOIN services s ON s.id = n.service";
    let nodes: Vec<(String, Option<String>, i64)> =
        sql::<(Text, Nullable<Text>, BigInt)>(nodes).load(directory)?;
    let placement = |(spelling, service, users): (String, Option<String>, i64)| {
        let is_eyries = service.as_deref() == Some(Service::App.name()) || own_sync.contains(&spelling);
        let url = canonical(&spelling);
        Placement { shard_id: ids.get(&url).filter(|_| is_eyries).cloned(), url, users, is_eyries }
    };
    Ok(nodes.into_iter().map(placement).collect())
}

/// Notes each node that has users by these placements, and whose shard the backup lacks.
pub(crate) fn note_uncovered(manifest: &mut Manifest, placements: Vec<Placement>) {
    for Placement { url, shard_id, users, is_eyries } in placements {
        if users == 0 || manifest.shard_of(&url, shard_id.as_deref()).is_some() {
            continue;
        }
        if is_eyries {
            manifest.note_missing(label(StoreKind::Shard, Some(&url)), format!("{users} user(s) live there"));
        } else if !manifest.other_nodes.contains(&url) {
            manifest.other_nodes.push(url);
        }
    }
}

/// The users whose shard lacks their data.
pub(crate) fn missing_users(directory: &mut Connection) -> anyhow::Result<HashSet<Uid>> {
    if !has_column(directory, "eyrie_missing_data", "uid")? {
        return Ok(HashSet::new());
    }
    Ok(sql::<BigInt>("SELECT uid FROM eyrie_missing_data").load(directory)?.into_iter().collect())
}

/// A user, as a directory has them.
#[derive(Queryable)]
pub(crate) struct Listing {
    pub email: String,
    pub node: Option<String>,
    pub account: i64,
}

pub(crate) fn listings(directory: &mut Connection, uids: &[Uid]) -> anyhow::Result<Vec<Option<Listing>>> {
    let query = Sql::new(format!(
        "SELECT email, node, COALESCE({}, 0) FROM users u LEFT JOIN nodes n ON n.id = nodeid \
         LEFT JOIN eyrie_accounts a ON a.uid = u.uid WHERE u.uid = ?",
        if has_column(directory, "eyrie_accounts", "id")? { "a.id" } else { "0" }
    ));
    let find = |uid: &Uid| {
        query.clone().bind(*uid).rows::<(Text, Nullable<Text>, BigInt)>().get_result(directory).optional()
    };
    Ok(uids.iter().map(find).collect::<Result<_, _>>()?)
}

/// The state and the account of each user's gate, if they have one.
pub(crate) fn gates(shard: &mut Connection, uids: &[Uid]) -> anyhow::Result<Vec<Option<(State, i64)>>> {
    let account = if has_column(shard, "gates", "account")? { "account" } else { "0" };
    let query = Sql::new(format!("SELECT state, {account} FROM gates WHERE uid = ?"));
    let find = |uid: &Uid| {
        let found: Option<(i32, i64)> =
            query.clone().bind(*uid).rows::<(Integer, BigInt)>().get_result(shard).optional()?;
        Ok(found.map(|(state, account)| (State::try_from(state).unwrap_or(State::Gone), account)))
    };
    uids.iter().map(find).collect()
}

/// Empty if the schema is from before that column.
fn texts(conn: &mut Connection, table: &str, column: &str) -> QueryResult<Vec<String>> {
    if !has_column(conn, table, column)? {
        return Ok(Vec::new());
    }
    sql::<Text>(&format!("SELECT {column} FROM {table}")).load(conn)
}

fn has_column(conn: &mut Connection, table: &str, name: &str) -> QueryResult<bool> {
    Ok(conn.columns_of(table)?.iter().any(|column| column.name == name))
}
