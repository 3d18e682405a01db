//! Finding users in a backup, and reading their rows out of it.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Mutex;

use anyhow::{Context, anyhow};
use eyrie_migrations::StoreKind;
use eyrie_node::wiring::Archive;
use eyrie_node_assignment::{Resident, SavedUsers};
use eyrie_shared::copy::{Sent, Started};
use eyrie_shared::db::DatabaseUrl;
use eyrie_shared::disk::{self, Scratch};
use eyrie_shared::gate::State;
use eyrie_shared::{Service, Uid, lock};
use serde_json::value::RawValue;

use crate::backup::Backup;
use crate::cluster::Backups;
use crate::manifest::Entry;
use crate::progress::Progress;
use crate::{blocking, contents};

/// Where a backup has a user.
#[derive(Clone, PartialEq)]
pub(crate) enum Home {
    /// In the shard of this file.
    In(String),
    /// They signed up after it.
    Later,
    /// It has no directory to tell.
    Unknown,
    Lacking(String),
}

/// Copies of the shards that hold some users.
pub(crate) struct Saved {
    /// The first is empty.
    archives: Vec<Mutex<Archive>>,
    /// Each user's archive, or why they have none.
    places: HashMap<Uid, Result<usize, String>>,
    _scratch: Scratch,
}

impl Backups {
    /// What the backup's directory says of each resident.
    pub(crate) async fn homes(
        &self,
        backup: &Backup,
        residents: &[Resident],
        progress: &Progress,
    ) -> anyhow::Result<Vec<Home>> {
        let Some(entry) = backup.manifest.directory() else {
            return Ok(vec![Home::Unknown; residents.len()]);
        };
        progress.expect(backup.size_of(entry));
        let scratch = self.scratch()?;
        let file = backup.fetch(entry, &scratch, self.reserve(), progress).await?;
        let (manifest, residents) = (backup.manifest.clone(), residents.to_vec());
        blocking(move || {
            let mut directory = contents::open(&file)?;
            let (placements, uids) =
                (contents::placements(&mut directory)?, residents.iter().map(|user| user.uid));
            let listings = contents::listings(&mut directory, &uids.collect::<Vec<_>>())?;
            let missing = contents::missing_users(&mut directory)?;
            let home = |(resident, listing): (&Resident, Option<contents::Listing>)| {
                let Some(listing) = listing else { return Home::Later };
                let has_ids = listing.account != 0 && resident.account != 0;
                if if has_ids { listing.account != resident.account } else { listing.email != resident.email }
                {
                    return Home::Lacking("that uid is another account's there".into());
                }
                if missing.contains(&resident.uid) {
                    return Home::Lacking("their data was missing then".into());
                }
                let url = eyrie_node_assignment::canonical(
                    listing.node.as_deref().unwrap_or("a node that was removed"),
                );
                let id =
                    placements.iter().find(|node| node.url == url).and_then(|node| node.shard_id.as_deref());
                let entry = manifest.shard_of(&url, id);
                entry.map_or_else(
                    || Home::Lacking(format!("it lacks the shard of {url}")),
                    |entry| Home::In(entry.file.clone()),
                )
            };
            anyhow::Ok(residents.iter().zip(listings).map(home).collect())
        })
        .await
    }

