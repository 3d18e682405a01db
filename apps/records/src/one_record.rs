//! The routes for one record.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use eyrie_app_common::parameters;
use eyrie_node_core::{Connection, Error, Location, Uid, User};
use eyrie_records_engine::{self as records, Change, Cursor, Listing};
use eyrie_shared::wire::ErrorBody;
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::IntoParams;

use super::edit::Editor;
use super::reply::{Record, etag};
use super::{App, Edit, check_name};
use crate::conditions::{ConditionHeaders, Conditions};
use crate::merge_patch;

/// A hundred years. A longer `ttl` counts as this.
const LONGEST_TTL: i64 = 100 * 365 * 24 * 3600;

/// Read a record.
#[utoipa::path(
    get,
    path = "/records/{bucket}/{id}",
    params(RecordPath, ConditionHeaders),
    responses(
        (status = 200, description = "The record. Its `ETag` is its version in quotes.", body = Record),
        (status = 304, description = "`If-None-Match` names the current ETag."),
        (status = 404, description = "There is no such record.", body = ErrorBody),
    )
)]
pub(super) async fn read_record(
    State(app): State<Arc<App>>,
    user: User,
    target: Target,
) -> Result<Response, Error> {
    let Target { bucket, id, conditions, .. } = target;
    let read = RecordRead { key: (bucket.clone(), id.clone()), now: app.node.now() };
    let record = match app.reads.submit(&user, read).await? {
        Some(record) => record,
        None => records::Record::select(&app.node, &user, bucket, id).await?.ok_or_else(no_such_record)?,
    };
    if conditions.is_fresh(Some(&record.version.to_string()))? {
        return Ok((StatusCode::NOT_MODIFIED, etag(record.version)).into_response());
    }
    Record::from(record).into_reply()
}

pub(super) struct RecordRead {
    /// The bucket and the id.
    key: (String, String),
    now: i64,
}

pub(super) fn read_each(
    conn: &mut Connection,
    batch: &[(Uid, &RecordRead)],
) -> Result<Vec<Option<records::Record>>, Error> {
    let now = batch.iter().map(|(_, read)| read.now).max().unwrap_or(0);
    Ok(records::Record::load_each(
        conn,
        &batch.iter().map(|(uid, read)| (*uid, &read.key)).collect::<Vec<_>>(),
        now,
    )?)
}

/// Create or replace a record.
#[utoipa::path(
    put,
    path = "/records/{bucket}/{id}",
    params(RecordPath, Expiry, ConditionHeaders),
    request_body(content = Object, description = "The record's data: any JSON object."),
    responses(
        (status = 200, description = "The record, with its `ETag`.", body = Record),
        (status = 400, description = "The body is no JSON object, or a name is too long.", body = ErrorBody),
        (status = 412, description = "A condition does not hold.", body = ErrorBody),
        (status = 413, description = "The body is too large, or the user is over quota.", body = ErrorBody),
    )
)]
pub(super) async fn put_record(
    State(app): State<Arc<App>>,
    user: User,
    target: Target,
    body: Bytes,
) -> Result<Response, Error> {
    let data = app.node.parse_json::<&RawValue>(&body)?.get().as_bytes().to_vec();
    let (id, lifetime) = (target.id.clone(), target.lifetime.or(Some(Change::FOREVER)));
    let change = [Change { id: id.clone(), sort_index: None, lifetime, payload: Some(data.clone()) }];
    // A condition that fails would undo the whole batch.
    let may_share = !target.conditions.are_given() && Change::are_small(&change);
    let put = Arc::new(RecordPut { editor: app.editor.clone(), target, change });
    let version =
        if may_share { app.puts.write(&user, put).await? } else { app.puts.write_alone(&user, put).await? };
    app.waiters.wake(user.id());
    Record::new(id, version, Some(data)).into_reply()
}

pub(super) struct RecordPut {
    editor: Editor,
    target: Target,
    change: [Change; 1],
}

/// Gives the version of each.
pub(super) fn put_each(
    conn: &mut Connection,
    batch: &[(Uid, &Arc<RecordPut>)],
) -> Result<Vec<Option<i64>>, Error> {
    let Some((_, first)) = batch.first() else { return Ok(Vec::new()) };
    first.editor.edit_each(conn, &batch.iter().map(|(uid, _)| *uid).collect::<Vec<_>>(), |conn, edits| {
        let (versions, mut puts) = (edits.iter().map(|edit| Some(edit.at.version)).collect(), Vec::new());
        for (edit, (_, put)) in edits.iter_mut().zip(batch) {
            let RecordPut { target, change, .. } = &***put;
            if target.conditions.are_given() {
                target.check(edit.store.record_version(conn, &target.bucket, &target.id, edit.at.now)?)?;
            }
            puts.push((edit, &*target.bucket, &change[..]));
        }
        Edit::put_each(conn, puts).map(|()| versions)
    })
}

