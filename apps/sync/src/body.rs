//! Reading the body of a PUT or a POST.

use std::collections::{BTreeMap, HashSet};

use axum::http::{HeaderMap, StatusCode, header};
use eyrie_node_core::Error;
use eyrie_records_engine::Change;
use serde_json::Value;

use super::bso::{self, Object, invalid};
use super::limits::{Limits, Sizes};

/// The BSOs of one POST.
#[derive(Default)]
pub(super) struct Posted {
    pub changes: Vec<Change>,
    /// The reason for each id that is not among them.
    pub failed: BTreeMap<String, &'static str>,
}

/// The error that has the body `17`.
pub(super) fn too_large(why: String) -> Error {
    Error::new(StatusCode::BAD_REQUEST, "size-limit-exceeded", why)
}

pub(super) fn one(
    collection: &str,
    id: String,
    headers: &HeaderMap,
    body: &[u8],
    limits: &Limits,
) -> Result<Change, Error> {
    let sizes = limits.of(collection);
    if is_newlines(headers, body, sizes)? {
        return Err(unsupported_type());
    }
    let object = serde_json::from_slice(body).map_err(not_json)?;
    bso::refuse_zero_iv(collection, &object)?;
    let change = bso::read(id, object).map_err(invalid)?;
    if change.size() > sizes.max_record_payload_bytes {
        return Err(invalid("the payload is larger than max_record_payload_bytes"));
    }
    Ok(change)
}

pub(super) fn many(
    collection: &str,
    headers: &HeaderMap,
    body: &[u8],
    limits: &Limits,
) -> Result<Posted, Error> {
    let sizes = limits.of(collection);
    let is_newlines = is_newlines(headers, body, sizes)?;
    check_announced_sizes(headers, limits, sizes)?;
    let objects: Result<Vec<Object>, _> = if is_newlines {
        body.split_inclusive(|byte| *byte == b'\n').map(serde_json::from_slice).collect()
    } else {
        serde_json::from_slice(body)
    };
    let (mut posted, mut seen, mut bytes) = (Posted::default(), HashSet::new(), 0);
    for object in objects.map_err(not_json)? {
        let id =
            object.get("id").and_then(Value::as_str).ok_or_else(|| invalid("a BSO has no id"))?.to_owned();
        if !seen.insert(id.clone()) {
            return Err(invalid("two BSOs have the same id"));
        }
        bso::refuse_zero_iv(collection, &object)?;
        let within_limits = |change: Change| {
            bytes += change.size();
            if change.size() > sizes.max_record_payload_bytes || bytes > sizes.max_post_bytes {
                return Err("retry bytes");
            }
            if posted.changes.len() < limits.max_post_records { Ok(change) } else { Err("retry bso") }
        };
        match bso::read(id.clone(), object).and_then(within_limits) {
            Ok(change) => posted.changes.push(change),
            Err(why) => drop(posted.failed.insert(id, why)),
        }
    }
    Ok(posted)
}

/// Checks the body's type and size. Desktop Firefox sends its JSON as `text/plain`.
fn is_newlines(headers: &HeaderMap, body: &[u8], sizes: Sizes) -> Result<bool, Error> {
    let kind = headers
        .get(header::CONTENT_TYPE)
        .and_then(|kind| kind.to_str().ok()?.split(';').next())
        .unwrap_or_default();
    let is_newlines = match kind.trim().to_ascii_lowercase().as_str() {
        "application/json" | "text/plain" => false,
        "application/newlines" => true,
        _ => return Err(unsupported_type()),
    };
    if body.len() > sizes.max_request_bytes {
        return Err(Error::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "body-too-large",
            "the body is larger than max_request_bytes",
        ));
    }
    Ok(is_newlines)
}

fn check_announced_sizes(headers: &HeaderMap, limits: &Limits, sizes: Sizes) -> Result<(), Error> {
    for (name, limit) in [
        ("x-weave-records", limits.max_post_records),
        ("x-weave-bytes", sizes.max_post_bytes),
        ("x-weave-total-records", limits.max_total_records),
        ("x-weave-total-bytes", limits.max_total_bytes),
    ] {
        match headers.get(name).map(|size| size.to_str().ok()?.parse::<u32>().ok()) {
            Some(None) => return Err(Error::bad_request(format!("{name} is no whole number"))),
            Some(Some(size)) if size as usize > limit => {
                return Err(too_large(format!("{name} is above {limit}")));
            }
            _ => {}
        }
    }
    Ok(())
}

/// The parser's own message could quote a user's data.
fn not_json(error: serde_json::Error) -> Error {
    invalid(format!(
        "the body is not the JSON that this route takes (line {}, column {})",
        error.line(),
        error.column()
    ))
}

fn unsupported_type() -> Error {
    Error::new(
        StatusCode::UNSUPPORTED_MEDIA_TYPE,
        "unsupported-media-type",
        "this route does not take that Content-Type",
    )
}
