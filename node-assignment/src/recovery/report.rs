//! What a recovery has done, and what is left to do.

use std::fmt;

use eyrie_shared::Uid;
use serde::Serialize;

use super::Recovery;
use super::scan::Shard;
use crate::error::DirectoryError;
use crate::nodes::Standing;

const NAMED_ORPHANS: usize = 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct RecoveryReport {
    /// Users whose gate was sent again.
    pub users: usize,
    /// Users whom the directory had forgotten.
    pub brought_back: usize,
    /// Users who had moved to another node than the directory said.
    pub found_elsewhere: usize,
    /// Blocks and deletions that were repeated.
    pub blocked: usize,
    pub deleted: usize,
    /// Uids that a shard has, and whose owner no seal names. Their data stays, and nobody can reach it.
    pub orphans: Vec<Uid>,
    /// Nodes that the directory had forgotten. They are registered again.
    pub found_nodes: Vec<String>,
    /// Nodes that have yet to tell what they know. Until they have, or are marked down, nobody can sign up.
    pub waiting_for: Vec<String>,
}

/// How one node's shard stood to the directory when it was last greeted.
#[derive(Clone, Debug, Serialize)]
pub struct ShardReport {
    pub url: String,
    pub standing: Standing,
    pub problem: Option<&'static str>,
    /// Whether all of its users are sealed under the secret that comes first in the settings.
    pub is_sealed: bool,
}

impl Recovery {
    /// One for each of Eyrie's own nodes.
    pub async fn shards(&self) -> Result<Vec<ShardReport>, DirectoryError> {
        let report = |Shard { url, row, .. }| {
            let (standing, sealed_with) = row.map(|row| (row.standing, row.sealed_with)).unwrap_or_default();
            ShardReport {
                url,
                standing,
                problem: standing.problem(),
                is_sealed: sealed_with == self.store.settings.seal_fingerprint(),
            }
        };
        Ok(self.all_shards().await?.into_iter().map(report).collect())
    }
}

impl RecoveryReport {
    /// How often a seal knew more than the directory.
    pub(super) fn lessons(&self) -> usize {
        self.brought_back + self.found_elsewhere + self.blocked + self.deleted
    }
}

impl fmt::Display for RecoveryReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            users,
            brought_back,
            found_elsewhere,
            blocked,
            deleted,
            orphans,
            found_nodes,
            waiting_for,
        } = self;
        write!(
            f,
            "{users} gate(s) sent again, {brought_back} user(s) brought back, {found_elsewhere} found on another node, \
             {blocked} blocked again, {deleted} deleted again"
        )?;
        if !orphans.is_empty() {
            let (count, some) = (orphans.len(), &orphans[..orphans.len().min(NAMED_ORPHANS)]);
            write!(
                f,
                "; {count} uid(s), such as {some:?}, have no known owner, and `eyrie users delete` erases their data"
            )?;
        }
        if !found_nodes.is_empty() {
            write!(f, "; registered {} again", found_nodes.join(", "))?;
        }
        if !waiting_for.is_empty() {
            write!(
                f,
                "; nobody can sign up until {} answer(s), or is marked --downed",
                waiting_for.join(", ")
            )?;
        }
        Ok(())
    }
}
