//! Reading the parameters and fields that several apps have.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use eyrie_node_core::{Error, Location};
use serde::{Deserialize, Deserializer};

const DEFAULT_PAGE: u64 = 100;
const LARGEST_PAGE: u64 = 1000;

/// An empty value counts as none, since a client may send its template as it is.
pub fn given(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|text| !text.is_empty())
}

/// A whole number of at least `least`. One that is too large for the type counts as the largest.
pub fn whole_number(name: &'static str, value: &Option<String>, least: i64) -> Result<Option<i64>, Error> {
    let parse = |text: &str| {
        let number = text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().unwrap_or(i64::MAX));
        number
            .filter(|number| *number >= least)
            .ok_or_else(|| invalid(name, &format!("a whole number, at least {least}")))
    };
    given(value).map(parse).transpose()
}

pub fn page_length(limit: &Option<String>) -> Result<u64, Error> {
    Ok(whole_number("limit", limit, 1)?.map_or(DEFAULT_PAGE, |limit| limit.unsigned_abs().min(LARGEST_PAGE)))
}

pub fn encode_cursor(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn decode_cursor<T>(
    cursor: &Option<String>,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Result<Option<T>, Error> {
    let decode = |text| URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| parse(&bytes));
    given(cursor)
        .map(|text| decode(text).ok_or_else(|| invalid("cursor", "the `next` of the page before")))
        .transpose()
}

pub fn invalid(name: &'static str, rule: &str) -> Error {
    Error::bad_request(format!("`{name}` must be {rule}")).at(Location::Url, name)
}

/// For a field whose null means something else than its absence.
pub fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}
