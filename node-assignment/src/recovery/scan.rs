//! Walking through one shard's users: each with their gate, their seal and their account.

use std::collections::{BTreeMap, HashSet};

use diesel::prelude::*;
use eyrie_migrations::directory::{missing_data, moves, outbox, users};
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{GateView, ListedGate};

use super::Recovery;
use crate::error::DirectoryError;
use crate::gates::seals::Seal;
use crate::nodes::marks::MarkRow;
use crate::nodes::{self, Node, Standing, canonical};
use crate::users::Account;

const PAGE: u16 = 500;
/// A gate with a counter beyond this is no directory's work, and following it could overflow.
const LARGEST_COUNTER: i64 = 1 << 52;

/// One of Eyrie's own nodes, and its shard.
#[derive(Clone)]
pub(super) struct Shard {
    pub node: Node,
    /// In its canonical spelling.
    pub url: String,
    /// `None` until the node has answered.
    pub row: Option<MarkRow>,
    /// Each node's URL that leads to this shard.
    pub urls: Vec<String>,
}

/// A uid that has a gate on the shard, or lives there.
#[derive(Clone, Default)]
pub(super) struct Entry {
    pub uid: Uid,
    pub gate: Option<GateView>,
    /// Only one that the directory has made.
    pub seal: Option<Seal>,
    pub has_current_key: bool,
    pub account: Option<Account>,
    /// Whether the directory has a move of theirs, a call for this shard, or their data as missing.
    pub is_unsettled: bool,
}

impl Shard {
    pub fn standing(&self) -> Option<Standing> {
        self.row.as_ref().map(|row| row.standing)
    }

    pub fn is_home_of(&self, account: &Account) -> bool {
        account.home.as_ref().is_some_and(|home| self.urls.contains(home))
    }
}

impl Recovery {
    pub(super) async fn all_shards(&self) -> Result<Vec<Shard>, DirectoryError> {
        self.store.read(|conn| Ok(all_shards(conn)?)).await
    }

    /// The next entries after a uid, in order. There are none at the end.
    pub(super) async fn entries(&self, shard: &Shard, after: Uid) -> Result<Vec<Entry>, DirectoryError> {
        // The gates come first, so that the directory's state is never the older of the two.
        let mut entries = BTreeMap::new();
        for ListedGate { gate, seal } in self.nodes.client.gates(&shard.url, after, PAGE).await? {
            let uid = gate.uid;
            let (seal, has_current_key) = seal.and_then(|text| self.gates.keys.open(uid, &text)).unzip();
            let gate = Some(gate).filter(|gate| gate.epoch.max(gate.move_number) < LARGEST_COUNTER);
            let has_current_key = has_current_key == Some(true);
            entries.insert(uid, Entry { uid, gate, seal, has_current_key, ..Entry::default() });
        }
        entries.retain(|uid, _| *uid > after);
        let (node, url) = (shard.node.id, shard.url.clone());
        let complete = move |conn: &mut Connection| {
            let mut entries = entries.clone();
            let living =
                users::table.filter(users::nodeid.eq(node).and(users::uid.gt(after))).order(users::uid);
            for uid in living.limit(PAGE.into()).select(users::uid).load(conn)? {
                entries.entry(uid).or_insert(Entry { uid, ..Entry::default() });
            }
            // Each source gave its first page, so the first page of their union is complete.
            let mut entries: Vec<Entry> = entries.into_values().take(PAGE.into()).collect();
            add_accounts(conn, &url, &mut entries)?;
            Ok(entries)
        };
        self.store.snapshot(complete).await
    }
}

pub(super) fn all_shards(conn: &mut Connection) -> QueryResult<Vec<Shard>> {
    let mut all = Vec::new();
    for node in nodes::with_gates(conn)? {
        let url = canonical(&node.url);
        all.push(Shard { node, row: MarkRow::at(conn, &url)?, url, urls: Vec::new() });
    }
    for index in 0..all.len() {
        let is_same = |other: &&Shard| other.row.is_some() && other.row == all[index].row;
        all[index].urls = all.iter().filter(is_same).map(|other| other.url.clone()).collect();
    }
    Ok(all)
}

fn add_accounts(conn: &mut Connection, url: &str, entries: &mut [Entry]) -> QueryResult<()> {
    let uids: Vec<Uid> = entries.iter().map(|entry| entry.uid).collect();
    let Some((first, last)) = uids.first().zip(uids.last()) else { return Ok(()) };
    let calls = outbox::table.filter(outbox::uid.between(first, last).and(outbox::url.eq(url)));
    let mut unsettled: HashSet<Uid> = calls.select(outbox::uid).load(conn)?.into_iter().collect();
    unsettled
        .extend(moves::table.filter(moves::uid.between(first, last)).select(moves::uid).load::<Uid>(conn)?);
    let missing = missing_data::table.filter(missing_data::uid.between(first, last));
    unsettled.extend(missing.select(missing_data::uid).load::<Uid>(conn)?);

    let mut accounts: BTreeMap<Uid, Account> =
        Account::find_many(conn, &uids)?.into_iter().map(|account| (account.uid, account)).collect();
    for entry in entries {
        (entry.account, entry.is_unsettled) = (accounts.remove(&entry.uid), unsettled.contains(&entry.uid));
    }
    Ok(())
}
