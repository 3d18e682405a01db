//! The parameters of a request to a collection.

use std::borrow::Cow;
use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use eyrie_node_core::{Error, Location};
use eyrie_records_engine::{Listing, Order, Position};

use super::bso::is_id;
use super::time::Timestamp;

const MAX_IDS: usize = 100;
const KNOWN: [&str; 9] = ["full", "ids", "newer", "older", "sort", "limit", "offset", "batch", "commit"];
/// The offset before the first record, which a limit of 0 stops at.
const START: &str = "0";

/// The known parameters, each given once.
pub(super) struct Parameters<'a>(HashMap<Cow<'a, str>, Cow<'a, str>>);

/// What a POST does with its records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Upload {
    Plain,
    /// In a new batch, or in the one of this id.
    Stage(Option<i64>),
    Commit(i64),
}

impl<'a> Parameters<'a> {
    pub fn parse(query: Option<&'a str>) -> Result<Self, Error> {
        let mut parameters = HashMap::new();
        for (name, value) in url::form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
            if KNOWN.contains(&&*name) && parameters.insert(name.clone(), value).is_some() {
                return Err(Error::bad_request(format!("`{name}` is given twice")));
            }
        }
        Ok(Self(parameters))
    }

    pub fn listing(&self) -> Result<Listing, Error> {
        let time = |text: &str| text.parse().ok().map(|Timestamp(version)| version);
        let order = |text: &str| match text {
            "newest" => Some(Order::Newest),
            "oldest" => Some(Order::Oldest),
            "index" => Some(Order::SortIndex),
            _ => None,
        };
        Ok(Listing {
            ids: self.read("ids", ids)?,
            newer: self.read("newer", time)?,
            older: self.read("older", time)?,
            order: self.read("sort", order)?.unwrap_or_default(),
            after: self.read("offset", position)?.flatten(),
            limit: self.read("limit", |text| text.parse::<u32>().ok())?.map(u64::from),
            with_payloads: self.0.contains_key("full"),
        })
    }

    pub fn newer(&self) -> Result<Option<Timestamp>, Error> {
        self.read("newer", |text| text.parse().ok())
    }

    pub fn upload(&self) -> Result<Upload, Error> {
        let is_true = |text: &str| text.eq_ignore_ascii_case("true");
        let batch = self.read("batch", |text| {
            if text.is_empty() || is_true(text) { Some(None) } else { text.parse().ok().map(Some) }
        })?;
        match (batch, self.read("commit", |text| is_true(text).then_some(()))?) {
            (None, None) | (Some(None), Some(())) => Ok(Upload::Plain),
            (Some(batch), None) => Ok(Upload::Stage(batch)),
            (Some(Some(batch)), Some(())) => Ok(Upload::Commit(batch)),
            (None, Some(())) => Err(Error::bad_request("`commit` needs `batch`")),
        }
    }

    fn read<T>(&self, name: &'static str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Error> {
        let malformed = || Error::bad_request(format!("`{name}` is malformed")).at(Location::Url, name);
        self.0.get(name).map(|text| parse(text).ok_or_else(malformed)).transpose()
    }
}

fn ids(text: &str) -> Option<Vec<String>> {
    let ids: Vec<String> =
        text.split(',').map(str::trim).filter(|id| !id.is_empty()).map(str::to_owned).collect();
    (ids.len() <= MAX_IDS && ids.iter().all(|id| is_id(id))).then_some(ids)
}

/// The value of `X-Weave-Next-Offset`.
pub(super) fn offset(position: Option<&Position>) -> String {
    position.map_or_else(
        || START.to_owned(),
        |Position { key, id }| URL_SAFE_NO_PAD.encode(format!("{key} {id}")),
    )
}

fn position(offset: &str) -> Option<Option<Position>> {
    if offset == START {
        return Some(None);
    }
    let text = String::from_utf8(URL_SAFE_NO_PAD.decode(offset).ok()?).ok()?;
    let (key, id) = text.split_once(' ')?;
    Some(Some(Position { key: key.parse().ok()?, id: id.to_owned() }))
}