    /// Fetches the shards that hold these residents.
    pub(crate) async fn gather(
        &self,
        backup: &Backup,
        service: Service,
        residents: &[(Resident, Home)],
        progress: &Progress,
    ) -> anyhow::Result<Saved> {
        let scratch = self.scratch()?;
        disk::create_private(&scratch.join("empty"))?;
        let (mut archives, mut places) =
            (vec![self.open_archive(service, &scratch.join("empty")).await?], HashMap::new());
        for entry in backup.manifest.of_kind(StoreKind::Shard) {
            let is_sought = |(user, home): &&(Resident, Home)| match home {
                Home::In(file) => *file == entry.file,
                _ => *home == Home::Unknown && !matches!(places.get(&user.uid), Some(Ok(_))),
            };
            let sought: Vec<&(Resident, Home)> = residents.iter().filter(is_sought).collect();
            if sought.is_empty() {
                continue;
            }
            let uids: Vec<Uid> = sought.iter().map(|(user, _)| user.uid).collect();
            let file = scratch.join(&format!("shard-{}", eyrie_shared::random_hex::<4>()));
            let extracted = self.extract(backup, entry, service, &uids, &file, progress).await;
            let gates = extracted
                .with_context(|| format!("cannot read the {} in {}", entry.label(), backup.location))?;
            for ((user, home), gate) in sought.into_iter().zip(gates) {
                let place = match gate {
                    // They had stored nothing yet.
                    None if *home != Home::Unknown => Ok(archives.len()),
                    None => continue,
                    Some((_, account)) if account != user.account && account != 0 && user.account != 0 => {
                        Err("that uid is another account's there")
                    }
                    Some((State::Open | State::Fenced, _)) => Ok(archives.len()),
                    Some((State::Gone | State::Missing, _)) => Err("their data was not on their shard then"),
                };
                places.insert(user.uid, place.map_err(str::to_owned));
            }
            archives.push(self.open_archive(service, &file).await?);
        }
        for (user, home) in residents {
            let place = places.remove(&user.uid).unwrap_or_else(|| match home {
                Home::Lacking(why) => Err(why.clone()),
                Home::Unknown if user.has_moved_in => Err("they came to their node after it".into()),
                _ => Ok(0),
            });
            places.insert(
                user.uid,
                place.map_err(|why| format!("{} does not have uid {}: {why}", backup.location, user.uid)),
            );
        }
        Ok(Saved { archives, places, _scratch: scratch })
    }

    /// Makes `file` a copy of a shard that has at least these users, and gives their gates.
    async fn extract(
        &self,
        backup: &Backup,
        entry: &Entry,
        service: Service,
        uids: &[Uid],
        file: &Path,
        progress: &Progress,
    ) -> anyhow::Result<Vec<Option<(State, i64)>>> {
        progress.expect(backup.size_of(entry));
        let (scratch, reserve, histories) =
            (self.scratch()?, self.reserve(), self.extensions.histories(service));
        let source = match uids {
            [_] => backup.fetch(entry, &scratch, reserve, progress).await?,
            _ => backup.copy(entry, file, reserve, progress).await.map(|()| file.to_owned())?,
        };
        let (uids, file) = (uids.to_vec(), file.to_owned());
        blocking(move || {
            let mut shard = contents::open(&source)?;
            eyrie_node::copy_check(service)(&mut shard).map_err(|error| anyhow!("{error}"))?;
            if source != file {
                StoreKind::Shard.snapshot(
                    &DatabaseUrl::Sqlite(source),
                    &histories,
                    uids.first().copied(),
                    &file,
                    reserve,
                )?;
            }
            contents::gates(&mut shard, &uids)
        })
        .await
    }

    async fn open_archive(&self, service: Service, file: &Path) -> anyhow::Result<Mutex<Archive>> {
        let (extensions, file) = (self.extensions.clone(), file.to_owned());
        blocking(move || extensions.open_archive(service, &file).map(Mutex::new)).await
    }
}

impl Saved {
    /// The users who have no rows in the backup, since they came after it.
    pub fn newcomers(&self) -> usize {
        self.places.values().filter(|place| **place == Ok(0)).count()
    }

    pub fn archive_of(&self, uid: Uid) -> Result<&Mutex<Archive>, String> {
        let place = self
            .places
            .get(&uid)
            .ok_or_else(|| format!("uid {uid} has come to the node meanwhile; run this again"))?;
        place.clone().map(|index| &self.archives[index])
    }
}

impl SavedUsers for Saved {
    fn start(&self, uid: Uid, is_lost: bool) -> Result<Started, String> {
        lock(self.archive_of(uid)?).start(uid, is_lost).map_err(|error| error.to_string())
    }

    fn read(&self, uid: Uid, position: &RawValue) -> Result<Sent, String> {
        lock(self.archive_of(uid)?).read(uid, position).map_err(|error| error.to_string())
    }
}

impl std::fmt::Debug for Saved {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Saved").field("users", &self.places.len()).finish_non_exhaustive()
    }
}
