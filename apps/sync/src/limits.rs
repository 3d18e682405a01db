//! The `[sync]` settings, and the limits that follow from them.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroU64};

use eyrie_shared::settings::SettingsError;
use serde::{Deserialize, Deserializer, Serialize};

const POST_RECORDS: usize = 100;
const POST_BYTES: usize = 2_621_440;
/// What a request may hold beyond its payloads, unless both limits are set.
const ROOM_FOR_JSON: usize = 4096;
const TOTAL_RECORDS: usize = 10_000;
const TOTAL_BYTES: usize = 262_144_000;
const QUOTA_BYTES: i64 = 2_097_152_000;

/// The `[sync]` settings. The names are those of Mozilla's server. A limit that is not set
/// has its default, unless that would contradict one that is.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct SyncSettings {
    max_post_records: Option<NonZeroU32>,
    max_post_bytes: Option<NonZeroU32>,
    max_record_payload_bytes: Option<NonZeroU32>,
    max_request_bytes: Option<NonZeroU32>,
    max_total_records: Option<NonZeroU32>,
    max_total_bytes: Option<NonZeroU32>,
    max_quota_limit: Option<NonZeroU64>,
    enforce_quota: Option<bool>,
    #[serde(deserialize_with = "table_or_json")]
    collections: BTreeMap<String, Overrides>,
}

/// Other sizes for one collection.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Overrides {
    #[serde(skip_serializing_if = "Option::is_none")]
    max_record_payload_bytes: Option<NonZeroU32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_post_bytes: Option<NonZeroU32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_request_bytes: Option<NonZeroU32>,
}

/// As `/info/configuration` shows them.
#[derive(Clone, Default, Serialize)]
pub struct Limits {
    pub(super) max_post_records: usize,
    #[serde(flatten)]
    sizes: Sizes,
    pub(super) max_total_records: usize,
    pub(super) max_total_bytes: usize,
    pub max_quota_limit: i64,
    #[serde(skip)]
    pub enforce_quota: bool,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    collections: BTreeMap<String, Overrides>,
}

/// The limits that may differ by collection.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Sizes {
    pub max_post_bytes: usize,
    pub max_record_payload_bytes: usize,
    pub max_request_bytes: usize,
}

impl SyncSettings {
    /// Refuses limits that contradict each other: a client that kept to one would break another.
    pub fn check(&self) -> Result<(), SettingsError> {
        self.limits().map(drop)
    }

    pub fn limits(&self) -> Result<Limits, SettingsError> {
        let (total_records, total_bytes) = (number(self.max_total_records), number(self.max_total_bytes));
        let payload_room =
            number(self.max_request_bytes).map(|request| request - ROOM_FOR_JSON.min(request / 2));
        let max_post_records = number(self.max_post_records)
            .unwrap_or(total_records.map_or(POST_RECORDS, |total| total.min(POST_RECORDS)));
        let max_post_bytes = number(self.max_post_bytes)
            .unwrap_or(payload_room.into_iter().chain(total_bytes).fold(POST_BYTES, usize::min));
        let max_record_payload_bytes = number(self.max_record_payload_bytes)
            .unwrap_or(payload_room.into_iter().fold(POST_BYTES, usize::min).max(max_post_bytes));
        let max_request_bytes = number(self.max_request_bytes)
            .unwrap_or(max_post_bytes.max(max_record_payload_bytes) + ROOM_FOR_JSON);
        let limits = Limits {
            max_post_records,
            sizes: Sizes { max_post_bytes, max_record_payload_bytes, max_request_bytes },
            max_total_records: total_records.unwrap_or(TOTAL_RECORDS.max(max_post_records)),
            max_total_bytes: total_bytes.unwrap_or(TOTAL_BYTES.max(max_post_bytes)),
            max_quota_limit: self
                .max_quota_limit
                .map_or(QUOTA_BYTES, |bytes| bytes.get().try_into().unwrap_or(i64::MAX)),
            enforce_quota: self.enforce_quota.unwrap_or(true),
            collections: self.collections.clone(),
        };
        limits.check(limits.sizes, "")?;
        limits
            .collections
            .keys()
            .try_for_each(|name| limits.check(limits.of(name), &format!(" for the collection {name}")))?;
        Ok(limits)
    }
}

impl Limits {
    pub(super) fn of(&self, collection: &str) -> Sizes {
        let Some(own) = self.collections.get(collection) else { return self.sizes };
        Sizes {
            max_post_bytes: number(own.max_post_bytes).unwrap_or(self.sizes.max_post_bytes),
            max_record_payload_bytes: number(own.max_record_payload_bytes)
                .unwrap_or(self.sizes.max_record_payload_bytes),
            max_request_bytes: number(own.max_request_bytes).unwrap_or(self.sizes.max_request_bytes),
        }
    }

    /// The largest body that any collection takes.
    pub fn largest_request(&self) -> usize {
        self.collections
            .keys()
            .map(|name| self.of(name).max_request_bytes)
            .fold(self.sizes.max_request_bytes, usize::max)
    }

    fn check(&self, sizes: Sizes, place: &str) -> Result<(), SettingsError> {
        let request = ("max_request_bytes", sizes.max_request_bytes);
        let (post_bytes, post_records) =
            (("max_post_bytes", sizes.max_post_bytes), ("max_post_records", self.max_post_records));
        for ((outer, room), (inner, size), needs_margin) in [
            (request, post_bytes, true),
            (request, ("max_record_payload_bytes", sizes.max_record_payload_bytes), true),
            (("max_total_bytes", self.max_total_bytes), post_bytes, false),
            (("max_total_records", self.max_total_records), post_records, false),
        ] {
            if room < size + usize::from(needs_margin) {
                let rule = if needs_margin { "larger than" } else { "at least" };
                return Err(SettingsError(format!(
                    "the Sync limits contradict each other{place}: `{outer}` ({room}) must be {rule} `{inner}` ({size})"
                )));
            }
        }
        Ok(())
    }
}

fn number(setting: Option<NonZeroU32>) -> Option<usize> {
    setting.map(|number| number.get() as usize)
}

/// Mozilla's server takes this setting as JSON text.
fn table_or_json<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, Overrides>, D::Error> {
    match serde_json::Value::deserialize(deserializer)? {
        serde_json::Value::String(text) => serde_json::from_str(&text),
        table => serde_json::from_value(table),
    }
    .map_err(serde::de::Error::custom)
}
