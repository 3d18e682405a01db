//! The routes that change many records.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use eyrie_node_core::{Connection, Error, Location, User};
use eyrie_records_engine::Change;
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::listing::BucketPath;
use super::one_record::lifetime_of;
use super::{App, Edit, check_name};

/// Writes that are made together, or not at all.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RecordWrites {
    /// Each for another record.
    writes: Vec<RecordWrite>,
}

/// One write, with either `data` or `deleted`.
#[derive(Deserialize, ToSchema)]
// A misspelled condition must not be taken for none.
#[serde(deny_unknown_fields)]
struct RecordWrite {
    bucket: String,
    id: String,
    #[schema(value_type = Option<Object>)]
    data: Option<Box<RawValue>>,
    /// Deleting a record that is absent changes nothing.
    #[serde(default)]
    deleted: bool,
    /// Write only if the record has this version; with 0, only if it is absent.
    if_version: Option<u64>,
    /// Seconds until the record expires.
    #[schema(value_type = Option<u32>, minimum = 1)]
    ttl: Option<std::num::NonZeroU32>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Written {
    /// That of every record that was written.
    version: i64,
}

/// Write and delete several records, all or none.
#[utoipa::path(
    post,
    path = "/records",
    params(("Idempotency-Key" = Option<String>, Header, description = "Repeating it within a day gives the first answer, and writes nothing.")),
    request_body = RecordWrites,
    responses(
        (status = 200, description = "All are written.", body = Written),
        (status = 400, description = "A write is not valid.", body = ErrorBody),
        (status = 412, description = "An `if_version` does not hold. The error's `name` is `writes[INDEX]`.", body = ErrorBody),
        (status = 413, description = "There are too many writes, or the user is over quota.", body = ErrorBody),
        (status = 422, description = "The `Idempotency-Key` was used with another body.", body = ErrorBody),
    )
)]
pub(super) async fn write_records(
    State(app): State<Arc<App>>,
    user: User,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<Written>, Error> {
    let RecordWrites { writes } = app.node.parse_json(&body)?;
    check(&writes, app.editor.quotas.record_writes)?;
    // The scope is a part of the digests that are stored.
    let (uid, request) = (user.id(), app.node.idempotency("records", &headers, &body)?.within(""));
    let write = move |conn: &mut Connection, edit: &mut Edit| {
        request.once(conn, uid, |conn| apply(conn, edit, &writes).map(|()| edit.store.version()))
    };
    Ok(Json(Written { version: app.edit(&user, write).await? }))
}

fn check(writes: &[RecordWrite], most: u16) -> Result<(), Error> {
    if writes.len() > most.into() {
        return Err(Error::over_quota(format!("a request can have at most {most} writes"))
            .at(Location::Body, "writes"));
    }
    let mut seen = HashSet::new();
    let mut check_one = |RecordWrite { bucket, id, data, deleted, .. }: &'_ RecordWrite| {
        check_name("bucket", bucket, Location::Body)?;
        check_name("id", id, Location::Body)?;
        match data {
            _ if !seen.insert((bucket.clone(), id.clone())) => {
                Err(Error::bad_request(format!("the record {id:?} is written twice")))
            }
            None if *deleted => Ok(()),
            Some(data) if !deleted && data.get().starts_with('{') => Ok(()),
            _ => Err(Error::bad_request(
                r#"a write needs either `data`, which is a JSON object, or `"deleted": true`"#,
            )),
        }
    };
    writes
        .iter()
        .enumerate()
        .try_for_each(|(index, write)| check_one(write).map_err(|error| at_write(error, index)))
}

fn apply(conn: &mut Connection, edit: &mut Edit, writes: &[RecordWrite]) -> Result<(), Error> {
    let mut by_bucket = BTreeMap::<&str, Vec<(usize, &RecordWrite)>>::new();
    for (index, write) in writes.iter().enumerate() {
        by_bucket.entry(&write.bucket).or_default().push((index, write));
    }
    for (bucket, writes) in by_bucket {
        let asking = writes.iter().filter(|(_, write)| write.deleted || write.if_version.is_some());
        let versions = edit.store.record_versions(
            conn,
            bucket,
            asking.map(|(_, write)| write.id.as_str()),
            edit.at.now,
        )?;
        let (mut changes, mut deleted) = (Vec::new(), Vec::new());
        for (index, RecordWrite { id, data, if_version, ttl, .. }) in writes {
            let version = versions.get(id).map_or(0, |version| version.unsigned_abs());
            if if_version.is_some_and(|expected| expected != version) {
                return Err(at_write(conflict(bucket, id, version), index));
            }
            let lifetime = Some(ttl.map_or(Change::FOREVER, |ttl| lifetime_of(ttl.get().into())));
            match data {
                Some(data) => changes.push(Change {
                    id: id.clone(),
                    sort_index: None,
                    lifetime,
                    payload: Some(data.get().into()),
                }),
                None => deleted.extend((version > 0).then(|| id.clone())),
            }
        }
        edit.put(conn, bucket, &changes)?;
        edit.delete(conn, bucket, &deleted)?;
    }
    Ok(())
}

fn conflict(bucket: &str, id: &str, version: u64) -> Error {
    let state = if version == 0 { "does not exist".to_owned() } else { format!("has version {version}") };
    let why =
        format!("the record \"{id}\" in the bucket \"{bucket}\" {state}, which does not meet `if_version`");
    Error::new(StatusCode::PRECONDITION_FAILED, "precondition-failed", why)
}

fn at_write(error: Error, index: usize) -> Error {
    error.at(Location::Body, format!("writes[{index}]"))
}

/// Delete all records of a bucket.
///
/// More than 1,000 records or 4 MiB take several transactions, each with a version of its own. The user's
/// other requests wait for the last.
#[utoipa::path(delete, path = "/records/{bucket}", params(BucketPath), responses((status = 204, description = "Deleted. Other devices learn of each record through `since`.")))]
pub(super) async fn delete_bucket(
    State(app): State<Arc<App>>,
    user: User,
    path: Result<Path<BucketPath>, PathRejection>,
) -> Result<StatusCode, Error> {
    let bucket = BucketPath::name(path)?;
    let (uid, deletion) = (user.id(), app.bucket_deletion.clone());
    let begin = move |conn: &mut Connection, edit: &mut Edit| {
        let is_gone = delete_some(conn, edit, &bucket)?;
        if !is_gone {
            deletion.begin(conn, uid, &bucket)?;
        }
        Ok(is_gone)
    };
    if !app.edit(&user, begin).await? {
        app.bucket_deletion.finish(uid).await?;
        app.waiters.wake(uid);
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Tells whether the bucket is gone.
pub(super) fn delete_some(conn: &mut Connection, edit: &mut Edit, bucket: &str) -> Result<bool, Error> {
    let ids = edit.store.oldest_ids(conn, bucket, i64::MAX)?;
    edit.delete(conn, bucket, &ids)?;
    Ok(ids.is_empty() || edit.store.bucket(bucket).is_none())
}
