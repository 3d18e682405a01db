//! A collection on the wire, and the rules for what an author may put in one.

use eyrie_node_core::{Error, Location};
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const MAX_PACKAGES: usize = 1000;

/// What an author writes. Counts that they send along are ignored.
#[derive(Clone, Deserialize, Serialize, ToSchema)]
pub(super) struct Content {
    /// A name to show, of up to 100 characters.
    pub(super) author: String,
    /// Up to 100 characters.
    pub(super) name: String,
    /// Up to 2,000 characters.
    #[serde(default, deserialize_with = "null_as_empty")]
    #[schema(required = false)]
    pub(super) description: String,
    /// Up to 64 characters. Case matters.
    pub(super) category: String,
    /// Up to 64 characters.
    pub(super) icon: String,
    pub(super) community: bool,
    /// Up to 1,000 names of up to 128 characters. Repeats are dropped.
    #[schema(value_type = Vec<String>)]
    pub(super) packages: IndexSet<String>,
}

/// A published collection.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Collection {
    pub(super) public_identifier: String,
    /// Such as `2016-08-19T09:39:00.359+0000`.
    pub(super) published_on: String,
    #[serde(flatten)]
    pub(super) content: Content,
    pub(super) views: i64,
    pub(super) installations: i64,
    /// Whether the caller published it.
    pub(super) owned: bool,
    /// Only in the caller's own list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) subscriptions: Option<i64>,
}

/// What is left out stays as it is.
#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Update {
    collection_info: Option<Info>,
    description: Option<String>,
    /// The whole new list.
    #[schema(value_type = Option<Vec<String>>)]
    packages: Option<IndexSet<String>>,
}

#[derive(Deserialize, Serialize, ToSchema)]
struct Info {
    /// The new `name`.
    title: Option<String>,
    description: Option<String>,
}

impl Content {
    pub(super) fn check(&self) -> Result<(), Error> {
        let texts = [
            ("author", &self.author, 0..=100),
            ("name", &self.name, 1..=100),
            ("description", &self.description, 0..=2000),
            ("category", &self.category, 1..=64),
            ("icon", &self.icon, 0..=64),
        ];
        let refuse = |field, rule: String| {
            Err(Error::bad_request(format!("`{field}` {rule}")).at(Location::Body, field))
        };
        for (field, text, length) in
            texts.into_iter().chain(self.packages.iter().map(|package| ("packages", package, 1..=128)))
        {
            if !length.contains(&text.chars().count()) {
                return refuse(
                    field,
                    format!("takes text of {} to {} characters", length.start(), length.end()),
                );
            }
        }
        if self.packages.len() > MAX_PACKAGES {
            return refuse("packages", format!("has at most {MAX_PACKAGES} names"));
        }
        Ok(())
    }
}

impl Update {
    pub fn applied_to(&self, old: &Content) -> Content {
        let info = self.collection_info.as_ref();
        let description = info.and_then(|info| info.description.as_ref()).or(self.description.as_ref());
        Content {
            name: info.and_then(|info| info.title.as_ref()).unwrap_or(&old.name).clone(),
            description: description.unwrap_or(&old.description).clone(),
            packages: self.packages.as_ref().unwrap_or(&old.packages).clone(),
            ..old.clone()
        }
    }
}

fn null_as_empty<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}
