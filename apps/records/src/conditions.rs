//! `If-Match` and `If-None-Match` (RFC 9110, section 13).

use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use eyrie_node_core::{Error, Location};
use utoipa::IntoParams;

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(super) struct ConditionHeaders {
    /// Act only if it has this ETag.
    #[param(rename = "If-Match")]
    _if_match: Option<String>,
    /// Act only if it does not have this ETag; with `*`, only if it does not exist.
    #[param(rename = "If-None-Match")]
    _if_none_match: Option<String>,
}

pub(super) struct Conditions {
    /// What the request is about, such as `set`.
    subject: &'static str,
    if_match: Option<String>,
    if_none_match: Option<String>,
}

impl Conditions {
    pub fn of(subject: &'static str, headers: &HeaderMap) -> Self {
        let joined = |name: HeaderName| {
            let lines = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
            lines.map(String::from).reduce(|all, line| all + "," + &line)
        };
        Self { subject, if_match: joined(header::IF_MATCH), if_none_match: joined(header::IF_NONE_MATCH) }
    }

    pub fn are_given(&self) -> bool {
        self.if_match.is_some() || self.if_none_match.is_some()
    }

    /// `etag` is the subject's current one, if it exists.
    pub fn check_write(&self, etag: Option<&str>) -> Result<(), Error> {
        if self.is_fresh(etag)? { Err(self.not_met("If-None-Match")) } else { Ok(()) }
    }

    /// Whether the caller's copy is current.
    pub fn is_fresh(&self, etag: Option<&str>) -> Result<bool, Error> {
        if self.if_match.as_deref().is_some_and(|tags| !lists(tags, etag)) {
            return Err(self.not_met("If-Match"));
        }
        Ok(self.if_none_match.as_deref().is_some_and(|tags| lists(tags, etag)))
    }

    fn not_met(&self, header: &'static str) -> Error {
        let description = format!("the {}'s current state does not meet {header}", self.subject);
        Error::new(StatusCode::PRECONDITION_FAILED, "precondition-failed", description)
            .at(Location::Header, header)
    }
}

/// A proxy that compresses a reply marks its ETag as weak, or adds the encoding to it. It still names our version.
fn lists(tags: &str, etag: Option<&str>) -> bool {
    let is_ours = |tag: &str, etag: &str| {
        let added = tag.trim_start_matches("W/").trim_matches('"').strip_prefix(etag);
        added.is_some_and(|added| matches!(added, "" | "-gzip" | "-br" | "-zstd" | "-deflate"))
    };
    etag.is_some_and(|etag| tags.split(',').map(str::trim).any(|tag| tag == "*" || is_ours(tag, etag)))
}
