//! A record as the protocol writes it, a "BSO".

use std::io::Write;

use axum::http::StatusCode;
use eyrie_node_core::Error;
use eyrie_records_engine::{Change, Record};
use serde_json::{Map, Value};

use super::time::Timestamp;

const MAX_ID_CHARACTERS: usize = 64;
const MAX_NUMBER: i64 = 999_999_999;

pub(super) type Object = Map<String, Value>;

pub(super) fn is_id(id: &str) -> bool {
    (1..=MAX_ID_CHARACTERS).contains(&id.len()) && id.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

/// The error that has the body `8`.
pub(super) fn invalid(why: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    Error::new(StatusCode::BAD_REQUEST, "invalid-record", why)
}

/// Reads a BSO that is to be stored under `id`. The error is the reason to list under `failed`.
pub(super) fn read(id: String, object: Object) -> Result<Change, &'static str> {
    let mut change = Change { id, ..Change::default() };
    let number = |value: &Value, least| value.as_i64().filter(|number| (least..=MAX_NUMBER).contains(number));
    for (name, value) in object {
        match (name.as_str(), value) {
            ("modified" | "collection", _) | ("id" | "payload" | "sortindex" | "ttl", Value::Null) => {}
            ("id", Value::String(id)) if is_id(&id) => {}
            ("id", _) => return Err("invalid id"),
            ("payload", Value::String(payload)) => change.payload = Some(payload.into_bytes()),
            ("payload", _) => return Err("invalid payload"),
            ("sortindex", value) => {
                change.sort_index = Some(number(&value, -MAX_NUMBER).ok_or("invalid sortindex")?)
            }
            ("ttl", value) => change.lifetime = Some(number(&value, 0).ok_or("invalid ttl")? * 1000),
            _ => return Err("unknown field"),
        }
    }
    Ok(change)
}

/// An old client encrypted its keys with an IV of zeros. Storing such keys would spread the weakness.
pub(super) fn refuse_zero_iv(collection: &str, object: &Object) -> Result<(), Error> {
    let payload =
        object.get("payload").and_then(Value::as_str).filter(|_| collection == "crypto").unwrap_or_default();
    if payload
        .split(r#"IV":"#)
        .skip(1)
        .any(|rest| rest.trim_start().starts_with(r#""AAAAAAAAAAAAAAAAAAAAAA=="#))
    {
        return Err(invalid("the keys are encrypted with an IV of zeros"));
    }
    Ok(())
}

/// Writes the whole BSO if the record has its payload, and otherwise its id.
pub(super) fn write(out: &mut Vec<u8>, record: &Record) -> std::io::Result<()> {
    let Some(payload) = &record.payload else { return Ok(serde_json::to_writer(out, &record.id)?) };
    out.extend_from_slice(br#"{"id":"#);
    serde_json::to_writer(&mut *out, &record.id)?;
    write!(out, r#","modified":{},"payload":"#, Timestamp(record.version))?;
    serde_json::to_writer(&mut *out, std::str::from_utf8(payload).map_err(std::io::Error::other)?)?;
    if let Some(sort_index) = record.sort_index {
        write!(out, r#","sortindex":{sort_index}"#)?;
    }
    out.write_all(b"}")
}
