//! The list of nodes, which every shard keeps sealed. A directory that has forgotten a node would otherwise
//! give that node's users new accounts.

use diesel::prelude::*;
use eyrie_migrations::directory::{marks, shards};
use eyrie_shared::db::Connection;
use eyrie_shared::{Uid, gate};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Recovery;
use super::scan::Shard;
use crate::error::DirectoryError;
use crate::nodes::client::GATE_PATIENCE;
use crate::nodes::marks::MarkRow;
use crate::nodes::{self, Caller, Kind, NodeChange, Standing};
use crate::service::Service;

/// No user has it, so a user's seal cannot pass for the list.
const ROSTER_UID: Uid = Uid::MIN;

/// A stored format: add fields with defaults, and never rename one.
#[derive(Clone, Serialize, Deserialize)]
struct Member {
    url: String,
    service: Service,
    shard: String,
    capacity: i32,
    downed: bool,
}

impl Recovery {
    /// Sends the list to each shard that has another. Its mark then advances, so a directory from before is found out.
    pub(super) async fn spread_roster(&self) -> Result<(), DirectoryError> {
        let shards = self.all_shards().await?;
        let member = |Shard { node, url, row, .. }: &Shard| {
            let (shard, downed) = (row.as_ref()?.shard_id.clone(), node.downed != 0);
            Some(Member { url: url.clone(), service: node.service(), shard, capacity: node.capacity, downed })
        };
        let roster: Vec<Member> = shards.iter().filter_map(member).collect();
        let digest =
            Sha256::digest(serde_json::json!([roster, self.store.settings.seal_fingerprint()]).to_string());
        let fingerprint = i64::from_be_bytes(std::array::from_fn(|index| digest[index]));

        let is_due = |row: &MarkRow| row.standing == Standing::Good && row.roster != fingerprint;
        let due: Vec<&Shard> = shards.iter().filter(|shard| shard.row.as_ref().is_some_and(is_due)).collect();
        if due.is_empty() || self.store.needs_recovery().await? {
            return Ok(());
        }
        let Some(seal) = &self.gates.keys.seal(ROSTER_UID, &roster) else { return Ok(()) };
        let send = async |Shard { url, .. }: &Shard| {
            self.nodes.client.post::<()>(url, gate::ROSTER_PATH, seal, GATE_PATIENCE).await?;
            let id = self.nodes.client.advance(url, Caller::default()).await?.shard_id;
            let note = move |conn: &mut Connection| {
                Ok(MarkRow { roster: fingerprint, ..MarkRow::of(conn, &id)? }.save(conn)?)
            };
            self.store.change(note).await
        };
        // A node that fails gets it at the next run.
        futures_util::future::join_all(due.into_iter().map(send)).await;
        Ok(())
    }

    /// Registers the nodes that the shard's list has and the directory has never met, and gives their URLs.
    pub(super) async fn learn_roster(&self, shard: &Shard) -> Result<Vec<String>, DirectoryError> {
        let seal = self.nodes.client.roster(&shard.url).await?;
        let roster: Option<(Vec<Member>, bool)> =
            seal.and_then(|seal| self.gates.keys.open(ROSTER_UID, &seal));
        let Some((roster, _)) = roster else { return Ok(Vec::new()) };
        let learn = move |conn: &mut Connection| {
            let mut found = Vec::new();
            for member in &roster {
                found.extend(register(conn, member)?.then(|| member.url.clone()));
            }
            Ok(found)
        };
        self.store.change(learn).await
    }
}

/// Tells whether the node is new.
fn register(conn: &mut Connection, member: &Member) -> Result<bool, DirectoryError> {
    let Member { url, service, shard, capacity, downed } = member;
    // A mark outlasts its node, so one that was removed or renamed stays so.
    let was_met = marks::table.find(shard).count().get_result::<i64>(conn)? > 0
        || shards::table.filter(shards::id.eq(shard)).count().get_result::<i64>(conn)? > 0;
    if was_met || nodes::find(conn, *service, url)?.is_some() || nodes::find_with_gates(conn, url)?.is_some()
    {
        return Ok(false);
    }
    let columns = NodeChange {
        capacity: Some(*capacity),
        downed: Some(*downed),
        kind: Some(Kind::Eyrie),
        ..NodeChange::default()
    };
    nodes::insert(conn, *service, url, columns)?;
    diesel::delete(shards::table.find(url)).execute(conn)?;
    diesel::insert_into(shards::table).values((shards::url.eq(url), shards::id.eq(shard))).execute(conn)?;
    Ok(true)
}