/// Change a part of a record.
#[utoipa::path(
    patch,
    path = "/records/{bucket}/{id}",
    params(RecordPath, Expiry, ConditionHeaders),
    request_body(content = Object, content_type = "application/merge-patch+json", description = "A JSON merge patch (RFC 7396) of the data."),
    responses(
        (status = 200, description = "The whole record afterwards, with its `ETag`.", body = Record),
        (status = 404, description = "There is no such record.", body = ErrorBody),
        (status = 412, description = "A condition does not hold.", body = ErrorBody),
        (status = 413, description = "The body is too large, or the user is over quota.", body = ErrorBody),
    )
)]
pub(super) async fn patch_record(
    State(app): State<Arc<App>>,
    user: User,
    target: Target,
    body: Bytes,
) -> Result<Response, Error> {
    let patch = app.node.parse_json::<&RawValue>(&body)?.get().to_owned();
    let merge = move |conn: &mut Connection, edit: &mut Edit| {
        let Target { bucket, id, lifetime, .. } = &target;
        let one = Listing { ids: Some(vec![id.clone()]), with_payloads: true, ..Listing::default() };
        let old =
            Cursor::new(&edit.store, bucket, &one, edit.at.now).next(conn)?.ok_or_else(no_such_record)?;
        target.check(Some(old.version))?;
        let old = String::from_utf8(old.payload.unwrap_or_default()).map_err(Error::internal)?;
        let data = Some(merge_patch::apply(&old, &patch)?.into_bytes());
        edit.put(
            conn,
            bucket,
            &[Change { id: id.clone(), sort_index: None, lifetime: *lifetime, payload: data.clone() }],
        )?;
        Ok(Record::new(id.clone(), edit.at.version, data))
    };
    app.edit(&user, merge).await?.into_reply()
}

/// Delete a record.
#[utoipa::path(
    delete,
    path = "/records/{bucket}/{id}",
    params(RecordPath, ConditionHeaders),
    responses(
        (status = 204, description = "Deleted."),
        (status = 404, description = "There is no such record.", body = ErrorBody),
        (status = 412, description = "A condition does not hold.", body = ErrorBody),
    )
)]
pub(super) async fn delete_record(
    State(app): State<Arc<App>>,
    user: User,
    target: Target,
) -> Result<StatusCode, Error> {
    let delete = move |conn: &mut Connection, edit: &mut Edit| {
        let version = edit.store.record_version(conn, &target.bucket, &target.id, edit.at.now)?;
        target.check(Some(version.ok_or_else(no_such_record)?))?;
        Ok(edit.delete(conn, &target.bucket, std::slice::from_ref(&target.id))?)
    };
    app.edit(&user, delete).await.map(|()| StatusCode::NO_CONTENT)
}

/// The record that a request is about, and on what conditions.
pub(super) struct Target {
    bucket: String,
    id: String,
    /// Milliseconds.
    lifetime: Option<i64>,
    conditions: Conditions,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct RecordPath {
    /// Any text of up to 128 bytes, percent-encoded. Case matters.
    bucket: String,
    /// The same.
    id: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Expiry {
    /// Seconds until the record expires. Without it, a `PUT` makes the record last, and a `PATCH` keeps its expiry.
    #[param(value_type = Option<i64>, minimum = 1)]
    ttl: Option<String>,
}

impl Target {
    fn check(&self, version: Option<i64>) -> Result<(), Error> {
        self.conditions.check_write(version.map(|version| version.to_string()).as_deref())
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Target {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Error> {
        let Path(RecordPath { bucket, id }) = Path::from_request_parts(parts, state).await?;
        check_name("bucket", &bucket, Location::Url)?;
        check_name("id", &id, Location::Url)?;
        let Query(Expiry { ttl }) = Query::try_from_uri(&parts.uri)?;
        let lifetime = parameters::whole_number("ttl", &ttl, 1)?.map(lifetime_of);
        Ok(Self { bucket, id, lifetime, conditions: Conditions::of("record", &parts.headers)? })
    }
}

/// In milliseconds.
pub(super) fn lifetime_of(ttl: i64) -> i64 {
    ttl.min(LONGEST_TTL) * 1000
}

fn no_such_record() -> Error {
    Error::not_found("there is no such record")
}
