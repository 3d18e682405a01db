//! Repeating the blocks, deletions and revocations that only the files which a restore has replaced know of.

use std::collections::HashSet;

use diesel::prelude::*;
use eyrie_migrations::StoreKind as Kind;
use eyrie_migrations::directory::{accounts, shards};
use eyrie_migrations::shard::seals;
use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, Database, DatabaseSettings, DatabaseUrl};

use super::learn::{Source, learn};
use super::{Recovery, RecoveryReport};
use crate::error::DirectoryError;
use crate::gates::seals::Seal;

const PAGE: i64 = 500;

/// The last uid of a page, and the seals on it.
type Page = Option<(Uid, Vec<(Uid, Seal)>)>;

impl Recovery {
    /// `file` held a directory or a shard, and is brought to the current schema. One of another cluster teaches nothing.
    pub async fn repeat_from(
        &self,
        file: &std::path::Path,
        report: &mut RecoveryReport,
    ) -> Result<(), DirectoryError> {
        let replaced = Database::new(DatabaseUrl::Sqlite(file.to_owned()), DatabaseSettings::default());
        // One file may hold both.
        for kind in [Kind::Directory, Kind::Shard] {
            if replaced.read(move |conn| Ok::<_, DirectoryError>(kind.stored_version(conn)?)).await? == 0 {
                continue;
            }
            kind.migrate(&replaced).await?;
            if kind == Kind::Directory && !self.is_same_cluster(&replaced).await? {
                continue;
            }
            let mut after = Uid::MIN;
            while let Some((last, mut page)) = self.page_of(&replaced, kind, after).await? {
                page.retain(|(_, seal)| {
                    seal.deleted || seal.blocked || seal.epoch > 0 || seal.block_changed_at > 0
                });
                let (so_far, now) = (report.clone(), self.store.clock.millis());
                let repeat = move |conn: &mut Connection| {
                    let mut report = so_far.clone();
                    page.iter().try_for_each(|(uid, seal)| {
                        learn(conn, (*uid, seal), Source::ReplacedFile, now, &mut report)
                    })?;
                    Ok(report)
                };
                (after, *report) = (last, self.store.change(repeat).await?);
            }
        }
        Ok(())
    }

    async fn is_same_cluster(&self, other: &Database) -> Result<bool, DirectoryError> {
        let ids = |conn: &mut Connection| -> Result<HashSet<String>, DirectoryError> {
            Ok(shards::table.select(shards::id).load(conn)?.into_iter().collect())
        };
        let (ours, theirs) = (self.store.read(ids).await?, other.read(ids).await?);
        // With Mozilla's nodes alone there are no shards to go by.
        Ok(ours == theirs || !ours.is_disjoint(&theirs))
    }

    async fn page_of(&self, replaced: &Database, kind: Kind, after: Uid) -> Result<Page, DirectoryError> {
        let keys = self.gates.keys.clone();
        let read = move |conn: &mut Connection| {
            if kind == Kind::Directory {
                let next = accounts::table.filter(accounts::uid.gt(after)).order(accounts::uid).limit(PAGE);
                let uids: Vec<Uid> = next.select(accounts::uid).load(conn)?;
                let found = Seal::of_each(conn, &uids)?;
                return Ok(uids.last().map(|last| (*last, found.into_iter().collect())));
            }
            let next = seals::table.filter(seals::uid.gt(after)).order(seals::uid).limit(PAGE);
            let rows: Vec<(Uid, String)> = next.select((seals::uid, seals::seal)).load(conn)?;
            let opened =
                rows.iter().filter_map(|(uid, text)| Some((*uid, keys.open(*uid, text)?.0))).collect();
            Ok(rows.last().map(|(last, _)| (*last, opened)))
        };
        replaced.snapshot(read).await
    }
}
