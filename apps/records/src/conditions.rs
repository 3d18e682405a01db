//! `If-Match` and `If-None-Match` (RFC 9110, section 13).

use axum::http::{HeaderMap, HeaderValue, StatusCode};
use eyrie_node_core::{Error, Location};
use headers::{ETag, Header, IfNoneMatch};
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
    /// Both are lists of tags that are compared weakly, which is what this type does.
    if_match: Option<IfNoneMatch>,
    if_none_match: Option<IfNoneMatch>,
}

impl Conditions {
    pub fn of(subject: &'static str, headers: &HeaderMap) -> Result<Self, Error> {
        let tags = |name: &'static str| {
            let lines = headers.get_all(name);
            if lines.iter().next().is_none() {
                return Ok(None);
            }
            let tags = IfNoneMatch::decode(&mut lines.iter()).ok().filter(|_| lines.iter().all(is_quoted));
            tags.map(Some).ok_or_else(|| {
                Error::bad_request(format!("{name} takes `*`, or ETags in their quotes"))
                    .at(Location::Header, name)
            })
        };
        Ok(Self { subject, if_match: tags("If-Match")?, if_none_match: tags("If-None-Match")? })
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
        if self.if_match.as_ref().is_some_and(|tags| !lists(tags, etag)) {
            return Err(self.not_met("If-Match"));
        }
        Ok(self.if_none_match.as_ref().is_some_and(|tags| lists(tags, etag)))
    }

    fn not_met(&self, header: &'static str) -> Error {
        let description = format!("the {}'s current state does not meet {header}", self.subject);
        Error::new(StatusCode::PRECONDITION_FAILED, "precondition-failed", description)
            .at(Location::Header, header)
    }
}

/// A tag without its quotes would match nothing, and so let a write through.
fn is_quoted(line: &HeaderValue) -> bool {
    let is_tag = |tag: &str| tag.trim().parse::<ETag>().is_ok();
    line == "*" || line.to_str().is_ok_and(|tags| tags.split(',').all(is_tag))
}

/// A proxy that compresses a reply marks its ETag as weak, or adds the encoding to it. It still names our version.
fn lists(tags: &IfNoneMatch, etag: Option<&str>) -> bool {
    let spellings = etag
        .into_iter()
        .flat_map(|etag| ["", "-gzip", "-br", "-zstd", "-deflate"].map(|added| format!("\"{etag}{added}\"")));
    spellings.filter_map(|tag| tag.parse::<ETag>().ok()).any(|tag| !tags.precondition_passes(&tag))
}
