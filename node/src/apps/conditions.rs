//! `If-Match` and `If-None-Match` (RFC 9110, section 13).

use axum::http::{HeaderMap, HeaderName, StatusCode, header};

use crate::{Error, Location};

pub(super) struct Conditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
}

impl Conditions {
    pub fn of(headers: &HeaderMap) -> Self {
        let joined = |name: HeaderName| {
            let lines = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
            lines.map(String::from).reduce(|all, line| all + "," + &line)
        };
        Self { if_match: joined(header::IF_MATCH), if_none_match: joined(header::IF_NONE_MATCH) }
    }

    /// `etag` is the set's current one, if it exists.
    pub fn check_write(&self, etag: Option<&str>) -> Result<(), Error> {
        if self.is_fresh(etag)? { Err(not_met("If-None-Match")) } else { Ok(()) }
    }

    /// Whether the caller's copy is current.
    pub fn is_fresh(&self, etag: Option<&str>) -> Result<bool, Error> {
        if self.if_match.as_deref().is_some_and(|tags| !lists(tags, etag)) {
            return Err(not_met("If-Match"));
        }
        Ok(self.if_none_match.as_deref().is_some_and(|tags| lists(&tags.replace("W/\"", "\""), etag)))
    }
}

fn lists(tags: &str, etag: Option<&str>) -> bool {
    etag.is_some_and(|etag| {
        tags.split(',').map(str::trim).any(|tag| tag == "*" || tag.trim_matches('"') == etag)
    })
}

fn not_met(header: &'static str) -> Error {
    let description = format!("the set's current state does not meet {header}");
    Error::new(StatusCode::PRECONDITION_FAILED, "precondition-failed", description)
        .at(Location::Header, header)
}
