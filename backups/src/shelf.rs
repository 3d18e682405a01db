//! The backups under `[backup] to`: naming, listing, finding and retiring them.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use eyrie_shared::Uid;
use serde::Serialize;
use time::OffsetDateTime;
use time::macros::format_description;

use crate::backup::Backup;
use crate::cluster::Backups;
use crate::draft;
use crate::location::Location;
use crate::manifest::{Manifest, State};

pub(crate) const LATEST: &str = "latest";

/// One folder under `to`.
#[derive(Serialize)]
pub struct Listed {
    pub name: String,
    #[serde(rename = "backup")]
    pub location: Location,
    /// `whole`, `partial`, `replaced` for what `users restore` has kept, `unfinished` or `damaged`.
    pub state: &'static str,
    pub created_at: Option<i64>,
    pub size: Option<u64>,
    pub users: Option<u64>,
    pub problem: Option<String>,
    #[serde(skip)]
    manifest: Option<Manifest>,
}

/// The name that Eyrie gives a backup. It never deletes one of another name.
pub(crate) fn name_of(created_at: i64, user: Option<Uid>) -> String {
    let form = format_description!("[year]-[month]-[day]T[hour][minute][second].[subsecond digits:3]Z");
    let time = OffsetDateTime::from_unix_timestamp_nanos(i128::from(created_at) * 1_000_000).ok();
    let time = time.and_then(|time| time.format(form).ok()).unwrap_or_default();
    user.map_or_else(|| time.clone(), |uid| format!("{time}-replaced-{uid}"))
}

impl Backups {
    /// Without `[backup]`, only what `users restore` replaces is kept there.
    pub(crate) fn shelf(&self) -> Location {
        let beside_stores = || Location::Folder(self.data_folder().join("backups").components().collect());
        self.settings.as_ref().map_or_else(beside_stores, |settings| settings.to.clone())
    }

    /// The newest first.
    pub async fn list(&self) -> anyhow::Result<Vec<Listed>> {
        let (shelf, mut all) = (self.shelf(), Vec::new());
        let names = shelf.children().await?.folders;
        if names.is_empty() {
            self.settings()?;
        }
        for name in names {
            let location = shelf.join(&name);
            let mut listed = Listed {
                name,
                location: location.clone(),
                state: "unfinished",
                created_at: None,
                size: None,
                users: None,
                problem: None,
                manifest: None,
            };
            let describe = async {
                let files = location.children().await?.files;
                if !files.contains_key(draft::MARKER) && files.keys().any(|file| draft::is_of_a_backup(file))
                {
                    listed.describe(Backup::open(location).await?, &files)?;
                }
                anyhow::Ok(listed.manifest.is_some() || files.contains_key(draft::MARKER))
            };
            match describe.await {
                Ok(true) => {}
                Ok(false) => continue,
                Err(_) if listed.name == "lost+found" => continue,
                Err(error) => (listed.state, listed.problem) = ("damaged", Some(format!("{error:#}"))),
            }
            all.push(listed);
        }
        all.sort_by(|one, other| (other.created_at, &other.name).cmp(&(one.created_at, &one.name)));
        Ok(all)
    }

    /// A folder, a URL, a name under `to`, or `latest`.
    pub async fn find(&self, name: &str) -> anyhow::Result<Backup> {
        self.candidates(name).await?.into_iter().next().context("there is no backup")
    }

    /// The one that is named, or for `latest` all that hold whole stores, the newest first.
    pub(crate) async fn candidates(&self, name: &str) -> anyhow::Result<Vec<Backup>> {
        if name.trim() != LATEST {
            let location = match name.parse().map_err(anyhow::Error::msg)? {
                Location::Folder(path)
                    if !path.exists() && path.components().count() == 1 && self.settings.is_some() =>
                {
                    self.shelf().join(name.trim())
                }
                location => location,
            };
            return Ok(vec![Backup::open(location).await?]);
        }
        let (to, listed) = (&self.settings()?.to, self.list().await?);
        let whole_stores = |listed: &Listed| {
            let manifest = listed.manifest.clone().filter(|manifest| manifest.user.is_none())?;
            Some(Backup { location: listed.location.clone(), manifest })
        };
        let all: Vec<Backup> = listed.iter().filter_map(whole_stores).collect();
        // Eyrie's names sort by time.
        let newer_names =
            name_of(all.first().map_or(0, |newest| newest.manifest.created_at), None).."9999".to_owned();
        for Listed { name, state, problem, .. } in &listed {
            if *state == "damaged" && newer_names.contains(name) {
                bail!(
                    "{}; name an older backup (`eyrie backups list`)",
                    problem.as_deref().unwrap_or_default()
                );
            }
        }
        ensure!(!all.is_empty(), "there is no backup in {to}");
        Ok(all)
    }

    /// Deletes what earlier backups of this cluster have left unfinished.
    pub(crate) async fn clear_unfinished(&self, cluster: &str) -> anyhow::Result<()> {
        for listed in self.list().await?.iter().filter(|listed| listed.state == "unfinished") {
            // One that `users restore` is writing belongs to a move, and none runs beside a backup.
            let marker = listed.location.join(draft::MARKER).read().await;
            if marker.is_ok_and(|owner| owner.is_some_and(|owner| owner == cluster.as_bytes())) {
                remove_or_warn(&listed.location, cluster).await;
            }
        }
        Ok(())
    }

    /// Deletes what `newest` has made surplus.
    pub(crate) async fn retire(&self, newest: &Manifest) -> anyhow::Result<()> {
        if self.shelf().path().is_some_and(|folder| !folder.exists()) {
            return Ok(());
        }
        let (keep, mut kept) =
            (self.settings.as_ref().map_or(u16::MAX, |settings| settings.keep.get()), 0_u32);
        for Listed { name, location, manifest, .. } in self.list().await? {
            let is_ours = |found: &Manifest| {
                found.cluster == newest.cluster && name == name_of(found.created_at, found.user)
            };
            let Some(found) = manifest.filter(is_ours) else { continue };
            let is_surplus = match found.user {
                Some(_) => newest.state == State::Whole && found.created_at < newest.created_at,
                None if found.state == newest.state => {
                    kept += 1;
                    // After the clock was set back, the newest has an early date.
                    kept > keep.into() && found.created_at != newest.created_at
                }
                None => false,
            };
            if is_surplus {
                remove_or_warn(&location, &newest.cluster).await;
            }
        }
        Ok(())
    }
}

async fn remove_or_warn(backup: &Location, cluster: &str) {
    if let Err(error) = draft::remove(backup, cluster).await {
        tracing::warn!(%backup, error = format!("{error:#}"), "cannot delete an older backup");
    }
}

impl Listed {
    /// Fails if `files` are not those of the manifest, so that such a backup takes no good one's place.
    fn describe(&mut self, backup: Backup, files: &BTreeMap<String, u64>) -> anyhow::Result<()> {
        for entry in backup.files() {
            let is_there = files.get(&entry.file) == Some(&backup.size_of(entry));
            ensure!(
                is_there,
                "{} is missing, or has another size than the manifest's",
                backup.location_of(entry)
            );
        }
        let (size, manifest) = (backup.size(), backup.manifest);
        self.state = match (manifest.user, manifest.state) {
            (Some(_), _) => "replaced",
            (None, State::Whole) => "whole",
            (None, State::Partial) => "partial",
        };
        (self.created_at, self.size, self.users) =
            (Some(manifest.created_at), Some(size), Some(manifest.users()));
        (self.problem, self.manifest) = (manifest.problem(), Some(manifest));
        Ok(())
    }
}
