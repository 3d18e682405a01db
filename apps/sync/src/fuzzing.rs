//! Sync's parsers, for the fuzz targets. Each tells whether what it accepted is sound.

use axum::http::{HeaderMap, HeaderValue, header};
use eyrie_records_engine::{Change, Record};

use super::limits::Limits;
use super::query::{Parameters, offset};
use super::{body, bso};

/// Each record that a body gives has a valid id, and is written back as JSON with the same payload.
pub fn sync_body(bytes: &[u8]) -> bool {
    let (limits, mut changes) = (Limits::default(), Vec::new());
    for kind in ["application/json", "application/newlines"] {
        let headers = HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static(kind))]);
        changes.extend(body::one("crypto", "id".to_owned(), &headers, bytes, &limits));
        changes.extend(body::many("crypto", &headers, bytes, &limits).unwrap_or_default().changes);
    }
    changes.into_iter().all(|Change { id, sort_index, payload, .. }| {
        let (payload, mut out) = (payload.unwrap_or_default(), Vec::new());
        let record = Record { id, version: 1, sort_index, payload: Some(payload.clone()) };
        let written = bso::write(&mut out, &record)
            .ok()
            .and_then(|()| serde_json::from_slice::<serde_json::Value>(&out).ok());
        bso::is_id(&record.id)
            && written.is_some_and(|bso| bso["payload"].as_str().map(str::as_bytes) == Some(&payload))
    })
}

/// The offset that a query gives reads the same when it is written out again.
pub fn sync_query(query: &str) -> bool {
    let read = |query: &str| {
        let parameters = Parameters::parse(Some(query)).ok()?;
        let _ = parameters.upload();
        Some(offset(parameters.listing().ok()?.after.as_ref()))
    };
    read(query).is_none_or(|offset| read(&format!("offset={offset}")) == Some(offset))
}
