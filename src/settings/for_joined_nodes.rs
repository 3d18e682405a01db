//! The settings that a joining node takes over from the first machine, so that users are treated alike on every node.

use eyrie_app_common::Quotas;
use eyrie_shared::Service;
use eyrie_shared::http::Limits;
use serde::Serialize;
use toml::{Table, Value};

use super::Settings;

/// What `eyrie init` serves.
const USUAL_APPS: [&str; 5] = ["game", "preferences", "devices", "records", "leaderboards"];

impl Settings {
    /// In TOML. None of them is secret.
    pub fn for_joined_nodes(&self, service: Service) -> anyhow::Result<String> {
        let (model, mut node) = (self.all_nodes().find(|node| node.service == service), Table::new());
        let origins = model
            .map(|model| &model.cors_origins)
            .or(self.tokenserver.as_ref().map(|server| &server.cors_origins));
        node.extend(
            origins
                .filter(|origins| !origins.is_empty())
                .map(|origins| ("cors_origins".into(), origins.clone().into())),
        );
        match model {
            Some(model) => {
                node.extend(model.apps.clone().map(|apps| ("apps".into(), apps.into())));
                let flags = [
                    ("allow_unhashed_bodies", model.allow_unhashed_bodies),
                    ("ninecards_auth", model.ninecards_auth),
                ];
                node.extend(
                    flags.into_iter().filter(|(_, is_on)| *is_on).map(|(key, _)| (key.into(), true.into())),
                );
            }
            None if service == Service::App => drop(node.insert("apps".into(), USUAL_APPS.to_vec().into())),
            None => {}
        }
        let mut limits = changed::<Limits>(&self.limits.http)?;
        limits.extend(changed::<Quotas>(&self.limits.quotas)?);
        let sync = if service == Service::Sync { changed(&self.sync)? } else { Table::new() };
        let sections = [("node", node), ("limits", limits), ("sync", sync)]
            .into_iter()
            .filter(|(_, keys)| !keys.is_empty());
        Ok(Table::from_iter(sections.map(|(name, keys)| (name.to_owned(), Value::Table(keys)))).to_string())
    }
}

/// The keys that differ from their defaults.
fn changed<Section: Serialize + Default>(section: &Section) -> anyhow::Result<Table> {
    let (mut keys, defaults) = (Table::try_from(section)?, Table::try_from(Section::default())?);
    keys.retain(|key, value| defaults.get(key) != Some(value));
    Ok(keys)
}
